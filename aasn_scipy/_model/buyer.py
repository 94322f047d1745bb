"""Keeps a run's account, and takes up the offers that `prices.py` approves."""

from aasn_scipy._core.box import Point
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._model import prices
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import SETTLED
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._sparsity.estimator import Offer


class Buyer:
    def __init__(self, objective: Objective, hessians: Hessians, solver: QPSolver, start: Point, gtol: float) -> None:
        self._objective, self._hessians, self._solver, self._gtol = objective, hessians, solver, gtol
        self.account = prices.Account()
        self._values = [start.value]
        self.begin_step()

    def matrix(self, point: Point, has_matrix: bool, insists: bool) -> SymmetricMatrix | None:
        """A new one, if every purchase on the way to it pays, or is insisted on and fits the budget."""
        hessians, objective, account, matrix = self._hessians, self._objective, self.account, None

        def wants(offer: Offer) -> bool:
            if insists:
                return prices.affords(offer, account)
            return (prices.renews if has_matrix and hessians.can_renew else prices.buys)(offer, account)

        self.count_what_is_left()
        hessians.price_given(point, wants)
        while not matrix and (offer := hessians.offer) and wants(offer):
            is_renewal, before = has_matrix and hessians.can_renew, objective.gradients_used
            matrix = hessians.buy(point)
            account.buying += 0 if is_renewal else objective.gradients_used - before
            self.count_what_is_left()
        if matrix:
            account.since_estimate = 0.0
        return matrix

    def pays_to_look_ahead(self) -> bool:
        return bool(
            (offer := self._hessians.offer) and self._hessians.can_renew and prices.looks_ahead(offer, self.account)
        )

    def matrix_ahead(self, trial: Point) -> SymmetricMatrix | None:
        self._has_looked_ahead = True
        return self._hessians.buy(trial)

    def wait_for(self, steps: float) -> None:
        """An earlier run took so many without a matrix."""
        self.account.rests_until = steps

    @property
    def steps_without_a_matrix(self) -> float:
        return max(self.account.stepping, self.account.rests_until)

    def count_what_is_left(self) -> None:
        self.account.left = self._objective.gradients_left

    def begin_step(self) -> None:
        self._before_step = self._objective.gradients_used, self._solver.work
        self._has_looked_ahead = False

    def book_step(self, is_steady: bool, corrected: SymmetricMatrix | None, is_whole: bool) -> None:
        """Solves with a `corrected` matrix count as calls. A Newton step's work would be spent after a renewal too."""
        account, calls = self.account, self._objective.gradients_used - self._before_step[0]
        account.stepping += calls
        account.steady += is_steady
        account.saved_ahead += self._has_looked_ahead * (1 if is_whole else -1)
        account.since_estimate += calls
        if corrected:
            work = self._solver.work - self._before_step[1]
            account.since_estimate += work / prices.work_of_a_call(corrected.pattern.n, corrected.pattern.nnz)

    def forecast(self, value: float, residual: float) -> None:
        """Watch what the stopping test does: the gradient under `gtol`, or else the latest tenth of the steps' gain."""
        if self._gtol:
            self.account.forecast(residual, self._gtol)
            return
        values = self._values
        values.append(value)
        lately = values[-2 - len(values) // 10] - value
        self.account.forecast(lately, SETTLED * min(values[0] - value, abs(value)))

    def note_miss(self, has_missed: bool) -> None:
        self.account.has_missed = has_missed

    def will_renew(self) -> bool:
        return bool((offer := self._hessians.offer) and prices.renews(offer, self.account))

    def rests_after(self, length: float, is_convex: bool, may_rest: bool) -> bool:
        """Book how a Newton step went. True if the run is now to go without a matrix for a while."""
        price = offer.calls if (offer := self._hessians.offer) else 0.0
        self.account.judge_newton_step(length, is_convex, price)
        if rests := may_rest and prices.rests(self.account):
            self.account.rest(price)
        return rests
