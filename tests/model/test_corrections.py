import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from support import seeds

from aasn_scipy._core.box import Point
from aasn_scipy._model.corrections import Corrections
from aasn_scipy._model.diagonal import Diagonal


def positive_definite(random, n):
    axes = np.linalg.qr(random.normal(size=(n, n)))[0]
    return axes * np.geomspace(0.2, 2, n) @ axes.T


def on_quadratic(hessian, x):
    return Point(x, x @ hessian @ x / 2, hessian @ x)


def dense_bfgs_inverse(diagonal, pairs):
    inverse = np.diag(1 / diagonal)
    for move, change in pairs:
        projector = np.eye(len(move)) - np.outer(move, change) / (move @ change)
        inverse = projector @ inverse @ projector.T + np.outer(move, move) / (move @ change)
    return inverse


@given(seeds)
def test_descent_is_that_of_dense_bfgs_on_changing_free_sets(seed):
    random, n, memory = np.random.default_rng(seed), 30, 3
    corrections, diagonal, pairs = Corrections(n, memory), random.uniform(0.5, 2, n), []
    for turn in range(7):
        move = random.normal(size=n) * np.where(np.arange(n) < 6, 10, 1)
        change = move * random.uniform(0.5, 2, n) * 30.0 ** (turn % 2)
        corrections.add(Point(0 * move, 0.0, 0 * move), Point(move, move @ change / 2, change), 0.0)
        if corrections.is_steady:  # by chance; conjugation has its own test
            return
        pairs = [*pairs, (move, change)][-memory:]
        free, gradient = (
            random.random(n) < np.where(np.arange(n) < 6, 0.9, random.choice([0.05, 0.5, 1])),
            random.normal(size=n),
        )
        kept = [(s[free], y[free]) for s, y in pairs if s[free] @ y[free] > 0.85 * s @ y]
        expected = np.zeros(n)
        expected[free] = -dense_bfgs_inverse(diagonal[free], kept) @ gradient[free]
        assert_allclose(corrections.descent(gradient, free, lambda v, _: v / diagonal), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_whole_steps_end_a_quadratic_as_exact_line_searches_would(seed):
    random, n = np.random.default_rng(seed), 6
    hessian, corrections = positive_definite(random, n), Corrections(n, n)
    point = on_quadratic(hessian, random.normal(size=n))
    for _ in range(n + 1):
        step = corrections.descent(point.gradient, np.ones(n, bool), lambda v, _: v)
        old, point = point, on_quadratic(hessian, point.x + step)
        corrections.add(old, point, 1e-12)
    assert_allclose(point.x, 0, atol=1e-9)


def test_model_matches_the_last_two_values():
    old, new = (Point(np.array([x]), np.exp(x), np.exp([x])) for x in (1.0, 0.0))
    corrections = Corrections(1, 1)
    corrections.add(old, new, 0.0)
    [curvature] = 1 / corrections.descent(-np.ones(1), np.ones(1, bool), lambda v, _: v)
    assert new.value + new.gradient[0] + curvature / 2 == pytest.approx(old.value)


def test_step_along_which_f_curves_down_is_left_out():
    corrections = Corrections(2, 5)
    assert corrections.add(*(on_quadratic(-np.eye(2), np.full(2, x)) for x in (1.0, 2.0)), 0.0) is None
    assert len(corrections) == 0


def learnt_diagonal(truth, moving, steps):
    random, n = np.random.default_rng(0), len(truth)
    corrections, diagonal = Corrections(n, 1), Diagonal(np.ones(n), np.ones(n))
    point = Point(np.zeros(n), 0.0, np.zeros(n))
    for _ in range(steps):
        x = point.x + moving * random.normal(size=n) / np.sqrt(diagonal.values)
        old, point = point, Point(x, truth @ x**2 / 2, truth * x + ~moving * x.sum())
        pair = corrections.add(old, point, 1e-9 * point.value)
        diagonal.learn(pair, old.x, x, corrections.is_steady, overshot=False)
    return diagonal.values


def test_diagonal_finds_units_in_far_fewer_steps_than_variables():
    truth = np.logspace(-8, 8, 3000)
    ratio = learnt_diagonal(truth, truth > 0, steps=200) / truth
    assert 0.5 < ratio.min() and ratio.max() < 2


def test_held_variables_stay_in_scale_with_the_others():
    truth, moving = np.logspace(-1, 1, 1000), np.arange(1000) % 2 == 0
    held = learnt_diagonal(truth, moving, steps=500)[~moving]
    assert 0.1 < held.min() and held.max() < 10
