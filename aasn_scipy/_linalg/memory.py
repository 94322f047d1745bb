"""How much memory one matrix or factor may take."""

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil


class Refusal(MemoryError):
    """Something is too large; the message gives its size."""


def memory_limit() -> float:
    """In bytes: half of what the machine has, or of what the container or the process may still take.

    The other half is for the rest of the program. OpenBLAS, for one, hangs if it cannot allocate its buffers.
    """
    return max(0.0, min(_machine(), _room_in_container(), _room_in_process())) / 2


def require_memory(what: str, size: float) -> None:
    if size > (limit := memory_limit()):
        raise Refusal(f"{what} would need about {gibibytes(size)}, and the limit is {gibibytes(limit)}.")


@contextmanager
def advising(remedy: str) -> Iterator[None]:
    """Refusals give the facts. The remedy is added where it is known what the user has already chosen."""
    try:
        yield
    except Refusal as error:
        raise MemoryError(f"{error} {remedy}".strip()) from error.__cause__


def gibibytes(size: float) -> str:
    return f"{size / 2**30:.3g} GiB"


@cache
def _machine() -> float:
    return psutil.virtual_memory().total


def _room_in_container() -> float:
    return limit - _in_use("rss") if (limit := container_limit()) < _machine() else math.inf


@cache
def container_limit(root: Path = Path("/")) -> float:
    """The least limit of this process's control group and its parents, in version 2 or 1 of Linux's interface."""
    limits = [math.inf]
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text("utf-8").splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            for folder in (own, *own.parents):  # inside a container, the top of the mount is its own group
                with suppress(OSError, ValueError):  # "max" stands for no limit
                    limits.append(int((root / "sys/fs/cgroup" / mount / folder / name).read_text("utf-8")))
    return min(limits)


def _room_in_process() -> float:
    """Under `ulimit -v` and `ulimit -d`."""
    room = math.inf
    if sys.platform != "win32":
        import resource

        for kind, counter in ((resource.RLIMIT_AS, "vms"), (resource.RLIMIT_DATA, "data")):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                room = min(room, limit - _in_use(counter))
    return room


def _in_use(counter: str) -> int:
    return getattr(psutil.Process().memory_info(), counter, 0)  # macOS does not count the data segment
