"""The master LP of column generation, by the revised simplex method.

It mixes columns so that the weights sum to 1 and consumption stays within the budget. A column is
a row of `columns`: its consumption as a share of each budget, its entry in the row that sums the
weights, its reward with the bonus, and its configuration. The first d are the slacks. Every
tolerance is relative, so the path of pivots is the same in any units.
"""

from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import inlined
from policies.saddle.linear import factor, substitute, substitute_transposed

_IMPROVES = 2e-14  # a reduced cost counts from this share of the terms that make it
_PIVOT = 1e-10  # the smallest pivot, as a share of the largest
_TIED = 1e-12  # ratios this close count as tied, so that rounding doesn't pick the pivot


class Master(NamedTuple):
    columns: Floats  # (capacity, d + 3)
    basis: Integers  # (d + 1,) rows of `columns`
    lu: Floats  # (d + 1, d + 1) factors of the basis
    swaps: Integers  # (d + 1,)
    weights: Floats  # (d + 1,) of the basic columns
    duals: Floats  # (d + 1,) price times budget, then the envelope's height
    direction: Floats  # (d + 1,) scratch
    filled: Integers  # (2,) columns in use, and the next to overwrite


@inlined
def _refactor(master: Master) -> None:
    columns, basis, lu, swaps, weights, duals, _, _ = master
    rows = len(basis)
    for i in range(rows):
        for j in range(rows):
            lu[j, i] = columns[basis[i], j]
        weights[i] = 1.0
        duals[i] = columns[basis[i], rows]
    factor(lu, swaps)
    substitute(lu, swaps, weights)
    substitute_transposed(lu, swaps, duals)
    for i in range(rows):
        if basis[i] < rows - 1:
            duals[basis[i]] = 0.0  # a resource with slack is exactly free


@inlined
def new_master(bonus: Floats, resources: int) -> Master:
    """The master that rejects everything, under the configuration with the largest bonus."""
    rows = resources + 1
    best = 0
    for k in range(len(bonus)):
        if bonus[k] > bonus[best]:
            best = k
    columns = np.zeros((6 * rows + 2 * len(bonus), rows + 2))
    basis = np.empty(rows, np.int64)
    filled = np.empty(2, np.int64)
    for i in range(rows):
        columns[i, i] = 1.0
        basis[i] = i
    columns[resources, rows] = bonus[best]
    columns[resources, rows + 1] = best
    filled[0] = filled[1] = rows
    lu = np.empty((rows, rows))
    swaps = np.empty(rows, np.int64)
    vectors = np.empty(rows), np.empty(rows), np.empty(rows)
    master = Master(columns, basis, lu, swaps, vectors[0], vectors[1], vectors[2], filled)
    _refactor(master)
    return master


@inlined
def _is_basic(basis: Integers, column: int) -> bool:
    found = False
    for i in range(len(basis)):
        found |= basis[i] == column
    return found


@inlined
def add_columns(master: Master, means: Floats, budget: Floats, bonus: Floats) -> None:
    """Offer each configuration's column, keeping those that would improve the master."""
    columns, basis, _, _, _, duals, _, filled = master
    rows = len(basis)
    for k in range(len(bonus)):
        slot = filled[1]
        while slot == len(columns) or _is_basic(basis, slot):
            slot = rows if slot == len(columns) else slot + 1
        gain = means[k, 0] + bonus[k] - duals[rows - 1]
        for j in range(rows - 1):
            gain -= duals[j] * means[k, j + 1] / budget[j]
        if gain > 0.0:
            for j in range(rows - 1):
                columns[slot, j] = means[k, j + 1] / budget[j]
            columns[slot, rows - 1] = 1.0
            columns[slot, rows] = means[k, 0] + bonus[k]
            columns[slot, rows + 1] = k
            filled[0] = max(filled[0], slot + 1)
            filled[1] = slot + 1


@inlined
def _entering(columns: Floats, filled: int, basis: Integers, duals: Floats) -> int:
    rows = len(basis)
    best = 0.0
    entering = -1
    value = 0.0
    for j in range(rows):
        value += abs(duals[j])
    for column in range(filled):
        gain, terms = columns[column, rows], value
        for j in range(rows):
            term = duals[j] * columns[column, j]
            gain -= term
            terms += abs(term)
        noise = _IMPROVES * terms
        if gain > best + noise and not _is_basic(basis, column):
            best, entering = gain, column
    return entering


@inlined
def _leaving(weights: Floats, direction: Floats) -> int:
    largest = 0.0
    step = np.inf
    leaving = -1
    for i in range(len(weights)):
        largest = max(largest, direction[i])
    for i in range(len(weights)):
        if direction[i] > _PIVOT * largest:
            ratio = max(weights[i], 0.0) / direction[i]
            if ratio < step * (1.0 - _TIED):
                step, leaving = ratio, i
    return leaving


@inlined
def optimise(master: Master) -> int:
    """Pivot until no column improves, and return how many pivots that took."""
    columns, basis, lu, swaps, weights, duals, direction, filled = master
    limit = 10 * len(basis) + 20
    for pivots in range(limit):
        entering = _entering(columns, filled[0], basis, duals)
        if entering < 0:
            return pivots
        for j in range(len(basis)):
            direction[j] = columns[entering, j]
        substitute(lu, swaps, direction)
        leaving = _leaving(weights, direction)
        if leaving < 0:
            return pivots
        basis[leaving] = entering
        _refactor(master)
    return limit


@inlined
def earned(master: Master, bonus: Floats, mixture: Floats) -> float:
    """Fill `mixture` and return a value that it surely earns, whatever rounding did to the LP."""
    columns, basis, _, _, weights, _, _, _ = master
    rows = len(basis)
    total = 0.0
    reward = 0.0
    bonuses = 0.0
    overspent = 1.0
    for k in range(len(bonus)):
        mixture[k] = 0.0
    for i in range(rows):
        if basis[i] >= rows - 1 and weights[i] > 0.0:
            k = int(columns[basis[i], rows + 1])
            mixture[k] += weights[i]
            total += weights[i]
            reward += weights[i] * (columns[basis[i], rows] - bonus[k])
            bonuses += weights[i] * bonus[k]
    for j in range(rows - 1):
        use = 0.0
        for i in range(rows):
            if basis[i] >= rows - 1 and weights[i] > 0.0:
                use += weights[i] * columns[basis[i], j]
        overspent = max(overspent, use / total)
    for k in range(len(bonus)):
        mixture[k] /= total
    return (reward / overspent + bonuses) / total
