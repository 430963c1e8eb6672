"""The master LP of column generation, by the revised simplex method.

It mixes columns so that the weights sum to 1 and consumption stays within the budget. A column is
a row of `columns`: its consumption as a share of each budget, its entry in the row that sums the
weights, its reward with the bonus, and that bonus. The first d are the slacks. A column chooses a
cell in every class, so the master has d + 1 rows however many classes there are. Every tolerance is
relative, so the path of pivots is the same in any units.
"""

from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import called, inlined
from policies.helpers.hints import short_loops
from policies.saddle.linear import factor, substitute, substitute_transposed
from policies.saddle.passes import best_cell

_IMPROVES = 2e-14  # a reduced cost counts from this share of the terms that make it
_PIVOT = 1e-10  # the smallest pivot, as a share of the largest
_TIED = 1e-12  # ratios this close count as tied, so that rounding doesn't pick the pivot
_KEPT = 24  # with classes, columns for each row. With far fewer, many resources converge slowly.


class Master(NamedTuple):
    columns: Floats  # (capacity, d + 3)
    basis: Integers  # (d + 1,) rows of `columns`
    lu: Floats  # (d + 1, d + 1) factors of the basis
    swaps: Integers  # (d + 1,)
    weights: Floats  # (d + 1,) of the basic columns
    duals: Floats  # (d + 1,) price times budget, then the envelope's height
    direction: Floats  # (d + 1,) scratch
    filled: Integers  # (2,) columns in use, and the next to overwrite
    choices: Integers  # (capacity, C) each column's cells
    shares: Floats  # (C,) of the classes


@inlined
def _refactor(master: Master) -> None:
    short_loops()
    columns, basis, lu, swaps, weights, duals, _, _, _, _ = master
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


@called
def new_master(lead: Floats, shares: Floats, resources: int) -> Master:
    """The master that rejects everything, under each class's first cell with a `lead` of 0."""
    short_loops()
    rows = resources + 1
    configurations = len(lead) // len(shares)
    capacity = 6 * rows + 2 * configurations if len(shares) == 1 else _KEPT * rows
    columns = np.zeros((capacity, rows + 2))
    choices = np.empty((capacity, len(shares)), np.int64)
    basis = np.empty(rows, np.int64)
    filled = np.empty(2, np.int64)
    for i in range(rows):
        columns[i, i] = 1.0
        basis[i] = i
    for c in range(len(shares)):
        best = c * configurations
        for cell in range(best, best + configurations):
            if lead[cell] > lead[best]:
                best = cell
        choices[resources, c] = best
    filled[0] = filled[1] = rows
    lu = np.empty((rows, rows))
    swaps = np.empty(rows, np.int64)
    weights, duals, direction = np.empty(rows), np.empty(rows), np.empty(rows)
    master = Master(columns, basis, lu, swaps, weights, duals, direction, filled, choices, shares)
    _refactor(master)
    return master


@inlined
def _is_basic(basis: Integers, column: int) -> bool:
    short_loops()
    found = False
    for i in range(len(basis)):
        found |= basis[i] == column
    return found


@inlined
def _offer(master: Master, cells: Integers, means: Floats, budget: Floats, bonus: Floats) -> None:
    """Keep the column that chooses `cells` (C,), if it would improve the master."""
    short_loops()
    columns, basis, _, _, _, duals, mean, filled, choices, shares = master
    rows = len(basis)
    extra = 0.0
    for j in range(rows):
        mean[j] = 0.0
    for c in range(len(cells)):
        extra += shares[c] * bonus[cells[c]]
        for j in range(rows):
            mean[j] += shares[c] * means[cells[c], j]
    gain = mean[0] + extra - duals[rows - 1]
    for j in range(rows - 1):
        gain -= duals[j] * mean[j + 1] / budget[j]
    if not gain > 0.0:
        return
    slot = filled[1]
    while slot == len(columns) or _is_basic(basis, slot):
        slot = rows if slot == len(columns) else slot + 1
    for j in range(rows - 1):
        columns[slot, j] = mean[j + 1] / budget[j]
    columns[slot, rows - 1] = 1.0
    columns[slot, rows] = mean[0] + extra
    columns[slot, rows + 1] = extra
    for c in range(len(cells)):
        choices[slot, c] = cells[c]
    filled[0] = max(filled[0], slot + 1)
    filled[1] = slot + 1


@inlined
def add_columns(
    master: Master, means: Floats, price: Floats, budget: Floats, bonus: Floats
) -> None:
    """Offer every configuration's column, or with classes only the best one at `price`."""
    short_loops()
    classes = len(master.shares)
    configurations = len(bonus) // classes
    cells = master.choices[0]  # scratch space, as the first column is a slack
    for k in range(configurations if classes == 1 else 1):
        cells[0] = k
        for c in range(classes if classes > 1 else 0):
            first = c * configurations
            cells[c] = best_cell(means, first, first + configurations, price, budget, bonus)[0]
        _offer(master, cells, means, budget, bonus)


@inlined
def _entering(columns: Floats, filled: int, basis: Integers, duals: Floats) -> int:
    short_loops()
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
    short_loops()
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
    short_loops()
    columns, basis, lu, swaps, weights, duals, direction, filled, _, _ = master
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
def earned(master: Master, mixture: Floats) -> float:
    """Fill `mixture` and return a value that it surely earns, whatever rounding did to the LP."""
    short_loops()
    columns, basis, _, _, weights, _, _, _, choices, _ = master
    rows = len(basis)
    total = 0.0
    reward = 0.0
    bonuses = 0.0
    overspent = 1.0
    for cell in range(len(mixture)):
        mixture[cell] = 0.0
    for i in range(rows):
        if basis[i] >= rows - 1 and weights[i] > 0.0:
            for c in range(choices.shape[1]):
                mixture[choices[basis[i], c]] += weights[i]
            bonus = columns[basis[i], rows + 1]
            total += weights[i]
            reward += weights[i] * (columns[basis[i], rows] - bonus)
            bonuses += weights[i] * bonus
    for j in range(rows - 1):
        use = 0.0
        for i in range(rows):
            if basis[i] >= rows - 1 and weights[i] > 0.0:
                use += weights[i] * columns[basis[i], j]
        overspent = max(overspent, use / total)
    for cell in range(len(mixture)):
        mixture[cell] /= total
    return (reward / overspent + bonuses) / total
