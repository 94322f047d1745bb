"""The soft mode that a diagonal cannot see: a few nearly collinear variables, such as an intercept and a calendar year.

Their gradient entries change in proportion at every step, which costs no call to notice. Then the least curvature of
their block is measured, and the Newton step along its axis shows whether a decrease is left.
"""

import numpy as np

from aasn_scipy._core.arrays import Floats, Mask
from aasn_scipy._core.box import Point
from aasn_scipy._core.box_kernels import largest_ratio
from aasn_scipy._linalg.matrix_kernels import dot
from aasn_scipy._model.model import Model
from aasn_scipy._model.step import Step
from aasn_scipy._precision.objective import Objective
from aasn_scipy._precision.precision import NEARBY
from aasn_scipy._sparsity.probes import difference_probe

_COLLINEAR = 0.02  # a singular value of the variables' normalised changes


def collinear_step(objective: Objective, point: Point, model: Model) -> Step | None:
    box, x = objective.box, point.x
    members = _collinear(point, box.interior(x), model.curvature.stiffness, model.recent_changes())
    if len(members) < 2:
        return None
    probe = difference_probe(objective, point)
    moved = box.offset(x, probe.steps)
    targets = [np.where(np.arange(box.n) == i, moved, x) for i in members]
    block = np.array([change[members] for change in probe.changes(targets)]) / (moved - x)[members, None]
    root = np.sqrt(np.abs(np.diag(block)))
    if not np.isfinite(block := block / root / root[:, None]).all():
        return None
    axis = np.zeros(box.n)
    axis[members] = np.linalg.eigh(block + block.T)[1][:, 0] / root
    axis *= -np.sign(dot(point.gradient, axis)) / largest_ratio(axis, objective.precision.size)
    move = (near := box.along(x, NEARBY, axis)) - x
    bend = abs(dot(probe.change(near), move)) + 1e-300
    if not (length := -dot(point.gradient, move) / bend) > 0:
        return None
    target = box.along(x, min(length, 1 / NEARBY**2), move)
    slope = dot(point.gradient, target - x)
    return Step(target - x, target, slope, -slope, solved=False)


def _collinear(point: Point, free: Mask, stiffness: Floats, changes: list[Floats]) -> np.ndarray:
    """Among the stiffest variable, the two furthest from their own minima, and the nearest match of each."""
    scaled = np.abs(point.gradient) * free / np.sqrt(stiffness)
    leaders = {int(np.argmax(stiffness * free)), *np.argpartition(-scaled, 2)[:2].tolist()}
    norms, found = np.sqrt(sum(change * change for change in changes) + np.full(len(free), 1e-300)), set(leaders)
    for i in leaders:
        match = np.abs(sum(change[i] * change for change in changes)) * free / norms
        match[i] = 0.0
        found.add(int(np.argmax(match)))
    members = np.array([i for i in sorted(found) if free[i]], int)
    table = np.array([change[members] / norms[members] for change in changes])
    if not (1 < len(members) < len(changes) and np.isfinite(table).all()):
        return members[:0]
    _, singular, vectors = np.linalg.svd(table, full_matrices=False)
    return members[np.abs(vectors[singular < _COLLINEAR]).max(0, initial=0) > 0.1]
