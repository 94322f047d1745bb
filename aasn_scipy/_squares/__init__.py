"""Residuals, their Jacobian and their Gauss-Newton matrix, presented to the solver as an objective."""
