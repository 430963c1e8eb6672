"""Running sums and means of amounts, in which no one request counts for more than 200 others.

A sum is one row of numbers, so that compiled rules can keep it, and snapshots can save it.
"""

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined

# Heavy tails in real logs reach about this far, and results change little from 50 to 300.
MOST = 200.0
_YOUNG = 16  # until there are this many amounts, the largest is capped by the mean of the others

TOTAL, _COUNT, _POSITIVE, _LIMIT, _LARGEST, _OTHERS = range(6)


def new_sums(count: int, bounded: bool = True) -> Floats:
    sums = np.zeros((count, 6))
    sums[:, _LIMIT] = MOST if bounded else np.inf
    return sums


def sums_so_far(totals: Floats, amounts: int, bounded: bool) -> Floats:
    """Running sums that start from `totals`, each a plain sum of `amounts` numbers."""
    sums = new_sums(len(totals), bounded)
    sums[:, TOTAL] = sums[:, _OTHERS] = totals
    sums[:, _COUNT] = amounts
    sums[:, _POSITIVE] = amounts * (totals > 0)
    return sums


@inlined
def add(row: Floats, amount: float, memory: float) -> float:
    """Add an amount >= 0 and return it, capped. Amounts older than `memory` fade out."""
    is_young = row[_COUNT] < _YOUNG
    if not is_young and row[TOTAL] > 0.0:
        amount = min(amount, row[_LIMIT] * row[TOTAL] / row[_POSITIVE])
    kept = 1.0 if row[_COUNT] < memory else 1.0 - 1.0 / memory
    row[TOTAL] = kept * row[TOTAL] + amount
    row[_COUNT] = kept * row[_COUNT] + 1.0
    row[_POSITIVE] = kept * row[_POSITIVE] + (amount > 0.0)
    if is_young and row[_LIMIT] < np.inf:
        row[_OTHERS] += min(amount, row[_LARGEST])
        row[_LARGEST] = max(amount, row[_LARGEST])
        if row[_OTHERS] > 0.0:
            most = row[_LIMIT] * row[_OTHERS] / max(row[_POSITIVE] - 1.0, 1.0)
            row[TOTAL] = row[_OTHERS] + min(row[_LARGEST], most)
            amount = min(amount, most)
    return amount


@inlined
def may_shrink(row: Floats) -> bool:
    """Whether the last `add` may have capped an earlier amount."""
    return row[_COUNT] <= _YOUNG and row[_LIMIT] < np.inf


@inlined
def mean(row: Floats, extra: float = 0.0) -> float:
    """The mean, after `extra` is added to the total."""
    return (row[TOTAL] + extra) / row[_COUNT]
