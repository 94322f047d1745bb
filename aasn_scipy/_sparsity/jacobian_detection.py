"""The Jacobian's pattern from the residuals alone, by group testing."""

import math
from typing import Any

import numpy as np

from aasn_scipy._calls.calls import Calls
from aasn_scipy._core.arrays import Floats
from aasn_scipy._core.box import Box
from aasn_scipy._sparsity.group_testing import GroupTests, Undetectable


def detect_jacobian(calls: Calls, box: Box, x: Floats, size: Floats, m: int, stay_close: bool) -> Any:
    """A boolean CSR array. `calls` gives the residuals in the place of a gradient."""
    members, rows = np.flatnonzero(~box.fixed).astype(np.int32), np.arange(m, dtype=np.int32)
    tests = GroupTests(calls, box, x, size, np.ones(m, bool), "Jacobian", stay_close=stay_close)
    counts = [len(affected) for affected in tests.affected(tests.sample(members), rows)]
    tests.require_repeatable()
    row_length = max(2, math.ceil(np.median(counts) * len(members) / m))
    while rows.size:
        if 10 * row_length > len(members):  # a row needs a colour for each of its entries
            raise Undetectable(f"The Jacobian has dense rows: some have over {row_length // 4:,} entries.")
        for _ in tests.search(members, rows, row_length):
            pass
        rows, row_length = tests.deferred, 4 * row_length
    return tests.found()
