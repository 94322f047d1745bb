"""The options that the iteration itself reads."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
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
