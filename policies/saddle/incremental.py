"""Screening that is kept between the solves of one run, so that their cost doesn't grow with it.

Between two solves a few samples are added and the price moves little, so nearly every sample keeps
its decision. The solver is given those that the innermost of the run's `Shells` lists, and the sum
of the admitted ones that are settled. That problem's objective never exceeds the whole one's, and
equals it at any price that all the shells contain. So such a price is optimal, with the same value
and gap. After any other, a shell is dropped and the solver is asked again.
"""

from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import called, compiled, inlined
from policies.saddle.shells import (
    CENTRE,
    MOST_SHELLS,
    Shells,
    contains,
    cut,
    insert,
    size_of,
    withdraw,
)
from policies.samples import Replacements

# A small first try is quick, and a large one seldom misses. The best size is about what misses have
# lately cost. These constants affect only the speed, and little within a factor of two.
_FEWEST = 48  # samples for each resource, below which no shell is cut
_COST_OF_A_SOLVE = 2000.0  # in samples
_COST_OF_AN_INSERT = 4.0  # likewise
_REMEMBERED = 32.0  # solves


class Screen(NamedTuple):
    """Shells, and the run's own samples that they sort."""

    shells: Shells  # with the capacity of `values`
    values: Floats
    sizes: Integers
    log: Replacements
    first: int  # the run's number for the first of these configurations
    budget: Floats  # of the whole run, which gives each resource a unit even when it is spent


@inlined
def _catch_up(screen: Screen) -> None:
    """Take in the samples that were replaced or added since the last solve."""
    shells, values, sizes, log = screen.shells, screen.values, screen.sizes, screen.log
    status, known = shells.status[0], shells.listed[0]
    changes = log.total[0] - status.replacements
    if changes > len(log.samples):  # the log no longer has them all
        status.innermost = 0
    for number in range(status.replacements, log.total[0] if status.innermost else 0):
        entry = number % len(log.samples)
        k, sample = log.samples[entry, 0] - screen.first, log.samples[entry, 1]
        if 0 <= k < len(sizes) and sample < known[k]:
            withdraw(shells, k, sample, log.values, np.int64(0), entry)
            insert(shells, k, sample, log.values, np.int64(1), entry)
    status.replacements = log.total[0]
    for k in range(len(sizes)):
        if sizes[k] < known[k]:  # only a policy that writes to its samples can cause this
            status.innermost = 0
        for sample in range(known[k], sizes[k] if status.innermost else 0):
            shells.order[k, sample] = shells.place[k, sample] = sample
            insert(shells, k, sample, values, k, sample)
        changes += sizes[k] - known[k]
        known[k] = sizes[k]
    status.work = max(status.work, _COST_OF_AN_INSERT * changes)


@called
def _gather(shells: Shells, values: Floats, sizes: Integers) -> tuple[Floats, Integers]:
    """The settled sums as one sample, then the listed samples, scaled to keep the whole's means."""
    innermost = shells.status[0].innermost
    kept = np.empty(len(sizes), np.int64)
    longest = 1
    for k in range(len(sizes)):
        kept[k] = shells.listed[innermost, k] + 1
        longest = max(longest, kept[k])
    small = np.empty((len(sizes), 1, values.shape[2], longest))
    for k in range(len(sizes)):
        factor = kept[k] / max(sizes[k], 1)
        for j in range(values.shape[2]):
            settled = 0.0
            for shell in range(innermost, 0, -1):
                settled += shells.sums[shell, k, 0, j]
            small[k, 0, j, 0] = factor * settled
            for i in range(kept[k] - 1):
                small[k, 0, j, i + 1] = factor * values[k, 0, j, np.uint64(shells.order[k, i])]
    return small, kept


@compiled
def next_try(screen: Screen) -> tuple[Floats, Integers] | None:
    """The few samples to solve for. While there is only shell 0, it takes all of them."""
    shells, values, budget = screen.shells, screen.values, screen.budget
    status = shells.status[0]
    _catch_up(screen)
    if status.innermost == MOST_SHELLS - 1:  # the inner ones have grown as large as the outer
        status.innermost = 0
    most = np.inf if status.missed else max(_FEWEST * len(budget), 2.0 * status.work)
    while status.innermost < MOST_SHELLS - 1 and size_of(shells, status.innermost) > most:
        cut(shells, values, budget)
    return _gather(shells, values, screen.sizes) if status.innermost else None


@compiled
def accept(screen: Screen, price: Floats, budget: Floats, certified: bool) -> bool:
    """Whether a try's `price` solves the whole problem, which has that `budget`."""
    shells = screen.shells
    status = shells.status[0]
    for j in range(len(price) if status.innermost else 0):
        # A spent resource may have any price that is high enough. The few listed samples don't
        # show how high that is, but the centre does.
        if budget[j] == 0.0:
            price[j] = max(price[j], shells.regions[status.innermost, CENTRE, j])
    for shell in range(status.innermost, 0, -1):
        if not (certified and contains(shells, shell, price)):
            status.innermost = shell - 1
            status.missed = True
            status.work += (_COST_OF_A_SOLVE + size_of(shells, shell - 1)) / _REMEMBERED
            return False
    status.work *= 1.0 - 1.0 / _REMEMBERED
    status.missed = False
    for j in range(len(price)):
        shells.regions[0, CENTRE, j] = price[j]
    return True
