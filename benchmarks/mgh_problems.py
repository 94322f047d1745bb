"""The 35 least-squares problems of Moré, Garbow and Hillstrom (ACM TOMS 7, 1981), with the paper's data.

Each is its residuals, its standard start, and the least sum of squares that the paper reports. All take complex
arguments, so that a complex step gives the exact Jacobian.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy import cos, exp, sin, sqrt

from benchmarks.problems import Vector


class Problem(NamedTuple):
    residuals: Callable[[Vector], Vector]
    start: Any
    least: float


def _numbers(text: str, unit: float = 1.0) -> Vector:
    return unit * np.array(text.split(), float)


def _upto(m: int) -> Vector:
    return np.arange(1.0, m + 1)


BARD = _numbers("14 18 22 25 29 32 35 39 37 58 73 96 134 210 439", 0.01)
GAUSSIAN = _numbers("9 44 175 540 1295 2420 3521 3989 3521 2420 1295 540 175 44 9", 1e-4)
MEYER = _numbers("34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872")
KOWALIK = _numbers("1957 1947 1735 1600 844 627 456 342 323 235 246", 1e-4)
KOWALIK_AT = _numbers("4 2 1 0.5 0.25 0.167 0.125 0.1 0.0833 0.0714 0.0625")
OSBORNE_1 = _numbers(
    "844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478 467 457 448 438 431 "
    "424 420 414 411 406",
    1e-3,
)
OSBORNE_2 = _numbers(
    "1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649 694 644 624 661 612 "
    "558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 708 633 668 645 632 591 559 597 625 739 "
    "710 729 720 636 581 428 292 162 98 54",
    1e-3,
)


def rosenbrock(x: Vector) -> Vector:
    return np.r_[10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]]


def freudenstein_roth(x: Vector) -> Vector:
    return x[0] + np.array([-13 + ((5 - x[1]) * x[1] - 2) * x[1], -29 + ((x[1] + 1) * x[1] - 14) * x[1]])


def jennrich_sampson(x: Vector) -> Vector:
    return 2 + 2 * _upto(10) - exp(np.outer(_upto(10), x)).sum(1)


def helical_valley(x: Vector) -> Vector:
    turn = np.arctan(x[1] / x[0]) / (2 * np.pi) + 0.5 * (x[0].real < 0)
    return np.array([10 * (x[2] - 10 * turn), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]])


def bard(x: Vector) -> Vector:
    u = _upto(15)
    return BARD - x[0] - u / ((16 - u) * x[1] + np.minimum(u, 16 - u) * x[2])


def gulf(x: Vector) -> Vector:
    t = _upto(99) / 100
    distance = 25 + (-50 * np.log(t)) ** (2 / 3) - x[1]
    return exp(-((distance * np.sign(distance.real)) ** x[2]) / x[0]) - t


def box(x: Vector) -> Vector:
    t = _upto(10) / 10
    return exp(-t * x[0]) - exp(-t * x[1]) - x[2] * (exp(-t) - exp(-10 * t))


def powell_singular(x: Vector) -> Vector:
    a, b, c, d = x.reshape(-1, 4).T
    return np.r_[a + 10 * b, sqrt(5) * (c - d), (b - 2 * c) ** 2, sqrt(10) * (a - d) ** 2]


def wood(x: Vector) -> Vector:
    valleys = np.r_[rosenbrock(x[:2]), sqrt(90) * (x[3] - x[2] ** 2), 1 - x[2]]
    return np.r_[valleys, sqrt(10) * (x[1] + x[3] - 2), (x[1] - x[3]) / sqrt(10)]


def kowalik_osborne(x: Vector) -> Vector:
    u = KOWALIK_AT
    return KOWALIK - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


def brown_dennis(x: Vector) -> Vector:
    t = _upto(20) / 5
    return (x[0] + t * x[1] - exp(t)) ** 2 + (x[2] + x[3] * sin(t) - cos(t)) ** 2


def osborne_1(x: Vector) -> Vector:
    return OSBORNE_1 - x[0] - exp(-np.outer(10 * np.arange(33), x[3:])) @ x[1:3]


def biggs(x: Vector) -> Vector:
    t = _upto(13) / 10
    seen = exp(-t) - 5 * exp(-10 * t) + 3 * exp(-4 * t)
    return x[2] * exp(-t * x[0]) - x[3] * exp(-t * x[1]) + x[5] * exp(-t * x[4]) - seen


def osborne_2(x: Vector) -> Vector:
    t = np.arange(65) / 10
    return OSBORNE_2 - x[0] * exp(-t * x[4]) - exp(-((t[:, None] - x[8:]) ** 2) * x[5:8]) @ x[1:4]


def watson(x: Vector) -> Vector:
    powers = np.vander(_upto(29) / 29, len(x), increasing=True)
    slopes = powers[:, :-1] @ (_upto(len(x) - 1) * x[1:])
    return np.r_[slopes - (powers @ x) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def penalty_2(x: Vector) -> Vector:
    grown, seen = exp(x / 10), exp(_upto(len(x)) / 10)
    slight = np.r_[grown[1:] + grown[:-1] - seen[1:] - seen[:-1], grown[1:] - exp(-0.1)]
    return np.r_[x[0] - 0.2, sqrt(1e-5) * slight, _upto(len(x))[::-1] @ x**2 - 1]


def variably_dimensioned(x: Vector) -> Vector:
    total = _upto(len(x)) @ (x - 1)
    return np.r_[x - 1, total, total**2]


def boundary_value(x: Vector) -> Vector:
    h = 1 / (len(x) + 1)
    return -np.diff(np.r_[0, x, 0], 2) + h * h * (x + h * _upto(len(x)) + 1) ** 3 / 2


def integral_equation(x: Vector) -> Vector:
    t = _upto(len(x)) / (len(x) + 1)
    return x + t[0] / 2 * (np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))) @ (x + t + 1) ** 3


def broyden_banded(x: Vector) -> Vector:
    band = np.tri(len(x), k=1) - np.tri(len(x), k=-6) - np.eye(len(x))
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


def chebyquad(x: Vector) -> Vector:
    integrals = [0 if i % 2 else -1 / (i * i - 1) for i in range(1, len(x) + 1)]
    return np.polynomial.chebyshev.chebvander(2 * x - 1, len(x))[:, 1:].mean(0) - integrals


_GRID = _upto(10) / 11
PROBLEMS = {
    "rosenbrock": Problem(rosenbrock, [-1.2, 1], 0),
    "freudenstein_roth": Problem(freudenstein_roth, [0.5, -2], 48.9842),  # a local one
    "powell_badly_scaled": Problem(lambda x: np.r_[1e4 * x[0] * x[1] - 1, exp(-x).sum() - 1.0001], [0, 1], 0),
    "brown_badly_scaled": Problem(lambda x: np.r_[x - [1e6, 2e-6], x[0] * x[1] - 2], [1, 1], 0),
    "beale": Problem(lambda x: np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4)), [1, 1], 0),
    "jennrich_sampson": Problem(jennrich_sampson, [0.3, 0.4], 124.362),
    "helical_valley": Problem(helical_valley, [-1, 0, 0], 0),
    "bard": Problem(bard, [1, 1, 1], 8.21487e-3),
    "gaussian": Problem(
        lambda x: x[0] * exp(-x[1] * ((8 - _upto(15)) / 2 - x[2]) ** 2 / 2) - GAUSSIAN, [0.4, 1, 0], 1.12793e-8
    ),
    "meyer": Problem(lambda x: x[0] * exp(x[1] / (45 + 5 * _upto(16) + x[2])) - MEYER, [0.02, 4000, 250], 87.9458),
    "gulf": Problem(gulf, [5, 2.5, 0.15], 0),
    "box": Problem(box, [0, 10, 20], 0),
    "powell_singular": Problem(powell_singular, [3, -1, 0, 1], 0),
    "wood": Problem(wood, [-3, -1, -3, -1], 0),
    "kowalik_osborne": Problem(kowalik_osborne, [0.25, 0.39, 0.415, 0.39], 3.07505e-4),
    "brown_dennis": Problem(brown_dennis, [25, 5, -5, -1], 85822.2),
    "osborne_1": Problem(osborne_1, [0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5),
    "biggs": Problem(biggs, [1, 2, 1, 1, 1, 1], 0),
    "osborne_2": Problem(osborne_2, [1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2),
    "watson": Problem(watson, np.zeros(9), 1.39976e-6),
    "extended_rosenbrock": Problem(rosenbrock, [-1.2, 1] * 5, 0),
    "extended_powell": Problem(powell_singular, [3, -1, 0, 1] * 3, 0),
    "penalty_1": Problem(lambda x: np.r_[sqrt(1e-5) * (x - 1), x @ x - 0.25], _upto(10), 7.08765e-5),
    "penalty_2": Problem(penalty_2, [0.5] * 10, 2.93660e-4),
    "variably_dimensioned": Problem(variably_dimensioned, 1 - _upto(10) / 10, 0),
    "trigonometric": Problem(lambda x: 10 - cos(x).sum() + _upto(10) * (1 - cos(x)) - sin(x), [0.1] * 10, 0),
    "brown_almost_linear": Problem(lambda x: np.r_[x[:-1] + x.sum() - 11, x.prod() - 1], [0.5] * 10, 0),
    "boundary_value": Problem(boundary_value, _GRID * (_GRID - 1), 0),
    "integral_equation": Problem(integral_equation, _GRID * (_GRID - 1), 0),
    "broyden_tridiagonal": Problem(
        lambda x: (3 - 2 * x) * x - np.r_[0, x[:-1]] - 2 * np.r_[x[1:], 0] + 1, [-1] * 10, 0
    ),
    "broyden_banded": Problem(broyden_banded, [-1] * 10, 0),
    "linear_full_rank": Problem(lambda x: np.r_[x, np.zeros(10)] - x.sum() / 10 - 1, [1] * 10, 10),
    "linear_rank_1": Problem(lambda x: _upto(20) * (_upto(10) @ x) - 1, [1] * 10, 380 / 82),
    "linear_rank_1_with_zeros": Problem(
        lambda x: np.r_[0, _upto(18), 0] * (_upto(10)[1:-1] @ x[1:-1]) - 1, [1] * 10, 454 / 74
    ),
    "chebyquad": Problem(chebyquad, _upto(8) / 9, 3.51687e-3),
}
