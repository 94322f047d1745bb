"""`least_squares` beside GTSAM's Levenberg-Marquardt on simulated planar pose graphs. It needs the `peers` extra.

Both start from the odometry and run to their own ends, the best of three. GTSAM's graph is built off the clock, and our
time includes the NumPy residuals and Jacobian. Its error on an edge is the logarithm of ours, so the minima differ
slightly.
"""

import argparse
from collections.abc import Callable
from typing import Any

import gtsam
import numpy as np

from aasn_scipy import least_squares
from benchmarks.graphs import PoseGraph
from benchmarks.problems import Vector
from benchmarks.timing import environment, fastest


def by_gtsam(problem: PoseGraph) -> Callable[[], tuple[Any, int]]:
    graph, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    noise = gtsam.noiseModel.Isotropic.Sigma(3, 1 / problem.WEIGHT)
    graph.add(gtsam.PriorFactorPose2(0, gtsam.Pose2(), noise))
    for first, second, way, turn in problem.edges():
        graph.add(gtsam.BetweenFactorPose2(first, second, gtsam.Pose2(way.real, way.imag, turn), noise))
    for key, pose in enumerate(problem.x0.reshape(-1, 3)):
        start.insert(key, gtsam.Pose2(*pose))
    settings = gtsam.LevenbergMarquardtParams()
    settings.setRelativeErrorTol(1e-8)
    settings.setMaxIterations(1000)

    def run() -> tuple[Any, int]:
        solver = gtsam.LevenbergMarquardtOptimizer(graph, start, settings)
        return solver.optimize(), solver.iterations()

    return run


def as_parameters(values: Any) -> Vector:
    """GTSAM wraps its headings."""
    poses = gtsam.utilities.extractPose2(values)
    return np.c_[poses[:, :2], np.unwrap(poses[:, 2])].ravel()


def race(poses: int, seed: int) -> None:
    problem, ours, theirs = PoseGraph(poses, seed), [], []
    peer = by_gtsam(problem)
    times = fastest(
        lambda: ours.append(least_squares(problem.residuals, problem.x0, problem.jacobian)),
        lambda: theirs.append(peer()),
        repeats=3,
    )
    values, iterations = theirs[0]
    print(
        f"{poses:,} poses, seed {seed}: aasn {times[0]:.2f} s, {ours[0].njev} Jacobians, cost {ours[0].cost:.3f}, "
        f"status {ours[0].status}; GTSAM {times[1]:.2f} s, {iterations} iterations, "
        f"cost {problem.fg(as_parameters(values))[0]:.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--poses", nargs="+", type=int, default=[3000, 10_000, 30_000])
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    print(environment())
    for poses in args.poses:
        for seed in range(args.seeds):
            race(poses, seed)


if __name__ == "__main__":
    main()
