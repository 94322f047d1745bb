import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support import seeds

from aasn_scipy._calls.calls import Calls
from aasn_scipy._calls.functions import SolverScope
from aasn_scipy._core.box import Box, Point
from aasn_scipy._interface.inputs import read_functions
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.ruler import Limits, Window, rule

WINDOW = Window(1e-11, 1e-10, 1e-7, slight=1e-2)


def ruled(rise, is_thorough=True):
    """The length found from a first guess of 1e-5, and every length that was tried."""
    tried = []

    def respond(lengths, which):
        tried.append(lengths[0])
        return np.array([rise(lengths[0])])

    first, limits = np.array([1e-5]), Limits(np.zeros(1), np.array([0.1]), np.array([1e16]), is_thorough)
    with SolverScope():
        [length] = rule(respond, first, respond(first, None), np.ones(1, bool), WINDOW, limits)
    assert length == tried[-1]
    return length, tried


@pytest.mark.parametrize("unit", 10.0 ** np.arange(-20, 21, 4))
@pytest.mark.parametrize(
    "shape",
    [np.square, lambda s: (1 + s * s) - 1, lambda s: np.cosh(s) - 1, lambda s: s * s if s < 1 else np.nan],
    ids=["parabola", "rounded", "overflowing", "walled"],
)
def test_length_follows_the_unit(shape, unit):
    length, tried = ruled(lambda step: shape(step / unit))
    assert WINDOW.low < shape(length / unit) <= WINDOW.high and len(tried) <= 8


def test_noise_does_not_shorten_a_step_for_ever():
    length, tried = ruled(lambda step: 1e-5 + step**2)
    assert length == 1e-5 and len(tried) <= 3


@pytest.mark.parametrize("is_thorough", [True, False])
def test_variable_without_effect_goes_far_only_for_a_verdict(is_thorough):
    length, tried = ruled(lambda step: 0.0, is_thorough)
    assert length == 1e-5 and max(tried) == (1e16 if is_thorough else 0.1)


def test_overflow_far_away_is_the_edge_of_the_domain():
    def rise(step):
        if step > 700:
            raise OverflowError
        return 0.0

    assert ruled(rise)[0] == 1e-5


def started(fun, jac, x):
    box = Box(np.full(len(x), -np.inf), np.full(len(x), np.inf))
    objective, point = Objective(Calls(*read_functions(fun, jac, ()), box), box, x), Point(x, np.nan, np.empty(0))
    objective.start(point)
    return objective, point


@pytest.mark.parametrize("has_gradient", [True, False])
@given(seeds)
def test_survey_resolves_the_softest_direction_in_any_units(has_gradient, seed):
    random = np.random.default_rng(seed)
    design = np.c_[np.ones(30), random.normal(size=(30, 3)) + [0, 0, 3e3]] / 10 ** random.uniform(-12, 12, 4)
    seen = random.normal(size=30)
    jac = (lambda x: (design @ x - seen) @ design) if has_gradient else None
    with SolverScope():
        objective, point = started(lambda x: np.square(design @ x - seen).sum() / 2, jac, np.zeros(4))
        survey = objective.survey(point)
    images = design @ survey.moves.T
    assert_allclose(survey.matrix, images.T @ images, atol=0.01)
    assert np.linalg.eigvalsh(survey.matrix).min() > 0.01


@given(seeds)
def test_stiffness_of_a_large_problem_in_any_units(seed):
    random = np.random.default_rng(seed)
    unit, pull = 10 ** random.uniform(-14, 14, 500), random.normal(size=500)

    def gradient(x):
        return ((z := x / unit) * 3 - np.roll(z, 1) - np.roll(z, -1) - pull) / unit

    with SolverScope():
        objective, point = started(lambda x: 500 + x @ (gradient(x) - pull / unit) / 2, gradient, np.zeros(500))
        stiffness = objective.measure_stiffness(point, np.ones(500))
    assert np.abs(np.log10(stiffness * unit**2 / 3)).max() < 4.5 and objective.calls.njev <= 60
