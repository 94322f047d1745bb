"""Warnings that point at the user's own line, however deep in the solver they arise."""

import sys
import warnings

from scipy.optimize import OptimizeWarning


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("aasn_scipy", "scipy"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OptimizeWarning, stacklevel=level)
