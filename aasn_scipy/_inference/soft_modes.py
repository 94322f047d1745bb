"""Tests an estimated Hessian against the objective where errors matter most: along its least curvature.

Differences along the coordinates lose the curvature of strongly correlated parameters. If the test shows that, their
block is measured again along its own axes, by steps that all raise f by the same amount, the *rise*.
"""

import math

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._inference.snapshot import Snapshot
from aasn_scipy._linalg.backends import Backend
from aasn_scipy._linalg.cholesky import ModifiedCholesky
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix import SymmetricMatrix
from aasn_scipy._precision.axes import inverse
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY, SMALL_PROBLEM

_GOOD = 1e-3  # a relative error of a curvature
_MARGIN = 10  # a step by the diagonal alone goes only part of the way
_OTHER_RISES = (1, 100, 1e-2, 1e4, 1e-4)  # times the first guess


def soft_directions(matrix: SymmetricMatrix, stiffness: Floats, free: Mask) -> list[Floats]:
    """The weakest direction, and three random ones that lean to the weak. Each has length 1 when scaled."""
    cholesky, root = ModifiedCholesky(matrix.pattern, Backend("auto", is_quiet=True)), np.sqrt(stiffness)
    if not free.any() or cholesky.analyse(free).obstacle:
        return []
    cholesky.factorize(matrix, stiffness, free)
    directions = []
    for seed, iterations in enumerate((8, 1, 1, 1)):
        direction = generic_weights(len(root), seed=20 + seed) / root
        for _ in range(iterations):
            direction = cholesky.solve(stiffness * direction)
            direction /= np.linalg.norm(root * direction)
        directions.append(direction)
    return directions


class SoftModes:
    """Of the snapshot's block on the `free` variables."""

    def __init__(self, objective: Objective, point: Point, snapshot: Snapshot, free: Mask) -> None:
        precision = objective.precision
        self._objective, self._point, self._snapshot, self._free = objective, point, snapshot, free
        self._stiffness = Curvature.of(snapshot.matrix, point.gradient, precision.size).stiffness
        self._longest = np.minimum(
            np.maximum(precision.extent, precision.reach(self._stiffness)), objective.box.width / 8
        )
        magnitude = precision.magnitude or 1.0
        self._noise = precision.noise(point.value) if objective.differences else 0.0
        share = max(NEARBY**2, precision.gradient_epsilon**0.5)
        self._rise = max(share * magnitude, math.sqrt(self._noise * magnitude))

    def spread(self) -> float:
        matrix = self._snapshot.matrix
        return self._with_doubt(self._mismatch(matrix, self._soft_directions(matrix)), self._snapshot.doubt)

    def vetted(self, drift: Floats) -> Snapshot:
        """The same or a better estimate, with its `spread`. `drift` is the doubt that no estimate can remove."""
        matrix, doubt = self._snapshot.matrix, self._snapshot.doubt
        if not (directions := self._soft_directions(matrix)):
            return self._snapshot
        spread, weakest = self._mismatch(matrix, directions), directions[0]
        is_doubted = doubt @ (weakest**2 * self._stiffness) > _GOOD * (weakest @ matrix.dot(weakest))
        members = self._free if np.count_nonzero(self._free) <= SMALL_PROBLEM else self._involved(directions)
        if (spread > _GOOD or is_doubted) and 0 < np.count_nonzero(members) <= SMALL_PROBLEM:
            matrix, disagreement = self._on_axes(matrix, members)
            spread = max(disagreement, self._mismatch(matrix, self._soft_directions(matrix)))
            doubt = np.where(members, np.minimum(drift, self._drift(matrix)), doubt)
        return Snapshot(matrix, doubt, self._with_doubt(spread, doubt))

    def _drift(self, matrix: SymmetricMatrix) -> float:
        """By how much the least scaled curvature may still change on the way to the exact solution."""
        [weakest, *_], point = self._soft_directions(matrix), self._point
        [move] = self._moves(weakest[None], np.array([abs(weakest @ matrix.dot(weakest)) + EPSILON]), 1)
        nearer = point.x - point.gradient / self._stiffness * self._free
        here, there = (self._extrapolated(move[None], x)[0].item() for x in (point.x, nearer))
        return float(np.nan_to_num(_MARGIN * abs(here - there) / (move * self._stiffness @ move), nan=np.inf))

    def _with_doubt(self, spread: float, doubt: Floats) -> float:
        return max(spread, float(doubt[self._free].max()))

    def _soft_directions(self, matrix: SymmetricMatrix) -> list[Floats]:
        return soft_directions(matrix, self._stiffness, self._free)

    def _involved(self, directions: list[Floats]) -> Mask:
        shares = np.abs(np.array(directions)) * np.sqrt(self._stiffness)
        return shares.max(0) > 0.05

    def _mismatch(self, matrix: SymmetricMatrix, directions: list[Floats]) -> float:
        """The largest relative difference between the matrix's curvature and the objective's."""
        worst = 0.0
        for direction in directions:
            curvature, misses = abs(direction @ matrix.dot(direction)) + EPSILON, []
            for factor in _OTHER_RISES[:3]:
                [move] = self._moves(direction[None], np.array([curvature]), factor)
                [[measured]], _ = self._extrapolated(move[None], self._point.x)
                misses.append(np.nan_to_num(abs(measured / (move @ matrix.dot(move)) - 1), nan=np.inf))
                if misses[-1] <= _GOOD:
                    break
            worst = max(worst, misses[-1] if misses[-1] <= _GOOD else sorted(misses)[1])
        return worst

    def _moves(self, directions: Floats, curvatures: Floats, factor: float) -> Floats:
        most = 1 / np.nanmax(np.abs(directions) / self._longest, axis=1)
        moves = directions * np.minimum(np.sqrt(factor * self._rise / curvatures), most)[:, None]
        return (self._point.x + moves) - self._point.x

    def _on_axes(self, matrix: SymmetricMatrix, members: Mask) -> tuple[SymmetricMatrix, float]:
        """The matrix with that block measured anew, and the measurement's own relative error."""
        chosen, root = np.flatnonzero(members).astype(np.int32), np.sqrt(self._stiffness[members])
        indptr, columns, places = matrix.pattern.block_structure(chosen)
        rows = np.repeat(np.arange(len(chosen)), np.diff(indptr))
        block = np.zeros((len(chosen), len(chosen)))
        block[rows, columns] = matrix.values[places]
        best, least = block, math.inf
        for factor in (1, 1, *_OTHER_RISES):  # the first rounds also find the axes
            curvatures, vectors = np.linalg.eigh(block / root / root[:, None])
            directions = np.zeros((len(chosen), len(members)))
            directions[:, members] = vectors.T / root
            moves = self._moves(directions, np.abs(curvatures) + EPSILON, factor)
            measured, error = self._extrapolated(moves, self._point.x)
            to_axes = inverse(moves[:, members].T)
            if not (np.isfinite(measured).all() and np.isfinite(to_axes).all()):
                continue
            rises = np.abs(np.diag(measured))
            is_flat = (rises <= np.maximum(np.diag(error), 3 * self._noise)) & (
                rises < min(factor, 1) * self._rise / 10
            )
            measured[is_flat], measured[:, is_flat], rises[is_flat] = 0.0, 0.0, np.inf
            block = to_axes.T @ measured @ to_axes
            # An axis that was far off the mark carries the errors of the stiffer ones.
            unit = np.outer(rises**-0.5, rises**-0.5)
            whitened = np.abs(np.linalg.eigvalsh((measured * unit)[~is_flat][:, ~is_flat])).min(initial=1.0)
            disagreement = float(np.linalg.norm(error * unit, 2)) / whitened + _GOOD * is_flat.any()
            if disagreement < least:
                best, least = block, disagreement
            if least < _GOOD:
                break
            block = best if factor != 1 else block
        values = matrix.values.copy()
        values[places] = (best + best.T)[rows, columns] / 2
        return SymmetricMatrix(matrix.pattern, values), least

    def _extrapolated(self, moves: Floats, x: Floats) -> tuple[Floats, Floats]:
        """sᵢᵀH sⱼ for the rows of `moves`, from central differences at two lengths; and a bound on its error."""
        box, reach = self._objective.box, 2 * np.abs(moves).max(0)
        centre = box.clip(np.minimum(np.maximum(x, box.lower + reach), box.upper - reach))
        near, far = 4 * self._central(centre, moves / 2), self._central(centre, moves)
        return near + (near - far) / 3, np.abs(near - far)

    def _central(self, centre: Floats, moves: Floats) -> Floats:
        calls, box = self._objective.calls, self._objective.box
        if not self._objective.differences:
            ahead, behind = ([box.clip(centre + sign * move) for move in moves] for sign in (1, -1))
            changes = np.array(list(calls.gradients(ahead))) - np.array(list(calls.gradients(behind)))
            products = np.where(self._free, changes, 0.0) @ (np.array(ahead) - behind).T / 4
            return (products + products.T) / 2
        first, second = np.triu_indices(len(moves), 1)
        steps = np.vstack((moves, moves[first] + moves[second]))
        up, down = (calls.values([box.clip(centre + sign * step) for step in steps]) for sign in (1, -1))
        bends = up + down - 2 * calls.value(centre)
        products = np.diag(bends[: len(moves)])
        products[first, second] = products[second, first] = (bends[len(moves) :] - bends[first] - bends[second]) / 2
        return products
