import os
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# At the end of the path, so that an installed and compiled package is not shadowed by the checkout.
sys.path += [str(Path(__file__).parent), str(Path(__file__).parent.parent)]

from aasn_scipy._linalg import backends  # noqa: E402
from aasn_scipy._qp import iteration_kernels  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.register_profile("deep", settings.get_profile("seeded"), max_examples=1500)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))

BINDINGS = {"sksparse": "ScikitSparseFactor", "cvxopt": "CvxoptFactor"}
AVAILABLE = {
    **{name: find_spec(name) is not None for name in BINDINGS},
    "cholmod": backends.CHOLMOD is not None,
    "compiled": not iteration_kernels.__file__.endswith(".py"),
}


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test is skipped")


def pytest_runtest_setup(item):
    for need, available in AVAILABLE.items():
        if item.get_closest_marker(need) and not available:
            pytest.skip(f"needs {need}")


def pytest_sessionfinish(session):
    skipped = session.config.pluginmanager.get_plugin("terminalreporter").stats.get("skipped")
    if skipped and session.config.getoption("--no-skips"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


EACH_BINDING = [pytest.param(name, marks=getattr(pytest.mark, name)) for name in BINDINGS]


def choose_library(name, monkeypatch):
    if name not in BINDINGS:
        return name
    monkeypatch.setattr(
        backends, "CHOLMOD", getattr(import_module(f"aasn_scipy._linalg.cholmod_{name}"), BINDINGS[name])
    )
    return "cholmod"


@pytest.fixture(params=["auto", "scipy", *EACH_BINDING])
def linear_solver(request, monkeypatch):
    return choose_library(request.param, monkeypatch)


@pytest.fixture(params=["scipy", *EACH_BINDING])
def named_solver(request, monkeypatch):
    return choose_library(request.param, monkeypatch)


@pytest.fixture(params=EACH_BINDING)
def each_binding(request, monkeypatch):
    choose_library(request.param, monkeypatch)
