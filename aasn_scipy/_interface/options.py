"""The options, checked, with their defaults."""

import difflib
import math
import sys
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from aasn_scipy._calls.functions import as_real_array
from aasn_scipy._calls.workers import MapLike
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.settings import Settings
from aasn_scipy._core.warning import warn
from aasn_scipy._interface.warm_start import read_hints
from aasn_scipy._model.hints import Hints
from aasn_scipy._model.identification import RULES

_KNOWN = (
    "hess_sparsity",
    "gtol",
    "tol",
    "xtol",
    "ftol",
    "maxiter",
    "maxfun",
    "maxtime",
    "maxls",
    "disp",
    "workers",
    "finite_diff_rel_step",
    "linear_solver",
    "variant",
    "identification",
    "band",
    "eps",
    "iprint",
    "maxcor",
    "final_hess",
    "warm_start",
)
_BAND = 1e-6  # with a wide band most variables count as active, and the paper's variant is steepest descent
_MAXLS = 40  # twice L-BFGS-B's, since a first step can be wrong by many orders


class Options(NamedTuple):
    settings: Settings
    hess_sparsity: Any
    linear_solver: str
    maxfun: float
    maxtime: float
    disp: bool
    final_hess: bool
    hints: Hints
    workers: int | MapLike
    step: Floats | None
    relative_step: Floats | None


def read_options(given: dict[str, Any], n: int, known: Sequence[str] = _KNOWN) -> Options:
    _warn_of_unknown(given, known)
    given = {name: value for name, value in given.items() if value is not None and name in known}
    settings = Settings(
        variant=_choice(given, "variant", ("refined", "paper")),
        identification=_choice(given, "identification", RULES),
        band=_number(given, "band", _BAND),
        gtol=_number(given, "gtol", _number(given, "tol", None)),
        xtol=_number(given, "xtol", None),
        ftol=_number(given, "ftol", None),
        maxiter=_count(given, "maxiter", 15_000 + 10 * n),  # a chained valley takes a few iterations a variable
        maxls=int(min(_count(given, "maxls", _MAXLS), 2000)),  # no float survives more halvings
        maxcor=int(min(max(_count(given, "maxcor", _default_memory(n)), 1), sys.maxsize)),
    )
    return Options(
        settings=settings,
        hess_sparsity=given.get("hess_sparsity"),
        linear_solver=_choice(given, "linear_solver", ("auto", "cholmod", "scipy")),
        maxfun=_count(given, "maxfun", math.inf),
        maxtime=_number(given, "maxtime", math.inf),
        disp=bool(given["disp"]) if "disp" in given else _number(given, "iprint", -1, least=-math.inf) >= 0,
        final_hess=bool(given.get("final_hess", True)),
        hints=read_hints(given.get("warm_start"), n),
        workers=read_workers(given.get("workers", 1)),
        step=read_lengths(given, "eps", n),
        relative_step=read_lengths(given, "finite_diff_rel_step", n),
    )


def _default_memory(n: int) -> int:
    """More corrections save calls, and cost work and memory in proportion to n. L-BFGS-B keeps ten."""
    return min(max(10, int(3500 / n**0.5)), 50)


def read_workers(workers: Any) -> int | MapLike:
    if callable(workers):
        return workers
    if not isinstance(workers, Integral):
        raise TypeError(f"workers must be an integer or a map-like callable, not {workers!r:.60}.")
    if int(workers) < 1 and workers != -1:
        raise ValueError(f"workers must be positive, or -1 for all cores, not {workers}.")
    return int(workers)


def _warn_of_unknown(given: dict[str, Any], known: Sequence[str]) -> None:
    described = []
    for name in (name for name in given if name not in known):
        nearest = difflib.get_close_matches(name.lower(), known, n=1, cutoff=0.0)[0]
        described.append(f"{name} (did you mean {nearest}?)")
    if described:
        warn(f"Unknown solver options: {', '.join(described)}")


def _choice(given: dict[str, Any], name: str, choices: Collection[str]) -> str:
    """The first choice is the default."""
    value = given.get(name, next(iter(choices)))
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.60}.")
    return value


def _number(given: dict[str, Any], name: str, default: Any, least: float = 0) -> Any:
    if name not in given:
        return default
    value = as_real_array(given[name], f"The values of the option {name}")
    if value.size != 1 or not value.item() >= least:
        raise ValueError(f"{name} must be one number of at least {least}, not {given[name]!r:.60}.")
    return float(value.item())


def _count(given: dict[str, Any], name: str, default: float) -> float:
    value = _number(given, name, default)
    return math.floor(value) if value < math.inf else value


def read_lengths(given: dict[str, Any], name: str, n: int) -> Floats | None:
    if name not in given:
        return None
    lengths = np.abs(as_real_array(given[name], f"The values of the option {name}")).astype(float)
    if lengths.size not in (1, n) or not ((lengths > 0) & np.isfinite(lengths)).all():
        raise ValueError(f"{name} must be one non-zero number or {n} of them, not {given[name]!r:.60}.")
    return np.broadcast_to(lengths.ravel(), n).copy()
