"""Colouring, detection and estimates of a sparse Hessian from differences. Nothing here decides what pays."""
