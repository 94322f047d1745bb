import os
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# At the end of the path, so that an installed and compiled package is not shadowed by the checkout.
sys.path += [str(Path(__file__).parent), str(Path(__file__).parent.parent)]

from aasn_scipy._qp import iteration_kernels  # noqa: E402

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.register_profile("deep", settings.get_profile("seeded"), max_examples=1500)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))

AVAILABLE = {"cholmod": find_spec("sksparse") is not None, "compiled": not iteration_kernels.__file__.endswith(".py")}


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


@pytest.fixture(params=["auto", "scipy", pytest.param("cholmod", marks=pytest.mark.cholmod)])
def linear_solver(request):
    return request.param
