"""The model ½ ‖A d + b‖² of a small fit. A is never squared, which would lose half of its digits."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtrs

from aasn_scipy._core.arrays import Floats, Mask

_NEAR_THE_RADIUS = 1.1
_MOST_DAMPINGS = 30


def triangular(rows: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """A square triangle A and a vector b with the same model, up to a constant."""
    n = rows.shape[1]
    found, whole = np.linalg.qr(np.column_stack((rows, offsets)), mode="r")[:n], np.zeros((n, n + 1))
    whole[: len(found)] = found
    return whole[:, :n], whole[:, n]


@dataclass(frozen=True)
class LinearModel:
    """On the `free` variables, each in units of its size."""

    free: Mask
    size: Floats
    root: Floats
    offsets: Floats

    @classmethod
    def of(cls, root: Floats, offsets: Floats, free: Mask, size: Floats, error: float) -> "LinearModel":
        """A direction that is lost in the columns' relative `error` is made stiff and level.

        Steps would otherwise drift along it, and often onto a bound that hides the fault.
        """
        norms = np.linalg.norm(root, axis=0)
        free = free & (norms > 0) & (norms < np.inf)
        left, singular, right = np.linalg.svd(root[:, free] / norms[free], full_matrices=False)
        is_known = singular > error
        rows = np.where(is_known, singular, 1.0)[:, None] * right * (norms * size)[free]
        return cls(free, size[free], rows, offsets @ left * is_known)

    def damped(self, damping: float, shift: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The triangle and the offsets of the model plus ½ ‖damping (d + shift)‖²."""
        n = len(self.size)
        rows = np.vstack((self.root, damping * np.eye(n)))
        return triangular(rows, np.concatenate((self.offsets, damping * (shift + np.zeros(n)))))

    def within(self, radius: float) -> tuple[float, Floats, Floats]:
        """The damping that keeps the step to about this length, and what `damped` gives for it.

        This is Newton's method on the step's inverse length, as in Moré (Lecture Notes in Math. 630, 1978).
        """
        damping = 0.0
        triangle, offsets = self.damped(damping)
        for _ in range(_MOST_DAMPINGS):
            step = solved(triangle, offsets)
            if not (length := np.linalg.norm(step)) > _NEAR_THE_RADIUS * radius:
                break
            slope = np.linalg.norm(dtrtrs(triangle, step / length, trans=1)[0])
            if not 0 < (more := np.sqrt(length / radius - 1) / slope) < np.inf:
                more = np.sqrt(np.linalg.norm(self.offsets @ self.root) / radius)  # certainly enough
            triangle, offsets = self.damped(damping := float(np.hypot(damping, more)))
        return damping, triangle, offsets

    def gain(self, step: Floats) -> float:
        image = self.root @ step
        return -float(image @ (self.offsets + image / 2))


def solved(triangle: Floats, offsets: Floats) -> Floats:
    return np.asarray(-dtrtrs(triangle, offsets)[0]) if offsets.size else offsets
