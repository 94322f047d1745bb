"""An active-set Newton method for large bound-constrained problems: `minimize(..., method=aasn)`."""

from aasn_scipy._method import aasn

__all__ = ["aasn"]
