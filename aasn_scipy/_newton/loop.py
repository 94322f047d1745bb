"""The one loop: Algorithm 3.2 of Sun, He, Wang and Zhou (2011), with a ladder of repairs and a certificate.

| state  | event                                     | next                                  |
|--------|-------------------------------------------|---------------------------------------|
| step   | accepted                                  | step; the strategy picks the model    |
| step   | the user's tolerance is met               | done                                  |
| step   | a cheap stopping test is met              | verify                                |
| step   | rejected, or idle                         | repair                                |
| repair | the next rung changes something           | step                                  |
| repair | no rung is left                           | verify                                |
| verify | the measurement finds a lower point       | step, with what was measured          |
| verify | it finds none, or its step fails          | done: a success, or one diagnosis     |
"""

from collections.abc import Callable, Iterator

import numpy as np

from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Ground, Outcome, Stop
from aasn_scipy._core.settings import Settings
from aasn_scipy._model.identification import identify
from aasn_scipy._model.step import Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._newton.verifier import Verifier
from aasn_scipy._newton.walk import OnIterate, Walk
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._verdict.diagnosis import success
from aasn_scipy._verdict.escape import LowerPoint
from aasn_scipy._verdict.stopping import Claim, Stopping

_RETREATS = 6  # each cuts the step tenfold


class Newton:
    """One run. It may be stopped at any call, and `best` then loses nothing."""

    def __init__(
        self,
        objective: Objective,
        strategy: Strategy,
        solver: QPSolver,
        settings: Settings,
        start: Point,
        on_iterate: OnIterate = lambda *_: None,
    ) -> None:
        self._objective, self._strategy, self._settings = objective, strategy, settings
        self._walk = Walk(objective, strategy, settings, start, on_iterate)
        self._stopping = Stopping(objective, settings, self._walk.history)
        self._verify = Verifier(self._walk, objective, strategy, solver, settings, self._stopping)
        self._rungs: Iterator[Callable[[Step], bool]] = iter(())
        self._ladder_of = -1  # the headway after which the rungs were last set up

    @property
    def best(self) -> Point:
        return self._walk.history.best(self._walk.point)

    @property
    def nit(self) -> int:
        return self._walk.nit

    def run(self) -> Outcome:
        outcome = None
        try:
            while not outcome:
                outcome = self._until_a_success()
            self._walk.close_iteration()
        except Stop as stop:
            return stop.outcome
        return outcome

    def _until_a_success(self) -> Outcome | None:
        walk = self._walk
        box = self._objective.box
        claim = Claim("the bounds fix every variable.", Ground.STEP) if np.count_nonzero(box.fixed) == box.n else None
        try:
            while not claim:
                claim = self._step()
            return success(self._objective, walk.escape, self._settings.gtol, walk.point, claim)
        except LowerPoint as lower:
            walk.jump_to(lower.x, lower.value)
            return None

    def _step(self) -> Claim | None:
        walk, stopping, settings = self._walk, self._stopping, self._settings
        point, history = walk.point, walk.history
        if claim := stopping.by_gtol(point):
            return self._verify.users(claim)
        # Step 1: the multipliers, ρ, and the sets L, U, F and A1 to A3.
        sets = identify(self._objective.box, point, settings.identification, settings.band, history.decrease)
        # Steps 4 and 2: the new model, its direction, and a stop if that vanishes.
        step = self._strategy.propose(point, sets)
        if claim := stopping.by_xtol(point, step) or stopping.by_ftol(point, step):
            return self._verify.users(claim)
        if stopping.seems_done(point, step, self._strategy):
            return self._verify.own()
        # Step 3: Armijo backtracking.
        is_repairing = self._ladder_of == history.headways
        if not history.is_getting_nowhere and walk.take(step, settings.maxls + 1, 0.0, is_repairing):
            return None
        return None if self._repair(step) else self._verify.own()

    def _repair(self, step: Step) -> bool:
        """One rung after another, until one changes something."""
        history = self._walk.history
        if (step.solved and self._stopping.is_moot(self._walk.point, step)) or history.creep() is not None:
            return False
        if self._ladder_of != history.headways:
            self._ladder_of, self._rungs = history.headways, self._ladder()
        if has_changed := any(rung(step) for rung in self._rungs):
            history.restart()
        return has_changed

    def _ladder(self) -> Iterator[Callable[[Step], bool]]:
        walk, strategy = self._walk, self._strategy
        yield lambda step: walk.stay_with(self._objective.sharpened(walk.point))
        yield self._measure_noise
        yield from [lambda step: strategy.improve(walk.point)] * 2  # a matrix, and then a check of its source
        yield lambda step: True  # the same step, now that the search is patient
        yield from [lambda step: not walk.history.is_idle and strategy.retreat(step)] * _RETREATS

    def _measure_noise(self, step: Step) -> bool:
        """Unless the failed search has shown f to be smooth."""
        walk = self._walk
        if walk.search and walk.search.is_smooth and not walk.history.is_idle:
            return False
        return walk.stay_with(self._objective.measure_noise(walk.point, step.direction, step.gain))
