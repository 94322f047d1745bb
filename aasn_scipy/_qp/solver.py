"""The choice among the QP's stages, from counted and predicted work."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from time import perf_counter

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.cholmod import CholmodFactor
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import Pattern, SymmetricMatrix
from aasn_scipy._qp.active_set import ActiveSetSteps
from aasn_scipy._qp.coarsening import Coarsening
from aasn_scipy._qp.interior_point import guess_faces
from aasn_scipy._qp.iteration import ModelIteration
from aasn_scipy._qp.problem import BoxQP, Candidate

ALWAYS_EXACT = 1000  # entries; such a QP is solved exactly for less than one more iteration would cost
_SEVERAL_DIGITS = 1e-6  # of the first residual
_FEWEST_SWEEPS = 5  # enough to show a rate
_MOST_SWEEPS = 20_000  # in one QP; the next Newton iteration carries on from there
_SWEEPS_BEFORE_NAMED_SOLVER = 100  # about the work of one factorisation on a grid
_STEP_OVERHEAD = 1e5  # work: the interpreter's share of an active-set step
_STEP_SWEEPS = 6  # the vector work of an active-set step
_EXPECTED_FACTORISATIONS = 3  # in one QP, until the run shows otherwise
_SOLVE_WORK = 3  # for each entry of the factor
_PATIENCE = 0.3  # of the price: spent on iterating first, which also finds most of the working set
_STEPS_AFTER_GUESS = 3  # a guess that needs more is better improved by the interior-point method


class QPSolver:
    def __init__(self, backend: Backend, check_time: Callable[[], None], prefers_factors: bool = False) -> None:
        """`prefers_factors` says that matrices are convex and each costs far more than its factor."""
        self._backend, self._check_time, self._prefers_factors = backend, check_time, prefers_factors
        self._cholesky: ModifiedCholesky | None = None
        self._earlier_factorisations = 0
        self._expected = float(_EXPECTED_FACTORISATIONS)
        self._factorised_last = self._coarsened_last = False
        self._judged: Pattern | None = None
        self._wants_factor = self._meets_many_bounds = False
        self._is_cheap: bool | None = None  # until the pattern is analysed
        self.is_exact = False  # whether every step comes from the factor
        self.was_convex = True  # as far as the last QP's factor showed
        self.sweeps, self.work, self._iterated = 0, 0.0, 0.0
        self.seconds = {"model iteration": 0.0, "factorisation stages": 0.0}

    @property
    def factorisations(self) -> int:
        return self._earlier_factorisations + (self._cholesky.count if self._cholesky else 0)

    @property
    def always_factorises(self) -> bool:
        return self._backend.is_named

    @property
    def factor_name(self) -> str:
        return self._cholesky.factor.name if self._cholesky and self._cholesky.factor else ""

    def analysis(self) -> CholmodFactor | None:
        factor = self._cholesky and self._cholesky.factor
        return factor.blank() if isinstance(factor, CholmodFactor) and not factor.obstacle else None

    def cholesky(self, pattern: Pattern) -> ModifiedCholesky:
        if self._cholesky is None or self._cholesky.pattern is not pattern:
            self._earlier_factorisations = self.factorisations
            self._cholesky = ModifiedCholesky(pattern, self._backend)
        return self._cholesky

    def factorises_readily(self, pattern: Pattern) -> bool:
        """Whether this pattern has been factorised, or could be for less than an analysis."""
        cholesky = self.cholesky(pattern)
        factor = cholesky.factor
        if factor is None:
            return self._backend.is_named
        return not factor.obstacle and (cholesky.count > 0 or factor.work <= self._backend.analysis_work(pattern))

    def holds_factor_of(self, matrix: SymmetricMatrix) -> bool:
        return self._cholesky is not None and self._cholesky.has_shown_convex(matrix, np.zeros(1, bool))

    def has_shown_convex(self, matrix: SymmetricMatrix, free: Mask) -> bool:
        return self._cholesky is not None and self._cholesky.has_shown_convex(matrix, free)

    def iterate(self, qp: BoxQP, start: Candidate, sweeps: float) -> Candidate:
        """Stage 1 alone, for this many sweeps or, on a small matrix, as many as cost next to nothing."""
        iteration = ModelIteration(qp, start, self._check_time)
        iteration.run(max(sweeps, _STEP_OVERHEAD / iteration.sweep_work) if qp.curvature.matrix else sweeps)
        self.work += iteration.work
        self._iterated += iteration.work
        return iteration.result()

    def factorise_within(self, work: float, curvature: Curvature, free: Mask) -> bool:
        """Factorise the free block for `solve_by_factor`, if that costs no more than this and `iterate` so far."""
        assert curvature.matrix is not None
        began, cholesky = perf_counter(), self.cholesky(curvature.matrix.pattern)
        work = math.inf if self._factorised_last or self.always_factorises else work + self._iterated
        if cholesky.factor is None and work < 2 * self._backend.analysis_work(cholesky.pattern):
            return False
        factor = cholesky.factor if cholesky.factor and cholesky.factor.work > work else cholesky.analyse(free)
        if pays := not factor.obstacle and factor.work <= work:
            with self._unless_memory_fails():
                cholesky.factorize(curvature.matrix, curvature.stiffness, free)
        self.seconds["factorisation stages"] += perf_counter() - began
        return pays and not factor.obstacle

    def _unless_memory_fails(self) -> AbstractContextManager[None]:
        """The factor remembers its failure, and "auto" then iterates."""
        return nullcontext() if self._backend.is_named else suppress(MemoryError)

    def solve_by_factor(self, right_side: Floats) -> Floats:
        assert self._cholesky and self._cholesky.factor
        self.work += _SOLVE_WORK * self._cholesky.factor.entries
        return self._cholesky.solve(right_side)

    def solve(self, qp: BoxQP, start: Candidate) -> Candidate:
        """A point no higher than `start`: the solution if the QP is convex."""
        began, self.was_convex = perf_counter(), True
        iteration = ModelIteration(qp, start, self._check_time)
        matrix = qp.curvature.matrix
        if matrix is None:
            iteration.run(qp.curvature.product_budget)
            factorise = False
        elif self.is_exact:
            factorise = self._factorised_last = not iteration.solved
            if qp.has_bounds and factorise:  # for the working set
                iteration = self._first_sweeps(qp, start)
        elif self._backend.is_named:
            factorise = not iteration.solved
            iteration.run(_SWEEPS_BEFORE_NAMED_SOLVER)
        else:
            factorise = self._factorised_last = self._iterate_while_cheaper(qp, iteration, matrix)
        self.sweeps += iteration.sweeps
        self.work += iteration.work
        solution, iterated = iteration.result(), perf_counter()
        if matrix:  # the time of products is that of the user's functions
            self.seconds["model iteration"] += iterated - began
            if factorise:
                with self._unless_memory_fails():
                    solution = self._factorise(qp, self.cholesky(matrix.pattern), solution)
                self.seconds["factorisation stages"] += perf_counter() - iterated
        return solution

    def has_cheap_factor(self, qp: BoxQP, matrix: SymmetricMatrix) -> bool:
        """Decided once for a pattern. A few sweeps meet a loose target, but leave the soft modes that carry a step.

        So where sweeps are slow to gain several digits, the pattern is analysed at once. A matrix like a Laplacian is
        left to the multilevel correction, which does reach its soft modes.
        """
        pattern, cholesky = matrix.pattern, self.cholesky(matrix.pattern)
        if self._judged is not pattern:
            self._judged, self._meets_many_bounds = pattern, False
            self._wants_factor = bool(self._prefers_factors and cholesky.factor) or self._has_soft_modes(qp, matrix)
            self._is_cheap = True if self._prefers_factors and cholesky.factor else None
        # On a quadratic, loose steps cost no new matrix, and sweeps find a large working set better than factors do.
        is_wanted = self._wants_factor and not (qp.may_be_quadratic and self._meets_many_bounds)
        if is_wanted and self._is_cheap is None:
            work = cholesky.analyse(~qp.box.fixed).work
            self._is_cheap = work <= self._backend.cheap_work(pattern) or self._sweeps_cost_more(qp, work)
        self.is_exact = bool(is_wanted and self._is_cheap and cholesky.factor and not cholesky.factor.obstacle)
        return self.is_exact

    def _has_soft_modes(self, qp: BoxQP, matrix: SymmetricMatrix) -> bool:
        pattern = matrix.pattern
        is_like_a_laplacian = np.count_nonzero(matrix.values > 0) <= pattern.n
        if pattern.nnz <= ALWAYS_EXACT or is_like_a_laplacian or matrix.diagonal().min() < 0:
            return False
        trial = self._first_sweeps(qp, Candidate(np.zeros(qp.box.n), qp.gradient, 0.0))
        self._meets_many_bounds = bool(np.count_nonzero(~(trial.free() | qp.box.fixed)) > qp.box.n / 20)
        analysis = self._backend.analysis_work(pattern)
        is_slow = not trial.solved and trial.remaining_work() > analysis / 10
        return self.always_factorises or (is_slow and analysis <= self._backend.cheap_work(pattern))

    def _sweeps_cost_more(self, qp: BoxQP, work: float) -> bool:
        """For several digits, without bounds in play. Their first rate flatters them, so they run on for a while."""
        if self._meets_many_bounds:
            return False
        trial = self._first_sweeps(qp, Candidate(np.zeros(qp.box.n), qp.gradient, 0.0))
        while not trial.is_over and trial.work + trial.remaining_work() <= work:
            if trial.remaining_work() <= trial.work:
                return False
            trial.run(trial.sweeps / 2)
        return not trial.solved

    def give_up_exact_steps(self) -> None:
        """The step of a modified factor is far too long, and the iteration follows negative curvature better."""
        self.is_exact = self._wants_factor = self._factorised_last = False

    def _first_sweeps(self, qp: BoxQP, start: Candidate) -> ModelIteration:
        exact = replace(qp, target=_SEVERAL_DIGITS * qp.residual(np.zeros(qp.box.n), qp.gradient), gtol=0.0)
        iteration = ModelIteration(exact, start, self._check_time)
        for _ in range(3):
            iteration.run(_FEWEST_SWEEPS)
        return iteration

    def _iterate_while_cheaper(self, qp: BoxQP, iteration: ModelIteration, matrix: SymmetricMatrix) -> bool:
        """True once factorising promises to finish sooner."""
        iteration.run(max(_FEWEST_SWEEPS, _STEP_OVERHEAD / iteration.sweep_work))
        coarsening = Coarsening(iteration, matrix, self._backend, eager=self._coarsened_last)
        factorise = False
        while not (factorise or iteration.is_over) and iteration.sweeps < _MOST_SWEEPS:
            cholesky = self.cholesky(matrix.pattern)
            expected = 1.0 if qp.is_rough else self._expected
            price = self._price(cholesky, iteration, expected)
            patience = 0.0 if self._factorised_last and expected < 2 else _PATIENCE * price
            if coarsening.run_if_cheaper(price):
                continue
            if iteration.work < patience or iteration.remaining_work() <= price:
                iteration.run(max(_FEWEST_SWEEPS, iteration.sweeps / 3))
            elif not (free := _free(qp, iteration.result())).any():
                break
            else:  # a new analysis changes the price, so decide again after it
                known, factor = cholesky.factor, cholesky.analyse(free)
                if factor.obstacle:
                    iteration.run(_MOST_SWEEPS)
                factorise = factor is known and not factor.obstacle
        self._coarsened_last = coarsening.is_in_use and not factorise
        return factorise

    def _price(self, cholesky: ModifiedCholesky, iteration: ModelIteration, expected: float) -> float:
        """The work of finishing by so many factorisations."""
        if cholesky.factor is None:  # guess that a factorisation costs twice its analysis
            return (1 + 2 * expected) * self._backend.analysis_work(cholesky.pattern)
        return expected * (cholesky.factor.work + _STEP_OVERHEAD + _STEP_SWEEPS * iteration.sweep_work)

    def _factorise(self, qp: BoxQP, cholesky: ModifiedCholesky, start: Candidate) -> Candidate:
        before = cholesky.count
        if self.is_exact:
            self.was_convex = _is_convex(qp, cholesky, start)
            if not self.was_convex:
                return start
            start = replace(start, solved=False)
        steps = ActiveSetSteps(qp, cholesky, start, self._check_time)
        if qp.is_rough:
            steps.run(start.step, *_working_set(qp, start), 1)
            self.was_convex = steps.is_convex
            # Corrections will follow an inexact step, so any descent serves. An exact one must beat the sweeps.
            if steps.best.value < (min(start.value, 0.0) if self.is_exact else 0.0) or not steps.is_convex:
                return steps.best
        steps.run(start.step, *_working_set(qp, start))
        if steps.is_convex and not steps.best.solved:
            self._rescue(qp, cholesky, steps)
        self.was_convex = steps.is_convex
        self._expected = math.sqrt(self._expected * max(1, cholesky.count - before))
        return steps.best

    def _rescue(self, qp: BoxQP, cholesky: ModifiedCholesky, steps: ActiveSetSteps) -> None:
        for step, at_lower, at_upper in guess_faces(qp, cholesky, steps.best, self._check_time):
            if not cholesky.is_nearly_unmodified:
                return
            steps.run(step, at_lower, at_upper, _STEPS_AFTER_GUESS)
            if steps.best.solved or not steps.is_convex:
                return


def _is_convex(qp: BoxQP, cholesky: ModifiedCholesky, point: Candidate) -> bool:
    """On the variables that are free at the point. Their factor is kept for the first step."""
    curvature, free = qp.curvature, _free(qp, point)
    assert curvature.matrix is not None
    return not free.any() or cholesky.factorize(curvature.matrix, curvature.stiffness, free, only_if_convex=True)


def _working_set(qp: BoxQP, point: Candidate) -> tuple[Mask, Mask]:
    """A variable whose multiplier is exactly zero starts free: nothing has reached it yet."""
    return (point.step <= qp.box.lower) & (point.gradient > 0), (point.step >= qp.box.upper) & (point.gradient < 0)


def _free(qp: BoxQP, point: Candidate) -> Mask:
    at_lower, at_upper = _working_set(qp, point)
    return ~(at_lower | at_upper | qp.box.fixed)
