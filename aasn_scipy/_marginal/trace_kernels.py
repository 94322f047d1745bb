"""The loop of `trace.py`."""

from aasn_scipy._core.arrays import Floats, Indices


def gather_weights(
    indptr: Indices, indices: Indices, colors: Indices, columns: Indices, steps: Floats, inverse: Floats, out: Floats
) -> None:
    """One colour's w, from just those entries that `recover` reads from its difference."""
    for position in range(columns.shape[0]):
        column = columns[position]
        for k in range(indptr[column], indptr[column + 1]):
            if colors[indices[k]] >= colors[column]:
                out[indices[k]] = (1.0 if indices[k] == column else 2.0) * inverse[k] / steps[column]
