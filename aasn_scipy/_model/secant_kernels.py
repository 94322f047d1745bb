"""Loops over steps s and the changes y of the gradient along them."""

from aasn_scipy._core.arrays import Floats, Indices

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython

if not cython.compiled:
    from math import sqrt


class Pair:
    """s and y, scaled so that sᵀy = 1. The other fields belong to `FreeSet`."""

    def __init__(self, move: Floats, change: Floats) -> None:
        self.move, self.change = move, change
        self.curvature = self.inverse_curvature = self.weight = 0.0
        self.is_new = True

    def measure(self, old_x: Floats, new_x: Floats, old_gradient: Floats, new_gradient: Floats) -> tuple[float, float]:
        """Take s and y from two points, unscaled. Return sᵀy, and the slope along s at its end."""
        move, change = self.move, self.change
        self.is_new = True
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


class FreeSet:
    """Nocedal's two loops on the free variables, where a pair may have lost its curvature."""

    def __init__(self, mask: Floats) -> None:
        """`mask` starts at zero, and is 1 for a free variable."""
        self.mask, self.count = mask, 0

    def select(self, count: int, members: Indices, changed: Indices, pairs: list[Pair]) -> None:
        """`members` lists the `count` free variables, or none if a pass over all is quicker than picking them."""
        self.count, self.members = count, members
        mask = self.mask
        for k in range(changed.shape[0]):
            mask[changed[k]] = 1.0 - mask[changed[k]]
        for k in range(len(pairs)):
            pair = pairs[k]
            if count == mask.shape[0]:
                pair.curvature = 1.0
            elif pair.is_new or changed.shape[0] > count:
                pair.curvature = _masked_curvature(pair, mask)
            else:
                pair.curvature += _signed_curvature(pair, changed, mask)
            pair.is_new = False

    def first_loop(self, pairs: list[Pair], most_lost: float, gradient: Floats, vector: Floats) -> None:
        """It starts from -gradient on the free variables and zero elsewhere."""
        mask = self.mask
        for i in range(mask.shape[0]):
            vector[i] = -gradient[i] * mask[i]
        weight = 0.0
        added = vector
        for k in range(len(pairs) - 1, -1, -1):
            pair = pairs[k]
            pair.inverse_curvature = 1.0 / pair.curvature if abs(pair.curvature - 1) < most_lost else 0.0
            pair.weight = weight = pair.inverse_curvature * self._add_then_dot(vector, -weight, added, pair.move)
            added = pair.change
        self._add_then_dot(vector, -weight, added, added)

    def second_loop(self, pairs: list[Pair], vector: Floats) -> None:
        weight = 0.0
        added = vector
        for k in range(len(pairs)):
            pair = pairs[k]
            weight = pair.weight - pair.inverse_curvature * self._add_then_dot(vector, weight, added, pair.change)
            added = pair.move
        self._add_then_dot(vector, weight, added, added)

    def _add_then_dot(self, vector: Floats, weight: float, added: Floats, other: Floats) -> float:
        """One pair's update and the next pair's inner product, in one pass."""
        mask, members = self.mask, self.members
        total = 0.0
        if self.count == vector.shape[0]:
            for i in range(vector.shape[0]):
                entry = vector[i] + weight * added[i]
                vector[i] = entry
                total += entry * other[i]
        elif members.shape[0] < self.count:
            for i in range(vector.shape[0]):
                entry = vector[i] + weight * (added[i] * mask[i])
                vector[i] = entry
                total += entry * other[i]
        else:
            for k in range(self.count):
                j = members[k]
                entry = vector[j] + weight * added[j]
                vector[j] = entry
                total += entry * other[j]
        return total


def _masked_curvature(pair: Pair, mask: Floats) -> float:
    move, change = pair.move, pair.change
    total = 0.0
    for i in range(mask.shape[0]):
        total += mask[i] * move[i] * change[i]
    return total


def _signed_curvature(pair: Pair, indices: Indices, mask: Floats) -> float:
    """The listed variables' share of sᵀy: added for the free ones, and taken away for the others."""
    move, change = pair.move, pair.change
    total = 0.0
    for k in range(indices.shape[0]):
        j = indices[k]
        total += (2 * mask[j] - 1) * move[j] * change[j]
    return total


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
        seen, gone = change[i] * change[i], move[i] * move[i]
        seen = seen if old_x[i] != new_x[i] else 0.0
        gone = gone if old_x[i] != new_x[i] else 0.0
        kept = max(1.0 - gone * diagonal[i] * inverse, 1e-10)
        diagonal[i] = max(scale * diagonal[i] * kept + seen, 1e-290)
    for i in range(move.shape[0]):  # apart, since one loop over so many arrays does not vectorise
        moved = 1.0 if old_x[i] != new_x[i] else 0.0
        changes[i] += moved * change[i] * change[i]
        moves[i] += moved * move[i] * move[i] * rescaled


def pull_diagonal(diagonal: Floats, moves: Floats, changes: Floats, scatter: float, quiet: float) -> None:
    """Go an eighth of the logarithmic way to √(changes / moves), and all of the way down that is beyond `scatter`.

    An entry is not raised while changes / diagonal is below `quiet`: its moves were cut short, and it harms no step.
    """
    for i in range(diagonal.shape[0]):
        share = changes[i] / diagonal[i]
        ratio = sqrt(share / (moves[i] * diagonal[i]))
        ratio = ratio if ratio > 0 else 1.0
        ratio = ratio if ratio < 1e300 else 1.0
        ratio = min(ratio, scatter if share > quiet else 1.0)
        near = max(ratio, 1 / scatter)
        diagonal[i] *= ratio / near * sqrt(sqrt(sqrt(near)))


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
