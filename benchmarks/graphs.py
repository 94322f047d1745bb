"""Simulated sparse least-squares fits. `hess` is the Gauss-Newton matrix."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from benchmarks.problems import Vector


class Squares(ABC):
    x0: Vector

    @abstractmethod
    def residuals(self, x: Vector) -> Vector: ...

    @abstractmethod
    def jacobian(self, x: Vector) -> Any: ...

    def fg(self, x: Vector) -> tuple[float, Vector]:
        residuals = self.residuals(x)
        return residuals @ residuals / 2, self.jacobian(x).T @ residuals

    def hess(self, x: Vector) -> Any:
        jacobian = self.jacobian(x)
        return jacobian.T @ jacobian


def _rows(entries: Vector, columns: Vector, n: int) -> Any:
    return sp.csr_array(
        (entries.ravel(), columns.ravel(), np.arange(len(entries) + 1) * entries.shape[1]), (len(entries), n)
    )


class PoseGraph(Squares):
    """A robot wanders a street grid and recognises places. The start is its drifting odometry."""

    WEIGHT = 50  # of every residual

    def __init__(self, poses: int, seed: int = 0) -> None:
        random = np.random.default_rng(seed)
        heading = np.cumsum(random.choice([-1, 0, 1], poses, p=[0.2, 0.6, 0.2])) * np.pi / 2
        place = np.cumsum(np.exp(1j * heading))
        loops = KDTree(np.c_[place.real, place.imag]).query_pairs(0.1, output_type="ndarray")
        self._a, self._b = np.r_[np.c_[: poses - 1, 1:poses], loops].T
        scatter = 0.02 * random.normal(size=(3, len(self._a)))
        self._turn = heading[self._b] - heading[self._a] + scatter[0]
        self._way = (place[self._b] - place[self._a]) * np.exp(-1j * heading[self._a]) + scatter[1] + 1j * scatter[2]
        believed = np.r_[0, np.cumsum(self._turn[: poses - 1])]
        track = np.r_[0, np.cumsum(self._way[: poses - 1] * np.exp(1j * believed[:-1]))]
        self.x0 = np.c_[track.real, track.imag, believed].ravel()

    def edges(self) -> Iterator[tuple[int, int, complex, float]]:
        """Two poses, and the way and the turn that were measured from the first to the second."""
        return zip(self._a.tolist(), self._b.tolist(), self._way.tolist(), self._turn.tolist(), strict=True)

    def residuals(self, x: Vector) -> Vector:
        a, b, place, heading = self._a, self._b, x[::3] + 1j * x[1::3], x[2::3]
        miss = (place[b] - place[a]) * np.exp(-1j * heading[a]) - self._way
        return self.WEIGHT * np.r_[miss.real, miss.imag, heading[b] - heading[a] - self._turn, x[:3]]

    def jacobian(self, x: Vector) -> Any:
        a, b, place, back = self._a, self._b, x[::3] + 1j * x[1::3], np.exp(-1j * x[2::3][self._a])
        slopes = np.c_[-back, -1j * back, -1j * (place[b] - place[a]) * back, back, 1j * back]
        columns, ones = np.c_[3 * a, 3 * a + 1, 3 * a + 2, 3 * b, 3 * b + 1], np.ones(len(a))
        blocks = [_rows(part, columns, len(x)) for part in (slopes.real, slopes.imag)]
        blocks += [_rows(np.c_[-ones, ones], 3 * np.c_[a, b] + 2, len(x)), sp.eye(3, len(x))]
        return self.WEIGHT * sp.vstack(blocks, "csr")


class Bearings(Squares):
    """Landmarks, some far away, seen from ten stations on a line whose compasses are off."""

    def __init__(self, landmarks: int, seed: int = 0) -> None:
        random = np.random.default_rng(seed)
        depth = 4 + np.minimum(random.lognormal(2.5, 1, landmarks), 150)
        truth = depth * (random.uniform(-0.5, 0.5, landmarks) + 1j)
        self._seen = np.repeat(np.arange(landmarks), 4)
        self._station = np.argsort(random.random((landmarks, 10)))[:, :4].ravel()
        errors = 0.01 * random.normal(size=10)[self._station] + 1e-3 * random.normal(size=4 * landmarks)
        self._bearing = np.angle(truth[self._seen] - self._station) + errors
        self.x0 = np.r_[(truth * random.lognormal(0, 0.2, landmarks)).view(float), np.zeros(10)]

    def _rays(self, x: Vector) -> Any:
        return (x[:-10:2] + 1j * x[1:-10:2])[self._seen] - self._station

    def residuals(self, x: Vector) -> Vector:
        return np.r_[1e3 * (np.angle(self._rays(x)) + x[-10:][self._station] - self._bearing), 100 * x[-10:]]

    def jacobian(self, x: Vector) -> Any:
        turn = 1 / self._rays(x)
        entries = np.c_[turn.imag, turn.real, np.ones(len(turn))]
        columns = np.c_[2 * self._seen, 2 * self._seen + 1, len(x) - 10 + self._station]
        return sp.vstack([1e3 * _rows(entries, columns, len(x)), 100 * sp.eye(10, len(x), len(x) - 10)], "csr")


class Decays(Squares):
    """A global fit: every sample decays at its own rate from its own amplitude, above one shared background."""

    def __init__(self, samples: int, seed: int = 0) -> None:
        random = np.random.default_rng(seed)
        self._times, self._seen, self.x0 = np.linspace(0, 4, 8), np.zeros(1), np.r_[np.ones(2 * samples), 0.1]
        exact = self.residuals(np.r_[random.uniform(0.5, 2, 2 * samples), 0.2])
        self._seen = exact + 0.02 * random.normal(size=len(exact))

    def residuals(self, x: Vector) -> Vector:
        return (x[:-1:2, None] * np.exp(-x[1::2, None] * self._times) + x[-1]).ravel() - self._seen

    def jacobian(self, x: Vector) -> Any:
        shape = np.exp(-x[1::2, None] * self._times)
        entries = np.stack([shape, -x[:-1:2, None] * self._times * shape, np.ones_like(shape)], -1).reshape(-1, 3)
        first = np.repeat(np.arange(0, len(x) - 1, 2), len(self._times))
        return _rows(entries, np.c_[first, first + 1, np.full(len(first), len(x) - 1)], len(x))
