"""Colouring, detection and estimates of sparse Hessians and Jacobians from differences. It decides nothing."""
