"""The loops of `secant_qp.py`."""

from aasn_scipy._core.arrays import Floats, Indices, Mask
from aasn_scipy._model.secant_kernels import Pair


def spoilt(pairs: list[Pair], descent: Floats, direction: Floats, clipped: Indices) -> float:
    """Σ (yᵀc)² for the part c that projection has cut off: twice the rise that the pairs' curvature gives it."""
    count = 0
    for i in range(descent.shape[0]):
        clipped[count] = i
        count += abs(direction[i] - descent[i]) > 1e-3 * abs(descent[i])
    total = 0.0
    for k in range(len(pairs)):
        pair = pairs[k]
        change = pair.change
        product = 0.0
        for i in range(count):
            product += change[clipped[i]] * (direction[clipped[i]] - descent[clipped[i]])
        total += product * product
    return total


def mark_moved(pairs: list[Pair], marks: Mask) -> None:
    for k in range(len(pairs)):
        pair = pairs[k]
        move = pair.move
        for i in range(marks.shape[0]):
            marks[i] |= move[i] != 0


def gather(pairs: list[Pair], members: Indices, moves: Floats, changes: Floats) -> None:
    for k in range(len(pairs)):
        pair = pairs[k]
        for i in range(members.shape[0]):
            moves[k, i], changes[k, i] = pair.move[members[i]], pair.change[members[i]]


def add_signs(system: Floats) -> None:
    for j in range(system.shape[0]):
        system[j, j] += 1.0 if 2 * j < system.shape[0] else -1.0


def newton(rows: Floats, bounds: Floats, system: Floats, state: Floats, work: Floats, tolerance: float) -> bool:
    """False unless it converges.

    `bounds` holds the lower ones, the upper ones and the gradient. `state` holds the unclipped step, the step, and room
    for the former's change. `system` is F's Jacobian, and `work` has three more rows than that.
    """
    size, rank = rows.shape[0], rows.shape[1]
    miss, trial, update = work[rank], work[rank + 1], work[rank + 2]
    for j in range(rank):
        miss[j] = 0.0
    for i in range(size):
        _add(miss, -state[1, i], rows[i])
    for _ in range(40):
        _solve(system, work, miss, update)
        for i in range(size):
            total = 0.0
            for j in range(rank):
                total += rows[i, j] * update[j]
            state[2, i] = total
        length, before = 2.0, _square(miss)
        while True:
            length /= 2
            crossings = _try(rows, bounds, state, length, miss, trial)
            if _square(trial) <= (1 - 1e-3 * length) * before:
                break
            if length < 1e-6:
                return False
        slope = _advance(rows, bounds, system, state, length)
        for j in range(rank):
            miss[j] = trial[j]
        if (length == 1 and not crossings) or _square(miss) <= -tolerance * slope:
            return True
    return False


def _try(rows: Floats, bounds: Floats, state: Floats, length: float, miss: Floats, trial: Floats) -> int:
    """F is linear along a step, but for the variables that meet or leave a bound."""
    for j in range(trial.shape[0]):
        trial[j] = (1 - length) * miss[j]
    crossings = 0
    for i in range(rows.shape[0]):
        unclipped = state[0, i] + length * state[2, i]
        linear = unclipped if state[0, i] == state[1, i] else state[1, i]
        step = min(max(unclipped, bounds[0, i]), bounds[1, i])
        if step != linear:
            crossings += 1
            _add(trial, linear - step, rows[i])
    return crossings


def _advance(rows: Floats, bounds: Floats, system: Floats, state: Floats, length: float) -> float:
    slope = 0.0
    for i in range(rows.shape[0]):
        unclipped = state[0, i] + length * state[2, i]
        step = min(max(unclipped, bounds[0, i]), bounds[1, i])
        if (step == unclipped) != (state[0, i] == state[1, i]):
            sign = 1.0 if step == unclipped else -1.0
            for j in range(rows.shape[1]):
                factor = sign * rows[i, j]
                for k in range(j + 1):
                    system[j, k] += factor * rows[i, k]
        state[0, i], state[1, i] = unclipped, step
        slope += bounds[2, i] * step
    return slope


def _solve(system: Floats, factor: Floats, right_side: Floats, out: Floats) -> None:
    """By L D Lᵀ of the lower triangle. The matrix is quasi-definite, so it needs no pivoting."""
    rank = system.shape[0]
    for j in range(rank):
        for k in range(j + 1):
            total = system[j, k]
            for i in range(k):
                total -= out[i] * factor[k, i]
            out[k] = total
            factor[j, k] = total / factor[k, k] if k < j else total
    for j in range(rank):
        total = right_side[j]
        for k in range(j):
            total -= factor[j, k] * out[k]
        out[j] = total
    for j in range(rank - 1, -1, -1):
        total = out[j] / factor[j, j]
        for k in range(j + 1, rank):
            total -= factor[k, j] * out[k]
        out[j] = total


def _add(total: Floats, factor: float, row: Floats) -> None:
    for j in range(total.shape[0]):
        total[j] += factor * row[j]


def _square(vector: Floats) -> float:
    total = 0.0
    for j in range(vector.shape[0]):
        total += vector[j] * vector[j]
    return total
