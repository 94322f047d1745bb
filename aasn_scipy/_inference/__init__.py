"""The Hessian at the solution, its inverse, and the uncertainties that follow from them."""
