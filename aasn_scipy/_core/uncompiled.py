"""Stands in for the `cython` module when a kernel runs as plain Python and Cython is not installed."""

from contextlib import nullcontext

nogil = nullcontext()
gil = nullcontext()
compiled = False
