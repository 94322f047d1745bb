"""What rise a difference should aim at: clear of the noise, and yet a small share of f's magnitude F.

Where F is zero nothing says what is too large, and 1 stands in.
"""

import numpy as np

from aasn_scipy._core.arrays import EPSILON, Floats
from aasn_scipy._precision.precision import CLEAR, NEARBY, Precision
from aasn_scipy._precision.ruler import Window


def for_values(precision: Precision) -> Window:
    """Central differences balance the noise against the third derivative."""
    error, magnitude = precision.value_error(precision.value), precision.magnitude
    balanced = error * min(max(np.cbrt(magnitude / error), CLEAR / 3), 20 * CLEAR)
    target = max(balanced, _within_shape(precision, 100 * EPSILON * magnitude, EPSILON))
    high = min(target / NEARBY, max(10 * target, magnitude / CLEAR)) if magnitude else 1.0
    return Window(target / 10, target, high, slight=max(magnitude, abs(precision.value)) / 100)


def for_gradients(precision: Precision) -> Window:
    epsilon, magnitude = precision.gradient_epsilon, precision.magnitude
    target = _within_shape(precision, magnitude * min(CLEAR * epsilon, max(1 / CLEAR, epsilon)), epsilon)
    high = min(CLEAR * target, max(10 * target, magnitude / CLEAR)) if magnitude else 1.0
    return Window(target * NEARBY, target, high, slight=0.0)


def for_residuals(precision: Precision, epsilon: float, order: int, terms: Floats | float) -> Window:
    """`terms` is the sum of squares of what is rounded, to a precision `epsilon`, in each variable's rows."""
    magnitude = max(precision.magnitude, precision.value)
    low = min((CLEAR * epsilon) ** 2, epsilon / 100) * terms
    target = np.maximum(epsilon ** (2 / order) * magnitude, 100 * np.minimum(low, (100 * epsilon) ** 2 * terms))
    return Window(np.minimum(low, target / 100), target, np.maximum(CLEAR * target, NEARBY**2 * magnitude), slight=0.0)


def _within_shape(precision: Precision, rise: float, epsilon: float) -> float:
    """Where f tends to zero its shape is finer than F says, and the rounding of x is the only limit."""
    return min(rise, max(abs(precision.value) / CLEAR, (10 * CLEAR * epsilon) ** 2 * precision.magnitude))
