"""How the modes and L change with θ, from a few calls for each outer parameter, however many colours H has.

The modes move along the tangents aⱼ = (eⱼ, dû/dθⱼ). With Hⱼ the derivative of H along aⱼ,

    d²L/dθⱼdθₖ = aⱼᵀ∇²f aₖ + ½ tr(S Hⱼₖ) - Kⱼₖ,        Kⱼₖ = ½ tr(S Hⱼ S Hₖ).

The first term is a difference along the tangents. The traces are averages over draws z with covariance S: the mean of
the gradient at ±z about the mode gives the gradient of ½ zᵀH z, and its difference H z. Shifting that pair until its
mean is stationary in u brings in the second derivative of û.
"""

from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._linalg import memory
from aasn_scipy._marginal.joint import Joint
from aasn_scipy._marginal.modes import Mode
from aasn_scipy._precision.precision import CLEAR, ROUNDINGS
from aasn_scipy._precision.sizes import conventional_size

_DRAW = 0.1  # of the standard deviations
_STALE = 30  # a factor, between the units that set the steps and those that the differences show
_ROUNDING = 1e-6  # of a third difference, in the frame's units
_MOST_PASSES = 8


class Frame(NamedTuple):
    """What the next differences start from."""

    tangents: Floats  # a row for each outer parameter
    units: Floats  # the change of each that would alter the terms of L by about ½, if none of them cancelled

    @classmethod
    def first(cls, joint: Joint, x: Floats) -> "Frame":
        count = len(joint.outer)
        memory.require_memory(f"Following {len(x):,} variables along {count:,} outer parameters", 64 * count * len(x))
        tangents = np.zeros((count, len(x)))
        tangents[np.arange(count), joint.outer] = 1.0
        return cls(tangents, conventional_size(joint.box, x)[joint.outer] / 100)


class Sample(NamedTuple):
    """From one draw."""

    slopes: Floats  # of t
    matrix: Floats  # L's Hessian
    swings: Floats  # Kⱼⱼ
    rates: Floats  # the relative change of H for a unit of θⱼ, among the effects that it governs


class Tangents:
    """One pass of differences along the frame's tangents. Parameters that `box` fixes get zeros."""

    def __init__(self, joint: Joint, mode: Mode, frame: Frame, box: Box) -> None:
        self._joint, self.mode, self._along = joint, mode, frame.tangents
        x, base, theta = mode.point.x, mode.point.gradient, mode.point.x[joint.outer]
        self._moved = np.flatnonzero(~box.fixed).tolist()
        share = min(max(3e-4, 30 * mode.conditional.estimate.spacing.noise ** (1 / 3)), 0.1)
        lengths = np.minimum(np.maximum(share * frame.units, 64 * np.spacing(np.abs(theta))), box.width / 4)
        self.steps = np.where(box.fixed, 1.0, (box.offset(theta, 2 * lengths) - theta) / 2)
        others = np.where((box.lower <= theta - self.steps) & (theta - self.steps <= box.upper), -1.0, 2.0)
        self._ahead, products = np.zeros((2, *self._along.shape))
        self._bends = np.zeros(len(theta))
        pairs = joint.pairs((self._moving(x, j, 1.0), self._moving(x, j, others[j])) for j in self._moved)
        for j, (ahead, other) in zip(self._moved, pairs, strict=True):
            k, step, self._ahead[j] = others[j], self.steps[j], ahead
            curve = (other - base - k * (ahead - base)) / (k * k - k)
            products[j], bend = (ahead - base - curve) / step, 2 * self._along[j] @ curve
            is_clear = abs(bend) > ROUNDINGS**2 * EPSILON * np.abs(self._along[j]) @ np.abs(base)
            self._bends[j] = is_clear * bend / step / step
        corrections = self._solved(products)
        self.tangents, self.drift = self._along - corrections, np.einsum("ij,ij->i", products, corrections)
        self._schur = self._along @ products.T - products @ corrections.T

    def _moving(self, x: Floats, j: int, multiple: float) -> Floats:
        return self._joint.box.along(x, multiple * self.steps[j], self._along[j])

    def _solved(self, rows: Floats) -> Floats:
        solved = np.zeros(rows.shape)
        for j in self._moved:
            solved[j] = self.mode.conditional.solve(rows[j])
        return solved

    def sample(self, seed: int) -> Sample:
        joint, point, conditional = self._joint, self.mode.point, self.mode.conditional
        draw = conditional.draw(seed)
        [(up, down)] = joint.pairs([(point.x + _DRAW * draw, point.x - _DRAW * draw)])
        centre = point.x - conditional.solve((up + down) / 2 - point.gradient)
        ends = centre + _DRAW * draw, centre - _DRAW * draw
        [(up, down)] = joint.pairs([ends])
        lift, product = (up + down) / 2 - point.gradient, (up - down) / 2
        lifts, products = np.zeros((len(self.steps),) * 2), np.zeros(self._along.shape)
        pairs = joint.pairs((self._moving(ends[0], j, 1.0), self._moving(ends[1], j, 1.0)) for j in self._moved)
        for j, (up, down) in zip(self._moved, pairs, strict=True):
            lifts[j] = self.tangents @ ((up + down) / 2 - self._ahead[j] - lift) / (self.steps[j] * _DRAW**2)
            products[j] = ((up - down) / 2 - product) / (self.steps[j] * _DRAW)
        images = self._solved(products)
        swings = products @ images.T / 2
        matrix = self._schur + lifts - swings
        weights = np.square(products) / conditional.stiffness * joint.is_random
        squares = weights @ (np.square(product / _DRAW) / conditional.stiffness)
        slopes, own = self.tangents @ lift / _DRAW**2, np.abs(swings.diagonal())
        # Two means of the eigenvalues of S Hⱼ. Chance inflates the first, and mixed signs the second.
        rates = np.fmin(np.sqrt(np.einsum("ij,ij->i", weights, weights) / (squares + 1e-300)), own / np.abs(slopes))
        return Sample(slopes, (matrix + matrix.T) / 2, own, rates)

    def scales(self, sample: Sample) -> tuple[Floats, Floats]:
        """The units, and the signed rates at which L's curvature changes while H hardly does.

        That curvature is f's, or t's alone where the parameter scales effects whose modes are all zero.
        """
        terms, of_t = np.abs(self._schur.diagonal()) + sample.swings, (sample.matrix - self._schur).diagonal()
        growths = self._bends * np.sign(self._schur.diagonal()) / (terms + 1e-300)
        growths = np.where(np.abs(of_t) > _STALE * terms, of_t / (sample.slopes + 1e-300), growths)
        return 1 / np.maximum(np.sqrt(terms), np.maximum(sample.rates, np.abs(growths))), growths


class Shape:
    """At one mode. `refine` adds draws."""

    def __init__(self, joint: Joint, mode: Mode, frame: Frame, box: Box) -> None:
        self.mode, self.box, self._joint = mode, box, joint
        farthest = CLEAR**3 * frame.units  # a parameter that changes nothing over this has no effect
        for attempt in range(_MOST_PASSES):
            self._pass = Tangents(joint, mode, frame, box)
            if not attempt and _STALE < (self._pass.drift * frame.units**2).max() < np.inf:
                frame = frame._replace(tangents=self._pass.tangents)
                continue
            self.samples = [self._pass.sample(0)]
            units, self.growths = self._pass.scales(self.samples[0])
            is_lost = ~np.isfinite(self._pass.drift + self.samples[0].swings)
            units = np.where(is_lost, frame.units / CLEAR, np.fmin(units, np.minimum(CLEAR * frame.units, farthest)))
            units = np.where(box.fixed, frame.units, units)
            is_stale = (np.abs(np.log(units / frame.units)) > np.log(_STALE)) | (self._pass.drift * units**2 > _STALE)
            frame = Frame(frame.tangents if is_lost.any() else self._pass.tangents, units)
            if not is_stale.any():
                break
        self.frame, self.rates = frame, np.maximum(self.samples[0].rates, np.abs(self.growths))
        self.refine(1)

    @property
    def price(self) -> int:
        """Of a draw, in calls."""
        return 2 * int(np.count_nonzero(~self.box.fixed)) + 4

    def refine(self, draws: int) -> None:
        self.samples += [self._pass.sample(seed) for seed in range(len(self.samples), draws)]
        self.slopes, self.matrix, self.swings, _ = (np.mean(field, 0) for field in zip(*self.samples, strict=True))

    @property
    def is_variance(self) -> Mask:
        """The parameters that scale H, in at least one effect and in the same sense in most."""
        rates, swings = self.samples[0].rates, self.swings
        return (100 * rates > self.rates) & (swings > 0.1 * rates * rates) & (np.abs(self.slopes) * rates > swings / 2)

    @property
    def bias(self) -> Floats:
        """A bound on the error of each diagonal entry that all draws share: they are differenced to one side."""
        return 2 * self.swings * self.rates * np.abs(self._pass.steps) + _ROUNDING / self.frame.units**2

    def scatter(self, axes: Floats) -> float:
        """The standard error of the matrix, on rows that each have a curvature of 1."""
        return _variance([axes @ (sample.matrix - self.matrix) @ axes.T for sample in self.samples]) ** 0.5

    @property
    def rough_gradient(self) -> Floats:
        return self.frame.tangents @ self.mode.point.gradient + self.slopes

    def feigned_gain(self, axes: Floats) -> float:
        """By the error of `rough_gradient`."""
        return _variance([axes @ (sample.slopes - self.slopes) for sample in self.samples]) / 2


def _variance(misses: list[Floats]) -> float:
    """Of their mean, summed over the entries."""
    count = len(misses)
    return float(np.square(misses).sum()) / count / (count - 1) if count > 1 else np.inf


def unit_axes(matrix: Floats, units: Floats, free: Mask) -> tuple[Floats, Floats]:
    """Conjugate rows in the free parameters, the softest first, and their curvatures: ±1, or less where it is flat."""
    curvatures, vectors = np.linalg.eigh(np.nan_to_num((matrix * units * units[:, None])[np.ix_(free, free)]))
    sizes = np.maximum(np.abs(curvatures), CLEAR * EPSILON)
    order, axes = np.argsort(sizes), np.zeros((len(sizes), len(units)))
    axes[:, free] = (vectors * units[free][:, None] / np.sqrt(sizes)).T[order]
    return axes, (curvatures / sizes)[order]
