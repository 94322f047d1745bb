"""Loops over a symmetric CSR structure (`indptr`, `indices`) that the caller has validated."""

from aasn_scipy._core.arrays import Floats, Indices, Mask

try:
    import cython
except ImportError:
    from aasn_scipy._core import uncompiled as cython

if not cython.compiled:
    from math import sqrt


def dot(a: Floats, b: Floats) -> float:
    """An inner product that, unlike the BLAS's, wakes no threads and does not depend on their number."""
    total = 0.0
    for i in range(a.shape[0]):
        total += a[i] * b[i]
    return total


def multiply(indptr: Indices, indices: Indices, values: Floats, vector: Floats, out: Floats) -> None:
    with cython.nogil:
        for i in range(out.shape[0]):
            total = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                total += values[k] * vector[indices[k]]
            out[i] = total


def multiply_magnitudes(indptr: Indices, indices: Indices, values: Floats, vector: Floats, out: Floats) -> None:
    """out = |H| |vector|."""
    for i in range(out.shape[0]):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            total += abs(values[k] * vector[indices[k]])
        out[i] = total


def number_diagonals(indptr: Indices, indices: Indices, diagonal: Indices, most: int, slots: Indices) -> bool:
    """slots[j - i] numbers the upper diagonals in use, and starts at -1. False if they are more than `most`."""
    count = 0
    for i in range(diagonal.shape[0]):
        for k in range(diagonal[i], indptr[i + 1]):
            if slots[indices[k] - i] < 0:
                if count == most:
                    return False
                slots[indices[k] - i] = count
                count += 1
    return True


def fill_diagonals(
    indptr: Indices, indices: Indices, diagonal: Indices, values: Floats, slots: Indices, out: Floats
) -> None:
    for i in range(diagonal.shape[0]):
        for k in range(diagonal[i], indptr[i + 1]):
            out[slots[indices[k] - i], i] = values[k]


def add_at(positions: Indices, extra: Floats, values: Floats) -> None:
    for i in range(positions.shape[0]):
        values[positions[i]] += extra[i]


def stiffness(
    indptr: Indices, indices: Indices, diagonal: Indices, values: Floats, size: Floats, inverse: Floats, out: Floats
) -> None:
    """out[i] = max(|H_ii|, H_ij² / R_j), where R_j = (|H| size)_j / size_j is at least |H_jj|."""
    for i in range(out.shape[0]):
        total = 1e-300 * size[i]
        for k in range(indptr[i], indptr[i + 1]):
            total += abs(values[k]) * size[indices[k]]
        inverse[i] = sqrt(size[i] / total)  # roots first, since H_ij² may overflow
    for i in range(out.shape[0]):
        largest = abs(values[diagonal[i]])
        for k in range(indptr[i], indptr[i + 1]):
            scaled = values[k] * inverse[indices[k]]
            largest = max(largest, scaled * scaled)
        out[i] = largest


def find_mirrors(indptr: Indices, indices: Indices, cursor: Indices, mirror: Indices, diagonal: Indices) -> bool:
    """Locate each entry's transpose and each diagonal entry; false unless sorted, symmetric and with a diagonal.

    `cursor` starts as a copy of `indptr`.
    """
    for i in range(diagonal.shape[0]):
        diagonal[i] = -1
        for k in range(indptr[i], indptr[i + 1]):
            j = indices[k]
            if k > indptr[i] and indices[k - 1] >= j:
                return False
            if cursor[j] == indptr[j + 1] or indices[cursor[j]] != i:
                return False
            mirror[k] = cursor[j]
            cursor[j] += 1
            if j == i:
                diagonal[i] = k
        if diagonal[i] < 0:
            return False
    return True


def add_rows(
    indptr: Indices,
    indices: Indices,
    values: Floats,
    given_indptr: Indices,
    given_indices: Indices,
    given_values: Floats,
    position: Indices,
) -> bool:
    """Add a matrix in any entry order, duplicates allowed; false if one of its entries has no place.

    `position` starts at -1.
    """
    for i in range(position.shape[0]):
        for k in range(indptr[i], indptr[i + 1]):
            position[indices[k]] = k
        for k in range(given_indptr[i], given_indptr[i + 1]):
            place = position[given_indices[k]]
            if place < indptr[i]:
                return False
            values[place] += given_values[k]
    return True


def symmetrise(mirror: Indices, values: Floats) -> None:
    """Average the two triangles, or copy one over the other if that is empty."""
    above = False
    below = False
    for k in range(values.shape[0]):
        above |= (mirror[k] > k) & (values[k] != 0)
        below |= (mirror[k] < k) & (values[k] != 0)
    weight = 0.5 if above and below else 1.0
    for k in range(values.shape[0]):
        if mirror[k] > k:
            values[k] = weight * values[k] + weight * values[mirror[k]]
            values[mirror[k]] = values[k]


def gather_symmetric(source: Indices, mirrored: Indices, given: Floats, out: Floats) -> float:
    """The mean of the given entries at `source` and `mirrored`, where -1 stands for zero.

    Returns how many entries off the diagonal are non-zero on both sides.
    """
    overlap = 0.0
    for k in range(out.shape[0]):
        entry = given[source[k]] if source[k] >= 0 else 0.0
        other = given[mirrored[k]] if mirrored[k] >= 0 else 0.0
        out[k] = 0.5 * entry + 0.5 * other
        overlap += 1.0 if source[k] != mirrored[k] and entry != 0 and other != 0 else 0.0
    return overlap


def select_block(
    indptr: Indices,
    indices: Indices,
    members: Indices,
    place: Indices,
    block_indptr: Indices,
    block_indices: Indices,
    source: Indices,
) -> int:
    """The structure of the block on `members`, and each entry's origin. `place` is -1 outside the block."""
    count = 0
    for row in range(members.shape[0]):
        i = members[row]
        block_indptr[row] = count
        for k in range(indptr[i], indptr[i + 1]):
            block_indices[count] = place[indices[k]]
            source[count] = k
            count += place[indices[k]] >= 0
    block_indptr[members.shape[0]] = count
    return count


def add_neighbours(indptr: Indices, indices: Indices, chosen: Mask, out: Mask) -> None:
    for i in range(chosen.shape[0]):
        if chosen[i]:
            for k in range(indptr[i], indptr[i + 1]):
                out[indices[k]] = True


def scale_block(
    indptr: Indices, indices: Indices, source: Indices, values: Floats, scale: Floats, out: Floats, row_sums: Floats
) -> None:
    """out = S values[source] S, and the sums of its rows' magnitudes."""
    for i in range(scale.shape[0]):
        total = 0.0
        for k in range(indptr[i], indptr[i + 1]):
            out[k] = scale[i] * values[source[k]] * scale[indices[k]]
            total += abs(out[k])
        row_sums[i] = total
