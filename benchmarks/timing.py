"""Side-by-side timing on a noisy machine."""

import os
import platform
from collections.abc import Callable
from importlib import metadata
from time import perf_counter


def seconds(function: Callable[[], object]) -> float:
    start = perf_counter()
    function()
    return perf_counter() - start


def fastest(*functions: Callable[[], object], repeats: int = 3) -> list[float]:
    """The least time of each. They take turns, so that a slow spell of the machine falls on all of them."""
    rounds = [[seconds(function) for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def environment() -> str:
    versions = []
    for package in ("numpy", "scipy", "scikit-sparse", "cvxopt", "galahad-optrove", "ipyopt"):
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    return f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {', '.join(versions)}"
