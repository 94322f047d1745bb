"""How a run ends."""

from enum import Enum, IntEnum, auto
from typing import NamedTuple


class Status(IntEnum):
    CONVERGED = 0
    LIMIT = 1
    NO_PROGRESS = 2
    NOT_FINITE = 3
    UNBOUNDED = 4
    WRONG_GRADIENT = 5
    CALLBACK = 99


class Ground(Enum):
    """What is small at a success."""

    GRADIENT = auto()
    DECREASE = auto()
    STEP = auto()


class Outcome(NamedTuple):
    status: Status
    message: str
    ground: Ground | None = None


class Stop(Exception):
    """Ends the run from wherever it is."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.outcome = Outcome(status, message)


def limit_reached(option: str, limit: float, used: str) -> Stop:
    return Stop(
        Status.LIMIT,
        f"Stopped after {used}: the limit is {option} = {limit:g}. Raise {option}, or start again from this point.",
    )
