"""Solves in several threads at once. Only without the GIL do they truly overlap."""

import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
from latent import fit, simulated
from numpy.testing import assert_array_equal
from scipy.optimize import rosen, rosen_der
from support import solve, solve_problem

from aasn_scipy import least_squares, standard_errors
from benchmarks import problems

JOBS = [
    lambda: solve(rosen, np.full(8, 0.5), [(0, 0.9)], rosen_der),
    lambda: solve(rosen, np.full(300, 1.2), [(0, 2)], rosen_der),
    lambda: solve_problem(problems.obstacle(900)),
    lambda: solve_problem(problems.obstacle(900), linear_solver="scipy"),
    lambda: least_squares(lambda x: np.r_[x**2 - np.arange(200), 3 * np.diff(x)], np.ones(200)),
    lambda: fit(simulated("poisson")),
]


def test_overlapping_solves_give_the_serial_bits():
    barrier = Barrier(4)

    def answers(first):
        results = [JOBS[(first + k) % len(JOBS)]() for k in range(len(JOBS))]
        return np.concatenate([np.r_[each.x, standard_errors(each)] for each in results[-first:] + results[:-first]])

    def together(first):
        barrier.wait()
        return answers(first)

    serial = answers(0)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(together, [0, 0, 1, 2] * 2):
            assert_array_equal(found, serial)


def test_importing_leaves_the_gil_as_it_was():
    is_enabled = getattr(sys, "_is_gil_enabled", lambda: True)()
    assert is_enabled != bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
