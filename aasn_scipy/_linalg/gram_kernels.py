"""The entries of JᵀW J on a known structure."""

from aasn_scipy._core.arrays import Floats, Indices


def gram(
    row_starts: Indices,
    columns: Indices,
    entries: Floats,
    weights: Floats,
    column_starts: Indices,
    rows: Indices,
    places: Indices,
    indptr: Indices,
    indices: Indices,
    diagonal: Indices,
    mirror: Indices,
    sums: Floats,
    out: Floats,
) -> None:
    """J comes by sorted rows, and by columns as `rows` and `places` in `entries`. `sums` starts and ends at zero."""
    for i in range(sums.shape[0]):
        for k in range(column_starts[i], column_starts[i + 1]):
            factor = weights[rows[k]] * entries[places[k]]
            for place in range(places[k], row_starts[rows[k] + 1]):  # the upper triangle
                sums[columns[place]] += factor * entries[place]
        for k in range(diagonal[i], indptr[i + 1]):
            out[k] = out[mirror[k]] = sums[indices[k]]
            sums[indices[k]] = 0.0
