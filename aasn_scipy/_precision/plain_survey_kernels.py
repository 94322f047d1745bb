"""The loops of `plain_survey.py`."""

from aasn_scipy._core.arrays import Floats, Indices

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython

if not cython.compiled:
    from math import sqrt


def lay_out(
    x: Floats,
    gradient: Floats,
    lower: Floats,
    upper: Floats,
    lengths: Floats,
    weights: Floats,
    members: Indices,
    points: Floats,
) -> bool:
    """A row a step uphill for each member, and a last one that mixes them all. False if a bound is in the way."""
    count = members.shape[0]
    for k in range(count + 1):
        for i in range(x.shape[0]):
            points[k, i] = x[i]
    for k in range(count):
        i = members[k]
        if not 4 * lengths[i] <= min(x[i] - lower[i], upper[i] - x[i]):
            return False
        points[k, i] += -lengths[i] if gradient[i] < 0 else lengths[i]
        points[count, i] += 2 * weights[i] * lengths[i]
    return True


def assemble(
    x: Floats, points: Floats, changes: Floats, members: Indices, low: float, high: float, scaled: Floats, roots: Floats
) -> float:
    """The Hessian with a unit diagonal, and the roots of its own. Returns its relative miss of the last row's change.

    That is infinite unless every rise lies between `low` and `high`.
    """
    count = members.shape[0]
    for k in range(count):
        i = members[k]
        move = points[k, i] - x[i]
        if not low < move * changes[k, i] / 2 <= high:
            return float("inf")
        roots[k] = sqrt(changes[k, i] / move)
    for k in range(count):
        move = (points[k, members[k]] - x[members[k]]) * roots[k]
        for j in range(count):
            scaled[k, j] = changes[k, members[j]] / roots[j] / move
    worst = 0.0
    for k in range(count):
        miss, terms = changes[count, members[k]] / roots[k], 0.0
        for j in range(count):
            if j < k:
                scaled[k, j] = scaled[j, k]
            else:
                scaled[k, j] = (scaled[k, j] + scaled[j, k]) / 2
            term = scaled[k, j] * roots[j] * (points[count, members[j]] - x[members[j]])
            miss, terms = miss - term, terms + abs(term)
        if not abs(miss) <= worst * terms:
            worst = abs(miss) / terms if abs(miss) < terms else 1.0
    return worst


def unscale(scaled: Floats, roots: Floats, members: Indices, diagonal: Floats, whole: Floats) -> None:
    for i in range(diagonal.shape[0]):
        whole[i, i] = diagonal[i]
    for k in range(members.shape[0]):
        for j in range(members.shape[0]):
            whole[members[k], members[j]] = scaled[k, j] * roots[j] * roots[k]


def solve(lower: Floats, roots: Floats, members: Indices, gradient: Floats, step: Floats, product: Floats) -> None:
    """Newton's step in the members, from the Cholesky factor of their scaled block."""
    count = members.shape[0]
    for k in range(count):
        product[members[k]] = -gradient[members[k]]
        total = product[members[k]] / roots[k]
        for j in range(k):
            total -= lower[k, j] * step[members[j]]
        step[members[k]] = total / lower[k, k]
    for k in range(count - 1, -1, -1):
        total = step[members[k]] / lower[k, k]
        for j in range(k):
            step[members[j]] -= lower[k, j] * total
        step[members[k]] = total / roots[k]


def are_clearly_held(x: Floats, gradient: Floats, lower: Floats, upper: Floats, stiffness: Floats, gain: float) -> bool:
    """Whether each variable on a bound presses against it so hard that, without it, it would make this gain."""
    for i in range(x.shape[0]):
        if (x[i] == lower[i]) != (x[i] == upper[i]):
            if (gradient[i] > 0) != (x[i] == lower[i]) or not gradient[i] * gradient[i] > gain * stiffness[i]:
                return False
    return True
