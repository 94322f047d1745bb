"""Loops over steps s and the changes y of the gradient along them."""

from aasn_scipy._arrays import Floats, Indices, Mask

try:
    import cython
except ImportError:
    from aasn_scipy import _uncompiled as cython

if not cython.compiled:
    from math import sqrt


class Pair:
    """s and y, scaled so that sᵀy = 1. The other two fields are the two-loop recursion's scratch."""

    def __init__(self, move: Floats, change: Floats) -> None:
        self.move, self.change = move, change
        self.weight = self.inverse_curvature = 0.0

    def measure(self, old_x: Floats, new_x: Floats, old_gradient: Floats, new_gradient: Floats) -> tuple[float, float]:
        """Take s and y from two points, unscaled. Return sᵀy, and the slope along s at its end."""
        move, change = self.move, self.change
        curvature = 0.0
        slope = 0.0
        for i in range(move.shape[0]):
            move[i] = new_x[i] - old_x[i]
        for i in range(move.shape[0]):
            change[i] = new_gradient[i] - old_gradient[i]
            curvature += move[i] * change[i]
            slope += move[i] * new_gradient[i]
        return curvature, slope

    def cross(self, other: "Pair") -> tuple[float, float]:
        """sᵀy' and s'ᵀy, which are equal on a quadratic."""
        move, change, other_move, other_change = self.move, self.change, other.move, other.change
        forward = 0.0
        backward = 0.0
        for i in range(move.shape[0]):
            forward += move[i] * other_change[i]
            backward += other_move[i] * change[i]
        return forward, backward

    def combine(self, scale: float, stretch: float, share: float, other: "Pair") -> None:
        """Multiply y by `stretch`, then become scale (self - share other)."""
        move, change, other_move, other_change = self.move, self.change, other.move, other.change
        for i in range(move.shape[0]):
            move[i] = scale * (move[i] - share * other_move[i])
        for i in range(move.shape[0]):
            change[i] = scale * (stretch * change[i] - share * other_change[i])


def first_loop(pairs: list[Pair], members: Indices, least_curvature: float, vector: Floats) -> None:
    """Nocedal's recursion from the newest pair back, on the `members` alone, where a pair may lose its curvature."""
    weight = 0.0
    added = vector
    for k in range(len(pairs) - 1, -1, -1):
        pair = pairs[k]
        curvature = 1.0 if members.shape[0] == vector.shape[0] else _dot_over(members, pair.move, pair.change)
        pair.inverse_curvature = 1.0 / curvature if curvature > least_curvature else 0.0
        pair.weight = weight = pair.inverse_curvature * _add_then_dot(members, vector, -weight, added, pair.move)
        added = pair.change
    _add_then_dot(members, vector, -weight, added, added)


def second_loop(pairs: list[Pair], members: Indices, vector: Floats) -> None:
    weight = 0.0
    added = vector
    for k in range(len(pairs)):
        pair = pairs[k]
        weight = pair.weight - pair.inverse_curvature * _add_then_dot(members, vector, weight, added, pair.change)
        added = pair.move
    _add_then_dot(members, vector, weight, added, added)


def _add_then_dot(members: Indices, vector: Floats, weight: float, added: Floats, other: Floats) -> float:
    """One pair's update and the next pair's inner product, in one pass."""
    total = 0.0
    if members.shape[0] == vector.shape[0]:
        for i in range(vector.shape[0]):
            entry = vector[i] + weight * added[i]
            vector[i] = entry
            total += entry * other[i]
    else:
        for k in range(members.shape[0]):
            j = members[k]
            entry = vector[j] + weight * added[j]
            vector[j] = entry
            total += entry * other[j]
    return total


def _dot_over(members: Indices, a: Floats, b: Floats) -> float:
    total = 0.0
    for k in range(members.shape[0]):
        total += a[members[k]] * b[members[k]]
    return total


def select(gradient: Floats, is_free: Mask, members: Indices, vector: Floats) -> int:
    """List the free variables and return their number. `vector` becomes -gradient on them, and zero elsewhere."""
    count = 0
    for i in range(gradient.shape[0]):
        members[count] = i
        count += is_free[i]
        vector[i] = -gradient[i] * is_free[i]
    return count


def learn_diagonal(pair: Pair, old_x: Floats, new_x: Floats, diagonal: Floats, moves: Floats, changes: Floats) -> None:
    """Scale D until yᵀD⁻¹y = 1, then keep the diagonal of its BFGS update. Add s² and y² to their running sums.

    A variable that stayed where it was says nothing of its curvature, so its s and y count as zero.
    """
    move, change = pair.move, pair.change
    scale = 0.0
    modelled = 0.0
    for i in range(move.shape[0]):
        moved = 1.0 if old_x[i] != new_x[i] else 0.0
        scale += moved * change[i] * change[i] / diagonal[i]
        modelled += moved * move[i] * move[i] * diagonal[i]
    if not (0 < scale < 1e300 and 0 < modelled < 1e300):
        return
    inverse = 1.0 / modelled
    rescaled = inverse / scale
    for i in range(move.shape[0]):
        moved = 1.0 if old_x[i] != new_x[i] else 0.0
        seen = moved * change[i] * change[i]
        gone = moved * move[i] * move[i]
        kept = max(1.0 - gone * diagonal[i] * inverse, 1e-10)
        diagonal[i] = max(scale * diagonal[i] * kept + seen, 1e-290)
        changes[i] += seen
        moves[i] += gone * rescaled


def trapezoid(old_x: Floats, new_x: Floats, old_gradient: Floats, new_gradient: Floats) -> float:
    """f(new) - f(old) from the two gradients: exact for a quadratic, and free of f's rounding."""
    total = 0.0
    for i in range(old_x.shape[0]):
        total += (old_gradient[i] + new_gradient[i]) * (new_x[i] - old_x[i])
    return total / 2


def prediction_error(
    old_x: Floats,
    new_x: Floats,
    old_gradient: Floats,
    new_gradient: Floats,
    unheld: Floats,
    product: Floats,
    length: float,
    stiffness: Floats,
) -> float:
    """The miss of `length * product` as a share of the gradient's change, leaving out variables that stayed held."""
    missed = 0.0
    predicted = 0.0
    seen = 0.0
    for i in range(old_x.shape[0]):
        scale = 1.0 / sqrt(stiffness[i])
        scale = scale if abs(unheld[i]) + abs(new_x[i] - old_x[i]) > 0 else 0.0
        change = scale * (new_gradient[i] - old_gradient[i])
        guess = scale * length * product[i]
        missed += (change - guess) * (change - guess)
        predicted += guess * guess
        seen += change * change
    return sqrt(missed / max(predicted, seen)) if missed > 0 else 0.0
