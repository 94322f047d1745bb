"""A Hessian that takes further calls of the user's functions, which are made only when it is asked for."""

from abc import ABC, abstractmethod

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.outcome import Stop
from aasn_scipy._core.warning import warn
from aasn_scipy._inference.snapshot import Snapshot, Unavailable


class Deferred(ABC):
    def __init__(self, calls: Calls) -> None:
        self._calls, self._calls_of_run, self._has_warned = calls, max(calls.nfev, calls.njev), False

    @abstractmethod
    def snapshot(self) -> Snapshot | str: ...

    def snapshot_for_pickle(self) -> Snapshot | str:
        """Within the run's own limits, since nobody has asked for it."""
        calls = self._calls
        before = max(calls.nfev, calls.njev)
        try:
            with calls.limited_again():
                found = self.snapshot()
        except Stop:
            raise Unavailable(
                "The Hessian was not stored, as it needed more than the run's maxfun or maxtime. Use res.hess or "
                "standard_errors before pickling."
            ) from None
        finally:
            if (spent := max(calls.nfev, calls.njev) - before) > self._calls_of_run and not self._has_warned:
                self._has_warned = True
                warn(
                    f"Pickling this result computed its Hessian, in {spent:,} calls where the solve took "
                    f"{self._calls_of_run:,}. If no Hessian or standard errors are needed, give final_hess=False."
                )
        return found
