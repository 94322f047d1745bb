"""Symmetric sparse matrices and their modified Cholesky factorisation."""
