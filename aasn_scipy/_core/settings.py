"""The options that the iteration itself reads."""

from typing import NamedTuple


class Settings(NamedTuple):
    variant: str
    identification: str
    band: float
    gtol: float | None
    xtol: float | None
    ftol: float | None
    maxiter: float
    maxls: int
    maxcor: int
    is_least_squares: bool = False  # then `ftol` is relative to f, and `xtol` to x
