"""How well the model predicted a step."""

from aasn_scipy._arrays import Floats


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
        weight = 1.0 / stiffness[i]
        weight = weight if abs(unheld[i]) + abs(new_x[i] - old_x[i]) > 0 else 0.0
        change = new_gradient[i] - old_gradient[i]
        guess = length * product[i]
        missed += weight * (change - guess) * (change - guess)
        predicted += weight * guess * guess
        seen += weight * change * change
    return (missed / max(predicted, seen)) ** 0.5 if missed > 0 else 0.0
