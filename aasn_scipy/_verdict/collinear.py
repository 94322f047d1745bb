"""The soft mode that a diagonal cannot see: a few nearly collinear variables, such as an intercept and a calendar year.

Their gradient entries change in proportion at every step, which mostly costs no call to notice. Then their block is
measured, and the curvature along its Newton step shows whether a decrease is left.
"""

from collections.abc import Callable

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._core.randomness import generic_weights
from aasn_scipy._linalg.curvature import Curvature
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.step import Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY
from aasn_scipy._sparsity.probes import difference_probe

_FEWEST_CHANGES = 7  # of the gradient; among fewer, variables would match by chance
_COLLINEAR = 0.02  # a singular value of the variables' normalised changes


def collinear_step(objective: Objective, point: Point, stiffness: Floats, changes: list[Floats]) -> Step | None:
    box, x = objective.box, point.x
    probe, free = difference_probe(objective, point), box.interior(x)
    if not objective.differences:  # from values, each would cost a whole gradient
        moves = (probe.steps * free * generic_weights(box.n, seed) for seed in range(len(changes), _FEWEST_CHANGES))
        changes = [*changes, *probe.changes(box.offset(x, move) for move in moves)]
    if len(members := _collinear(point, free, stiffness, changes)) < 2:
        return None
    moved = box.offset(x, probe.steps)
    targets = [np.where(np.arange(box.n) == i, moved, x) for i in members]
    block = np.array([change[members] for change in probe.changes(targets)]) / (moved - x)[members, None]
    root = np.sqrt(np.abs(np.diag(block)))
    if not np.isfinite(block := block / root / root[:, None]).all():
        return None
    axis = np.zeros(box.n)
    curvatures, vectors = np.linalg.eigh(block + block.T)
    axis[members] = -vectors @ (point.gradient[members] / root @ vectors / np.fmax(abs(curvatures), EPSILON)) / root
    room = box.room_downhill(x, -axis)  # projection would leave the soft mode, and its gain with it
    nearby = np.minimum(NEARBY * objective.precision.size, room)
    move = (near := box.along(x, 1 / (largest_ratio(axis, nearby) or np.inf), axis)) - x
    bend = abs(dot(probe.change(near), move)) + 1e-300
    if not (length := -dot(point.gradient, move) / bend) > 0:
        return None
    return Step.towards(point, box.along(x, min(length, 1 / max(NEARBY**2, largest_ratio(move, room))), move))


def twins(point: Point, free: Mask, curvature: Curvature, changes: Callable[[], list[Floats]]) -> np.ndarray:
    """The variables whose effect on f is here all but that of another: by the matrix, or else by the latest changes."""
    if (matrix := curvature.matrix) is None:
        latest = changes()[-_FEWEST_CHANGES:]
        return _collinear(point, free, curvature.stiffness, latest) if len(latest) > 2 else np.empty(0, int)
    pattern, roots = matrix.pattern, np.sqrt(np.abs(matrix.diagonal()))
    rows = np.repeat(np.arange(pattern.n), np.diff(pattern.indptr))
    is_twin = np.abs(matrix.values) > (1 - _COLLINEAR**2) * roots[rows] * roots[pattern.indices]
    return np.unique(rows[is_twin & (rows != pattern.indices)])


def _collinear(point: Point, free: Mask, stiffness: Floats, changes: list[Floats]) -> np.ndarray:
    """Among the stiffest variable, the two furthest from their own minima, and the nearest match of each."""
    scaled = np.abs(point.gradient) * free / np.sqrt(stiffness)
    leaders = {int(np.argmax(stiffness * free)), *np.argpartition(-scaled, 2)[:2].tolist()}
    changes = [change / (np.linalg.norm(change * free / np.sqrt(stiffness)) or 1.0) for change in changes]
    norms = np.sqrt(sum(change * change for change in changes) + np.full(len(free), 1e-300))

    def cosines(i: int) -> Floats:
        found: Floats = np.abs(sum(change[i] / norms[i] * change for change in changes)) * free / norms
        found[i] = 0.0
        return found

    members = np.array([i for i in sorted(leaders | {int(np.argmax(cosines(i))) for i in leaders}) if free[i]], int)
    table = np.array([change[members] / norms[members] for change in changes])
    if not (1 < len(members) < len(changes) and np.isfinite(table).all()):
        return members[:0]
    _, singular, vectors = np.linalg.svd(table, full_matrices=False)
    members = members[np.abs(vectors[singular < _COLLINEAR]).max(0, initial=0) > 0.1]
    if not members.size:
        return members
    closeness = np.max([cosines(i) for i in members], 0)  # several covariates may lean on one intercept
    others = np.argsort(-closeness)[:_FEWEST_CHANGES]
    return np.union1d(members, others[closeness[others] > 1 - _COLLINEAR**2])
