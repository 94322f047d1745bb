"""Names for the array types that pass between modules, all contiguous, and facts about them."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int32]
Mask = NDArray[np.bool_]

BATCH_ENTRIES = 2**23  # 64 MiB: the most that a batch of vectors takes
EPSILON = float(np.finfo(np.float64).eps)
SINGLE_EPSILON = float(np.finfo(np.float32).eps)
