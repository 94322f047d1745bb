"""How often `laplace` is right on small mixed models of random design, in any units and from poor starts.

python -m benchmarks.latent_rates [--seeds FIRST END]

The judge is the dense formula: its value at the estimate, a search from there and from the truth, and its Hessian.
"""

import argparse
import warnings
from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize
from scipy.special import expit

from aasn_scipy import covariance, laplace, standard_errors
from benchmarks.mixed_models import SCALES, Mixed, dense_laplace, indicators
from benchmarks.problems import Vector


def _terms(random: np.random.Generator, rows: int) -> tuple[list[Any], list[Any]]:
    design = random.choice(["groups", "nested", "crossed", "slopes", "walk"])
    groups = random.integers(levels := int(random.integers(8, 30)), size=rows)
    terms = [indicators(groups)]
    if design == "nested":
        terms.append(indicators(2 * groups + random.integers(2, size=rows)))
    elif design == "crossed":
        terms.append(indicators(random.integers(levels // 2 + 3, size=rows)))
    elif design == "slopes":
        terms.append(sp.diags(random.normal(size=rows)) @ terms[0])
    structures = [sp.identity(term.shape[1]) for term in terms]
    if design == "walk":
        steps = sp.diags([1.0, -1.0], [0, -1], (terms[0].shape[1],) * 2)
        structures = [10 * steps.T @ steps]
    return terms, structures


def simulate(seed: int) -> tuple[Mixed, Vector, Vector]:
    """A model, a start and the truth. A fifth of the variances are zero."""
    random = np.random.default_rng(seed)
    rows, family = int(random.choice([150, 400])), str(random.choice(["normal", "binomial", "poisson"]))
    terms, structures = _terms(random, rows)
    sds = random.choice([0.0, 0.2, 0.5, 1.0, 1.5], len(terms))
    fixed, slopes = np.c_[np.ones(rows), random.normal(size=(rows, 2))], random.normal(size=3) / 2
    eta = fixed @ slopes
    for term, structure, sd in zip(terms, structures, sds, strict=True):
        root = np.linalg.cholesky(structure.toarray()).T
        eta += term @ np.linalg.solve(root, sd * random.normal(size=term.shape[1]))
    unit = 10 ** random.uniform(-3, 3) if family == "normal" and random.random() < 0.5 else 1.0
    response = {
        "normal": unit * (eta + random.normal(size=rows)),
        "binomial": 1.0 * (random.random(rows) < expit(eta)),
        "poisson": 1.0 * random.poisson(np.exp(eta)),
    }[family]
    if random.random() < 0.3:  # a calendar year, and an income
        fixed = fixed @ (to_raw := np.array([[1, 2000, 3e4], [0, 10, 0], [0, 0, 1e4]]))
        slopes = np.linalg.solve(to_raw, slopes)
    model = Mixed(family, response, fixed, terms, structures, SCALES[random.choice(list(SCALES))])
    truth = model.start(unit)
    truth[:3], truth[3 : 3 + len(sds)] = unit * slopes, model.scale.of_sd(unit * np.maximum(sds, 0.1))
    return model, model.start(random.choice([1.0, 1.0, 0.02, 10.0])), truth


def _lowest_from(model: Mixed, x: Vector, units: Vector) -> float:
    def marginal(moves: Vector) -> float:
        point = np.concatenate((x[: model.outer] + moves @ units, x[model.random]))
        is_inside = (point > model.lower).all() and np.isfinite(model.fg(point)[0])
        return dense_laplace(model.fg, model.hess, point, model.random)[0] if is_inside else 1e10

    return minimize(marginal, np.zeros(len(units)), method="BFGS", options={"maxiter": 15, "eps": 1e-5}).fun


def _curvatures(model: Mixed, x: Vector, axes: Vector) -> Vector:
    def marginal(move: Vector) -> float:
        return dense_laplace(model.fg, model.hess, x + np.pad(move, (0, model.n - model.outer)), model.random)[0]

    def mixed(a: Vector, b: Vector) -> float:
        return (marginal(a + b) - marginal(a - b) - marginal(b - a) + marginal(-a - b)) / 4

    upper = np.array([[mixed(a, b) if i <= j else 0.0 for j, b in enumerate(axes)] for i, a in enumerate(axes)])
    return upper + np.triu(upper, 1).T


def judge(seed: int) -> tuple[str, int]:
    """The verdict, and the calls."""
    model, x0, truth = simulate(seed)
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        try:
            result = laplace(model.fg, x0, model.random, jac=True, bounds=Bounds(model.lower, np.inf))
            errors = standard_errors(result)[: model.outer] if result.success else np.empty(0)
        except ValueError:
            return "refused", 0
        if not result.success:
            return "failed", result.nfev
        is_free = np.isfinite(errors)
        axes = np.zeros((np.count_nonzero(is_free), model.outer))
        axes[:, is_free] = np.linalg.cholesky(covariance(result, np.flatnonzero(is_free))).T
        if abs(dense_laplace(model.fg, model.hess, result.x, model.random)[0] - result.fun) > 1e-4:
            return "wrong value", result.nfev
        if _lowest_from(model, result.x, axes) < result.fun - 1e-4:
            return "false success", result.nfev
        scales = np.eye(model.outer)[model.slopes :] * np.abs(0.1 / model.scale.slope(truth[: model.outer]))
        if _lowest_from(model, truth, np.vstack((axes[: model.slopes], scales))) < result.fun - 1e-3:
            return "other minimum", result.nfev
        if caught:
            return "warned", result.nfev
        in_log_sds = np.abs(axes * model.scale.slope(result.x[: model.outer]))[:, model.slopes :]
        axes *= 0.003 / np.maximum(in_log_sds.max(1), 1)[:, None]
        wanted = np.sqrt(np.diag(axes.T @ np.linalg.inv(_curvatures(model, result.x, axes)) @ axes))
    is_right = np.allclose(errors[is_free], wanted[is_free], rtol=0.01, atol=0)
    return ("right" if is_free.all() else "right, with a zero variance") if is_right else "wrong errors", result.nfev


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 300))
    verdicts = {seed: judge(seed) for seed in range(*parser.parse_args().seeds)}
    for verdict, count in Counter(verdict for verdict, _ in verdicts.values()).most_common():
        seeds = [seed for seed, (own, _) in verdicts.items() if own == verdict and not own.startswith("right")]
        print(f"{verdict:30}{count:5}", *seeds[:12])
    print(f"median calls: {np.median([calls for _, calls in verdicts.values()]):.0f}")


if __name__ == "__main__":
    main()
