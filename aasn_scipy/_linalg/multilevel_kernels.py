"""Aggregation of strongly coupled variables, and the matrix of the groups."""

import numpy as np

from aasn_scipy._core.arrays import Floats, Indices, Mask


def aggregate(
    indptr: Indices, indices: Indices, values: Floats, chosen: Mask, strength: float, dominance: float, group: Indices
) -> int:
    """Group the `chosen` variables that prefer to move together, and return the number of groups.

    A coupling is strong if it is negative and has `strength` times its row's strongest. A variable whose diagonal
    exceeds `dominance` times its negative couplings needs no help, and keeps the group -1.
    """
    n = group.shape[0]
    threshold = np.zeros(n)  # negative for the variables to be grouped
    for i in range(n):
        group[i] = -1
        if chosen[i]:
            diagonal = 0.0
            pull = 0.0
            strongest = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                if indices[k] == i:
                    diagonal = values[k]
                elif chosen[indices[k]] and values[k] < 0:
                    pull -= values[k]
                    strongest = min(strongest, values[k])
            if 0 < diagonal < dominance * pull:
                threshold[i] = strength * strongest
    count = 0
    for i in range(n):  # a variable whose strong neighbours are all ungrouped founds a group with them
        founds = threshold[i] < 0 and group[i] < 0
        k = indptr[i]
        while founds and k < indptr[i + 1]:
            founds = values[k] > threshold[i] or group[indices[k]] < 0
            k += 1
        if founds:
            group[i] = count
            for k in range(indptr[i], indptr[i + 1]):
                if values[k] <= threshold[i] and threshold[indices[k]] < 0:
                    group[indices[k]] = count
            count += 1
    for i in range(n):  # the others join a founded group, marked as -2 - g so that nobody joins through them
        if threshold[i] < 0 and group[i] == -1:
            strongest = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                if values[k] < strongest and group[indices[k]] >= 0:
                    strongest = values[k]
                    group[i] = -2 - group[indices[k]]
    for i in range(n):
        if group[i] < -1:
            group[i] = -2 - group[i]
    return count


def coarsen(
    indptr: Indices,
    indices: Indices,
    values: Floats,
    group: Indices,
    coarse_indptr: Indices,
    coarse_indices: Indices,
    coarse_values: Floats,
    diagonal: Floats,
) -> int:
    """Sum the entries between each two groups, into unsorted rows, and return their number."""
    first = np.full(diagonal.shape[0], -1, np.int32)  # with `following`, a list of each group's members
    following = np.empty(group.shape[0], np.int32)
    for i in range(group.shape[0] - 1, -1, -1):
        if group[i] >= 0:
            following[i] = first[group[i]]
            first[group[i]] = i
    position = np.full(diagonal.shape[0], -1, np.int32)
    count = coarse_indptr[0] = 0
    for row in range(diagonal.shape[0]):
        i = first[row]
        while i >= 0:
            for k in range(indptr[i], indptr[i + 1]):
                column = group[indices[k]]
                if column < 0:
                    continue
                if position[column] < coarse_indptr[row]:
                    position[column], coarse_indices[count], coarse_values[count] = count, column, 0.0
                    count += 1
                coarse_values[position[column]] += values[k]
            i = following[i]
        coarse_indptr[row + 1] = count
        diagonal[row] = coarse_values[position[row]]
    return count
