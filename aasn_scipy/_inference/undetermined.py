"""The parameters that the data determine, where the Hessian is singular.

Holding one parameter of each flat direction leaves a regular block. Its inverse is a generalised inverse of the whole,
and all of those agree on the parameters that no flat direction moves.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from aasn_scipy._core.arrays import Mask
from aasn_scipy._inference.free_block import Block, NotDefinite, inverted
from aasn_scipy._inference.snapshot import Snapshot
from aasn_scipy._linalg.backends import Backend

_MOVED = 1e-4  # of a flat direction's largest scaled entry; smaller ones are the estimate's own error


class Regular(NamedTuple):
    """A block that can be inverted, the parameters that it speaks for, and the relative error of their variances."""

    block: Block | None
    known: Mask
    spread: float


def determined_block(snapshot: Snapshot, free: Mask, backend: Backend) -> tuple[Block | None, Mask]:
    """A regular block, if any is left, and the free parameters that are determined."""
    determined, kept, graph = free.copy(), free.copy(), snapshot.matrix.to_scipy()
    graph.eliminate_zeros()
    while kept.any():
        try:
            return inverted(snapshot, kept, backend), determined
        except NotDefinite as error:
            if not error.is_singular:
                raise
            shares, members = np.abs(error.direction), np.flatnonzero(kept)
        order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares >= _MOVED * shares.max())]
        moved = members[order]
        determined[moved] = False
        # Groups that share no entry are flat apart from each other, so one of each can be held at once.
        kept[moved[np.unique(connected_components(graph[moved][:, moved])[1], return_index=True)[1]]] = False
    return None, determined
