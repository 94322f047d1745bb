"""The strategy for a problem."""

from collections.abc import Callable

from scipy.sparse.linalg import LinearOperator

from aasn_scipy._core.box import Point
from aasn_scipy._core.settings import Settings
from aasn_scipy._model.hessians import Hessians
from aasn_scipy._model.hints import Hints
from aasn_scipy._model.policy import Policy
from aasn_scipy._model.strategy import Strategy
from aasn_scipy._newton.paper import PaperSteps
from aasn_scipy._precision.objective import Objective
from aasn_scipy._qp.solver import QPSolver
from aasn_scipy._squares.gauss_newton import GaussNewton
from aasn_scipy._squares.problem import JacobianProducts, Squares
from aasn_scipy._squares.small_fit import LARGEST_SMALL_FIT, SmallFit


def for_objective(
    objective: Objective, hessians: Hessians, solver: QPSolver, settings: Settings, start: Point, hints: Hints
) -> Strategy:
    if settings.variant == "paper":
        return PaperSteps(objective, hessians, solver)
    return Policy(objective, hessians, solver, settings, start, hints)


def for_squares(
    squares: Squares, solver: QPSolver, settings: Settings, start: Point, report: Callable[[str], None] = lambda _: None
) -> Strategy:
    if isinstance(squares.linearised(start.x).jacobian, LinearOperator):
        return Policy(squares, Hessians(squares, JacobianProducts(squares), report), solver, settings, start, Hints())
    return SmallFit(squares) if squares.box.n <= LARGEST_SMALL_FIT else GaussNewton(squares, solver, settings)
