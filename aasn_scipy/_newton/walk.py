"""Where a run stands, and the one way in which it moves: a line search, and the books that every step keeps."""

from collections.abc import Callable

from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Point
from aasn_scipy._core.outcome import Status, Stop, limit_reached
from aasn_scipy._core.settings import Settings
from aasn_scipy._model.step import Layer, Move, Step
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._newton.iteration import Iteration
from aasn_scipy._newton.line_search import Backtracking, LineSearch
from aasn_scipy._precision.objective import Objective
from aasn_scipy._verdict.escape import EscapeWatch
from aasn_scipy._verdict.history import History

OnIterate = Callable[[int, Point, Iteration], None]


class Walk:
    """`search` is the last line search, which says what it met if it failed."""

    def __init__(
        self, objective: Objective, strategy: Strategy, settings: Settings, start: Point, on_iterate: OnIterate
    ) -> None:
        self.point, self.nit = start, 0
        self.history, self.escape = History(objective, start), EscapeWatch(objective, start)
        self._objective, self._strategy, self._settings, self._on_iterate = objective, strategy, settings, on_iterate
        self._kind = Backtracking if settings.variant == "paper" else LineSearch
        self._iteration: Iteration | None = None
        self.search: Backtracking | None = None

    def stay_with(self, better: Point | None) -> bool:
        """Take up the same point with a better gradient, if there is one."""
        self.point = better or self.point
        return better is not None

    def take(self, step: Step, most_trials: int, least_gain: float = 0.0, is_patient: bool = True) -> bool:
        if self._iteration and self._iteration.layer is not self._strategy.layer:
            self.close_iteration()
        self._require_an_iteration()
        before = self._objective.gradients_used
        self.search = self._kind(self._objective, self.point, step, self.history.lowest.value)
        if move := self.search.run(most_trials, least_gain, is_patient):
            self._advance(step, move, self._objective.gradients_used - before)
            self.escape.observe(move)
        return move is not None

    def jump_to(self, x: Floats, value: float) -> None:
        """A lower point that no model has led to."""
        self._require_an_iteration()
        if not (point := self._objective.point(x, value)):
            raise Stop(
                Status.NOT_FINITE, "The objective is lower on the way back, but its gradient is not finite there."
            )
        gain = self.point.value - value
        self._advance(Step(x - self.point.x, x, -2 * gain, 2 * gain, solved=False), Move(point, 1.0), 1)
        self.history.restart()
        self.escape.forget_the_way(point)

    def _advance(self, step: Step, move: Move, calls: float) -> None:
        old, new, strategy, objective = self.point, move.point, self._strategy, self._objective
        self._iteration = self._iteration or Iteration(old, strategy.layer)
        self.point, iteration, noise = new, self._iteration, objective.precision.noise(old.value)
        iteration.add(move, calls)
        objective.move_to(new)
        self.history.add(old, step, move, strategy.curvature, self._settings.xtol is not None)
        if iteration.is_complete(objective.box, new, noise):
            self.close_iteration()
            self._require_an_iteration()
        strategy.accept(old, step, move)
        if differences := objective.differences:
            if strategy.layer is Layer.DIAGONAL:
                objective.precision.learn_curvature(new, strategy.curvature)
            if differences.is_swamped(strategy.curvature.stiffness, new.x - old.x, old.value - new.value):
                self.stay_with(objective.sharpened(new))

    def _require_an_iteration(self) -> None:
        if self.nit >= self._settings.maxiter:
            raise limit_reached("maxiter", self._settings.maxiter, f"{self.nit} iterations")

    def close_iteration(self) -> None:
        if iteration := self._iteration:
            self._iteration, self.nit = None, self.nit + 1
            self._objective.precision.end_iteration()
            self._on_iterate(self.nit, self.point, iteration)
