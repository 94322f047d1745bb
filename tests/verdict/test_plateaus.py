import pytest

from benchmarks.plateaus import succeeds_on_a_plateau


@pytest.mark.compiled
def test_small_fits_leave_it():
    assert not [seed for seed in range(30, 60) if succeeds_on_a_plateau(10, seed)]


@pytest.mark.slow
@pytest.mark.xfail(
    strict=True,
    reason="Without a matrix, the latest steps do not always show that midpoint and steepness act alike. About 7% of "
    "these fits then succeed on the plateau, as 66% of L-BFGS-B's do.",
)
def test_large_fits_leave_it():
    assert not any(succeeds_on_a_plateau(300, seed) for seed in range(200))
