"""L's Hessian to a given accuracy: from more draws, or from differences of exact gradients if those are cheaper."""

import math
from typing import NamedTuple

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Box
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._marginal.likelihood import Likelihood
from aasn_scipy._marginal.modes import Mode
from aasn_scipy._marginal.shape import Shape, unit_axes
from aasn_scipy._precision.axes import inverse

_STEP, _CENTRAL_STEP = 0.01, 0.04  # a difference's most, in standard errors and as a relative change of H
_STRAIGHT = 0.1  # such a change over a standard error; beyond it, differences are central


class OuterHessian(NamedTuple):
    """On the free parameters, and zero elsewhere."""

    matrix: Floats
    error: float  # relative, in any direction


def from_draws(likelihood: Likelihood, shape: Shape, free: Mask, accuracy: float, fewest: int) -> OuterHessian | None:
    """None if exact gradients would give it for less."""
    budget = np.count_nonzero(free) * likelihood.evaluation_price(shape.mode) / shape.price
    draws = fewest
    while draws <= len(shape.samples) + budget:
        shape.refine(draws)
        axes = unit_axes(shape.matrix, shape.frame.units, free)[0]
        bias, scatter = float((np.square(axes) @ shape.bias).sum()), shape.scatter(axes)
        if scatter + bias <= accuracy:
            return OuterHessian(shape.matrix * free * free[:, None], scatter + bias)
        if not (bias < accuracy and scatter < math.inf):
            break
        draws = math.ceil(len(shape.samples) * max(1.3, (scatter / (accuracy - bias)) ** 2))
    return None


def from_gradients(likelihood: Likelihood, shape: Shape, free: Mask) -> OuterHessian:
    """Along conjugate axes, so that the least curvature of correlated parameters is no difference of large entries."""
    units, mode = shape.frame.units, shape.mode
    axes = unit_axes(shape.matrix, units, free)[0]
    moves, changes = (
        np.array(part) for part in zip(*(_difference(likelihood, shape, mode, a) for a in axes), strict=True)
    )
    lengths = np.linalg.norm(moves / units, axis=1) / np.linalg.norm(axes / units, axis=1)
    products = changes[:, free] @ moves[:, free].T / lengths / lengths[:, None]
    to_axes = inverse(moves[:, free].T / lengths).T
    matrix = np.zeros(shape.matrix.shape)
    matrix[np.ix_(free, free)] = to_axes @ (products + products.T) @ to_axes.T / 2
    roots = np.sqrt(np.maximum(np.abs(products.diagonal()), 0.01))
    return OuterHessian(matrix, float(np.abs((products - products.T) / roots / roots[:, None]).max()) / 2)


def vetted(likelihood: Likelihood, shape: Shape, free: Mask, found: OuterHessian) -> OuterHessian:
    """With its least curvatures measured again, nearer to the solution and over a shorter move.

    Along a valley of equal fits, a curvature is all due to those two, and is set to zero.
    """
    (matrix, error), theta = found, likelihood.theta(shape.mode)
    axes = unit_axes(matrix, shape.frame.units, free)[0]
    way = np.clip(axes[1:] @ likelihood.gradient(shape.mode), -_STEP, _STEP) @ axes[1:]
    nearer = likelihood.at(shape.box.along(theta, -1.0, way)) or shape.mode
    for axis in axes:
        move, change = _difference(likelihood, shape, nearer, axis, multiple=0.4)
        if (miss := abs(move @ change / (move @ found.matrix @ move) - 1)) < 1 / 3:
            return OuterHessian(matrix, max(error, float(miss)))
        image, error = found.matrix @ axis, 0.0
        matrix = matrix - np.outer(image, image) / (axis @ image)
    return OuterHessian(matrix, error)


def _difference(
    likelihood: Likelihood, shape: Shape, mode: Mode, axis: Floats, multiple: float = 1.0
) -> tuple[Floats, Floats]:
    """A short move along an axis, and the gradient's change over it."""
    theta, box, units = likelihood.theta(mode), shape.box, shape.frame.units
    bend = np.abs(unit_axes(shape.matrix, units, box.interior(theta))[0] * shape.rates).max(initial=0.0)
    length = multiple * (_CENTRAL_STEP if bend > _STRAIGHT else _STEP)
    wanted = length / max(1.0, float(np.abs(axis * shape.rates).max())) * axis
    longer, shorter = sorted(
        (_within(box, theta, sense * wanted) for sense in (1, -1)), key=lambda way: -abs(way @ axis)
    )
    is_central = bend > _STRAIGHT and abs(shorter @ axis) > abs(longer @ axis) / 10
    ends = (theta - shorter, theta + shorter) if is_central else (theta + longer, theta)
    there, here = (mode if end is theta else likelihood.at(box.clip(end)) for end in ends)
    change = likelihood.gradient(there) - likelihood.gradient(here) if there and here else np.full(len(theta), np.nan)
    return ends[0] - ends[1], change


def _within(box: Box, theta: Floats, move: Floats) -> Floats:
    return move / np.max(2 * np.abs(move) / box.room_downhill(theta, -move), where=move != 0, initial=1.0)


def miss_of(likelihood: Likelihood, shape: Shape, free: Mask, matrix: Floats) -> float:
    """By one difference in a generic direction: the relative error of a typical curvature."""
    axes = unit_axes(matrix, shape.frame.units, free)[0]
    mixture = generic_weights(len(axes), seed=33) @ axes / len(axes) ** 0.5
    move, change = _difference(likelihood, shape, shape.mode, mixture)
    return float(np.linalg.norm(axes @ (change - matrix @ move)) / np.linalg.norm(axes @ matrix @ move))
