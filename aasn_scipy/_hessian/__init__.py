"""Where curvature comes from: the user's Hessian, differences of the gradient, or products."""
