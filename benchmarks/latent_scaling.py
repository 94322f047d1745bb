"""Time and memory of `laplace` with all standard errors: python -m benchmarks.latent_scaling [EFFECTS ...]"""

import argparse
import tracemalloc
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.signal import lfilter

from aasn_scipy import laplace, standard_errors
from benchmarks.mixed_models import Mixed, indicators
from benchmarks.timing import environment, seconds


def chain(effects: int) -> Mixed:
    """A count for each state of an autoregression."""
    random = np.random.default_rng(0)
    counts = random.poisson(np.exp(0.5 + lfilter([1], [1, -0.9], 0.3 * random.normal(size=effects))))
    shocks = sp.diags([1.0, -0.9], [0, -1], (effects, effects))
    return Mixed("poisson", 1.0 * counts, np.ones((effects, 1)), [indicators(np.arange(effects))], [shocks.T @ shocks])


def groups(effects: int) -> Mixed:
    """Three counts in each."""
    random = np.random.default_rng(0)
    group, fixed = np.arange(3 * effects) // 3, np.c_[np.ones(3 * effects), random.normal(size=3 * effects)]
    counts = random.poisson(np.exp(fixed @ [0.5, 0.3] + 0.7 * random.normal(size=effects)[group]))
    return Mixed("poisson", 1.0 * counts, fixed, [indicators(group)])


def fit(model: Mixed) -> int:
    """The calls."""
    result = laplace(model.fg, model.start(), model.random, jac=True)
    assert result.success and np.isfinite(standard_errors(result)).all()
    return result.nfev


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", type=int, default=(10**5, 10**6), metavar="EFFECTS")
    sizes = parser.parse_args().sizes
    print(environment())
    for build in (chain, groups):
        for model in map(build, sizes):
            time = seconds(partial(fit, model))
            tracemalloc.start()
            calls, peak = fit(model), tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            print(f"{build.__name__:7}{model.n - model.outer:10,}: {time:5.1f} s, {calls} calls, {peak:.0f} MiB")


if __name__ == "__main__":
    main()
