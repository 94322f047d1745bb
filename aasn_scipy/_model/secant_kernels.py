"""Loops over steps s and the changes y of the gradient along them."""

from aasn_scipy._core.arrays import Floats, Indices, Mask

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython

if not cython.compiled:
    from math import exp, log, sqrt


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

    def __init__(self, mask: Floats, members: Indices, changed: Indices) -> None:
        """`mask` starts at zero, and is 1 for a free variable. The others are room for lists of variables."""
        self.mask, self.members, self.changed, self.count, self.picks = mask, members, changed, 0, False

    def select(self, free: Mask, few: float, pairs: list[Pair]) -> bool:
        """True if the set is the same as before. Up to a share of `few`, picking its members is quicker than a pass."""
        mask, members, changed = self.mask, self.members, self.changed
        count = changes = 0
        for i in range(mask.shape[0]):
            members[count] = changed[changes] = i
            count += free[i]
            changes += free[i] != mask[i]
            mask[i] = free[i]
        self.count, self.picks = count, count < few * mask.shape[0]
        for k in range(len(pairs)):
            pair = pairs[k]
            if count == mask.shape[0]:
                pair.curvature = 1.0
            elif pair.is_new or changes > count:
                pair.curvature = _masked_curvature(pair, mask)
            else:
                pair.curvature += _signed_curvature(pair, changed[:changes], mask)
            pair.is_new = False
        return changes == 0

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
        elif not self.picks:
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


def softest(pairs: list[Pair], diagonal: Floats) -> float:
    """The least yᵀD⁻¹y, on the variables that moved."""
    least = 1e300
    for k in range(len(pairs)):
        pair = pairs[k]
        move, change = pair.move, pair.change
        total = 0.0
        for i in range(move.shape[0]):
            seen = change[i] * change[i] / diagonal[i]
            total += seen if move[i] != 0 else 0.0
        least = min(least, total)
    return least


def follow_the_moved(diagonal: Floats, before: Floats, moves: Floats, changes: Floats, sample: int) -> None:
    """Give the entries that did not move the others' mean change since `before`, and start new sums."""
    count = seen = 0
    for i in range(diagonal.shape[0]):
        count += moves[i] != 0
    stride, total, taken = 1 + count // sample, 0.0, 0
    for i in range(diagonal.shape[0] if count < diagonal.shape[0] else 0):
        if moves[i] != 0:
            if seen % stride == 0:
                total, taken = total + log(diagonal[i] / before[i]), taken + 1
            seen += 1
    change = exp(total / taken) if taken else 0.0
    for i in range(diagonal.shape[0]):
        diagonal[i] = before[i] = change * before[i] if taken and moves[i] == 0 else diagonal[i]
        moves[i] = changes[i] = 0.0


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


def project(
    x: Floats, step: Floats, lower: Floats, upper: Floats, gradient: Floats, target: Floats, direction: Floats
) -> float:
    """As `Box.land`. Also gives the way there, and returns its slope."""
    slope = 0.0
    for i in range(x.shape[0]):
        landed = min(max(x[i] + step[i], lower[i]), upper[i])
        landed = lower[i] if step[i] <= lower[i] - x[i] else landed
        target[i] = upper[i] if step[i] >= upper[i] - x[i] else landed
    for i in range(x.shape[0]):
        direction[i] = target[i] - x[i]
        slope += gradient[i] * direction[i]
    return slope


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
