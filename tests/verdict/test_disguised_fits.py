"""Convex fits with a known answer, disguised in the ways that real ones are."""

import zlib

import numpy as np
import pytest
from hypothesis import given
from scipy.optimize import Bounds
from scipy.special import expit
from support import seeds, solve

EPSILON = np.finfo(float).eps
LOSSES = {
    "normal": (lambda z: z * z / 2, lambda z: z),
    "logistic": (lambda z: np.logaddexp(0, z), expit),
    "poisson": (np.exp, np.exp),
    "robust": (lambda z: np.hypot(1, z), lambda z: z / np.hypot(1, z)),
}


class DisguisedFit:
    def __init__(self, seed, has_gradient, sizes=(1, 2, 3, 6, 12)):
        random = np.random.default_rng(seed)

        def now_and_then(*exponents):
            return 10 ** random.uniform(*exponents) if random.random() < 0.3 else 0.0

        n = self.n = int(random.choice(sizes))
        self.loss = str(random.choice(list(LOSSES)))
        design = np.c_[np.ones(8 * n + 20), random.normal(size=(8 * n + 20, n - 1)) / np.sqrt(n)]
        answer, start = random.normal(size=n), random.choice([0, 0.5]) * random.normal(size=n)
        self.flat = n > 2 and random.random() < 0.2
        if self.flat:
            design[:, -1] = design[:, 0] - 2 * design[:, 1]
        self.uncentred = now_and_then(1, 4) * (n > 1)  # as a calendar year is
        if self.uncentred:
            design[:, 1] += self.uncentred
            answer[0], start[0] = answer[0] - self.uncentred * answer[1], start[0] - self.uncentred * start[1]
        self.design, self.answer, self.start = design, answer, start
        self.fitted = design @ answer
        self.data = LOSSES[self.loss][1](self.fitted)

        self.unit = 10 ** (now_and_then(0, 0.7) * random.uniform(-1, 1, n))
        self.shift = now_and_then(2, 9) / (1 + self.uncentred) * (random.random(n) < 0.5) * self.unit
        self.factor = 10 ** (now_and_then(0, 1) * random.uniform(-1, 1))
        self.constant, self.noise = now_and_then(1, 8), now_and_then(-12, -6)
        self.cliff = random.choice([0, 1e10, np.inf, np.nan], p=[0.7, 0.1, 0.1, 0.1])
        self.edge = 1 + max(np.abs(self.fitted).max(), np.abs(design @ start).max())
        is_held = (random.random(n) < 0.3) & (start > answer) & (random.random() < 0.4) & (not self.flat)
        self.multipliers = is_held * random.random(n) / (1 + self.uncentred)
        self.lower = np.where(is_held, self.shift + self.unit * answer, -np.inf)
        self.has_gradient, self.x0 = has_gradient, self.shift + self.unit * start

    def plain(self, x):
        return (x - self.shift) / self.unit

    def gap(self, x):
        """f less its minimum, without the disguises."""
        loss, z = LOSSES[self.loss][0], self.design @ self.plain(x)
        pressure = self.multipliers @ (self.plain(x) - self.answer)
        return (loss(z) - loss(self.fitted) - self.data * (z - self.fitted)).sum() + pressure

    def fun(self, x):
        z = self.design @ self.plain(x)
        if self.cliff and not np.abs(z).max() <= self.edge:
            return self.factor * self.cliff
        value = (LOSSES[self.loss][0](z) - self.data * z).sum() + self.multipliers @ (self.plain(x) - self.answer)
        jitter = np.random.default_rng(zlib.crc32(x.tobytes())).normal() if self.noise else 0.0
        return self.factor * (value + self.constant + self.noise * jitter)

    def jac(self, x):
        z = self.design @ self.plain(x)
        if self.cliff and not np.abs(z).max() <= self.edge:
            return np.zeros(self.n)
        return self.factor * ((LOSSES[self.loss][1](z) - self.data) @ self.design + self.multipliers) / self.unit

    def allowed_gap(self):
        """Eight digits, or six on a large problem; and never more than the noise of f or of x allows."""
        terms = np.abs(self.design) @ (np.abs(self.answer) + np.abs(self.shift / self.unit))
        rounding = EPSILON * (
            self.constant + 10 * len(terms) + self.uncentred * 10 + self.multipliers @ np.abs(self.shift / self.unit)
        )
        digits = 1e-11 if self.n <= 500 else 1e-7
        return digits * self.gap(self.x0) + 100 * (rounding + self.noise) + (1e3 * EPSILON) ** 2 * (terms @ terms)

    def faults(self, **options):
        per_gradient = 1 if self.has_gradient else self.n + 1
        budget = (600 + 40 * self.n) * per_gradient
        with np.errstate(all="ignore"):
            jac = self.jac if self.has_gradient else None
            result = self.result = solve(self.fun, self.x0, Bounds(self.lower, np.inf), jac, maxfun=budget, **options)
            moved, needed = self.plain(result.x) - self.start, self.answer - self.start
            drift = min(np.linalg.norm(moved * unit) / np.linalg.norm(needed * unit) for unit in (1, self.unit))
            checks = {
                "above the start": result.fun > self.fun(self.x0),
                "false success": result.success and not self.gap(result.x) <= self.allowed_gap(),
                f"status {result.status}": not result.success,
                "drift": self.flat and drift > 5,
            }
        return [fault for fault, is_found in checks.items() if is_found]


@pytest.mark.parametrize("has_gradient", [True, False])
@given(seeds)
def test_small_fits(has_gradient, seed):
    assert not DisguisedFit(seed, has_gradient).faults()


@pytest.mark.slow
@pytest.mark.compiled
@pytest.mark.parametrize("seed", range(10))
def test_larger_fits(seed):
    assert not DisguisedFit(seed, has_gradient=True, sizes=(40, 100, 520)).faults()


def fit_beside_a_cliff(seed, has_gradient):
    """The domain ends just beyond the start or the answer, so that many runs jam against its edge."""
    fit, random = DisguisedFit(seed, has_gradient, sizes=(2, 3, 6, 12)), np.random.default_rng(seed + 10**6)
    fit.cliff = (fit.constant + 1e3) * random.choice([10, 1e3, 1e7, 1e17, 1e97, np.inf])
    fit.edge -= 1 - 10 ** random.uniform(-3, -0.5)
    return fit


@pytest.mark.parametrize(
    ("seed", "has_gradient"), [*((seed, False) for seed in (5, 47, 48, 190, 242, 467, 984, 1002, 2383)), (2597, True)]
)
def test_a_run_that_jams_against_a_cliff_is_no_success(seed, has_gradient):
    assert "false success" not in fit_beside_a_cliff(seed, has_gradient).faults()


@pytest.mark.parametrize("seed", [293, 1259, 1464, 1681])
def test_differences_find_a_minimum_beside_a_cliff(seed):
    assert not fit_beside_a_cliff(seed, has_gradient=False).faults()


def test_soft_directions_are_measured_beside_a_cliff():
    assert not any(fit_beside_a_cliff(seed, False).faults() for seed in (566, 4, 118, 167, 325, 329, 2752))


def test_flat_fits_from_values_neither_drift_nor_overrun():
    assert not any(DisguisedFit(seed, has_gradient=False).faults() for seed in (554, 1413, 3468, 4198, 4496, 4841))


@pytest.mark.xfail(
    strict=True,
    reason="From values alone, a large constant in f together with far origins or an uncentred covariate inflates f's "
    "magnitude, so that difference steps are too long. About one fit in 500 then fails or drifts.",
)
def test_known_faults():
    assert not any(DisguisedFit(seed, has_gradient=False).faults() for seed in (1409, 1522, 6912, 7073, 7156))
