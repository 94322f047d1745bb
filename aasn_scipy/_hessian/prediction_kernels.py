"""How well the model predicted a step."""

from aasn_scipy._arrays import Floats

try:
    import cython
except ImportError:
    from aasn_scipy import _uncompiled as cython

if not cython.compiled:
    from math import sqrt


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
