"""The fast path: column generation on screened samples.

A column is a threshold price with a configuration for each class: the mean reward and consumption
that it admits. The master's duals give the next price, and a pass over the samples gives the next
columns.
"""

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import called, compiled
from policies.helpers.hints import short_loops
from policies.saddle.master import Master, add_columns, earned, new_master, optimise
from policies.saddle.passes import admitted, objective, pool, screen, workspace
from policies.saddle.problem import split_bonus
from policies.samples import Pieces

MAX_RESOURCES = 8  # with more, cutting planes converge too slowly
_SCREEN_FROM = 256  # screening pays from this many samples in the largest cell
_REACH = 3.0  # screening keeps this many times sqrt(d N) samples; it affects only the speed
_ROUGH = 2e-3  # the gap at which a subsample's price is good enough to screen around
_EXACT = 1e-13  # the relative gap that is left to rounding


@called
def _generate(
    master: Master,
    values: Floats,
    sizes: Integers,
    pieces: Pieces,
    budget: Floats,
    bonus: Floats,
    price: Floats,
    tolerance: float,
    work: Floats,
    means: Floats,
) -> None:
    """Add columns, starting at `price`, until the master is optimal; leave its price there."""
    short_loops()
    duals = master.duals
    resources = len(budget)
    for turn in range(100 * (resources + 1)):
        admitted(values, sizes, price, work, means)
        pool(means, pieces)
        if turn > 0 and tolerance > 0.0:
            lower = 0.0
            for dual in duals:
                lower += dual
            if objective(means, master.shares, price, budget, bonus) - lower <= tolerance * abs(
                lower
            ):
                return
        add_columns(master, means, price, budget, bonus)
        pivots = optimise(master)
        for j in range(resources):
            price[j] = max(duals[j], 0.0) / budget[j]
        if pivots == 0 and turn > 0:
            return


@called
def _subsample(values: Floats, sizes: Integers, stride: int) -> tuple[Floats, Integers]:
    short_loops()
    few = np.empty_like(sizes)
    longest = 1
    for k in range(len(sizes)):
        few[k] = max(min(sizes[k], 32), sizes[k] // stride)
        longest = max(longest, few[k])
    subsample = np.empty((len(sizes), values.shape[1], values.shape[2], longest))
    for k in range(len(sizes)):
        step = sizes[k] // max(few[k], 1)
        for o in range(values.shape[1]):
            for row in range(values.shape[2]):
                for i in range(few[k]):
                    subsample[k, o, row, i] = values[k, o, row, i * step]
    return subsample, few


@compiled
def solve_into(
    values: Floats,
    sizes: Integers,
    shares: Floats,
    pieces: Pieces,
    budget: Floats,
    bonus: Floats,
    near: Floats,
    answer: Floats,
) -> None:
    """Fill `answer` (cells + d + 2,) with the mixture, price, value and gap.

    `near` is a price to start from, or NaN. The gap is infinite for a problem that this method
    doesn't take: one with many resources, or with a budget that is spent.
    """
    short_loops()
    cells = len(bonus)
    resources = len(budget)
    mixture, price = answer[:cells], answer[cells:-2]
    answer[-2] = 0.0
    answer[-1] = np.inf
    warm = True
    for j in range(resources):
        if resources > MAX_RESOURCES or not 0.0 < budget[j] < np.inf:
            return
        warm &= 0.0 <= near[j] < np.inf
    lead = np.empty(cells)
    top = split_bonus(bonus, shares, lead)

    work = workspace(values, sizes)
    means = np.empty((len(sizes), resources + 1))
    longest = work.shape[1]
    centre = np.empty(resources)
    for j in range(resources):
        centre[j] = near[j] if warm else 0.0
    reach = _REACH * np.sqrt(resources)
    if longest >= _SCREEN_FROM and not warm:
        stride = int(longest ** (1 / 3) / 1.5)
        subsample, few = _subsample(values, sizes, stride)  # for a price to screen around
        rough = new_master(lead, shares, resources)
        _generate(rough, subsample, few, pieces, budget, lead, centre, _ROUGH / stride, work, means)
        reach *= np.sqrt(stride)

    master = new_master(lead, shares, resources)
    while True:
        whole = longest < _SCREEN_FROM or reach * reach >= longest
        small, kept = (values, sizes) if whole else screen(values, sizes, centre, reach, work)
        for j in range(resources):
            price[j] = centre[j]
        _generate(master, small, kept, pieces, budget, lead, price, 0.0, work, means)
        admitted(values, sizes, price, work, means)
        pool(means, pieces)
        upper = objective(means, shares, price, budget, lead)
        lower = earned(master, mixture)
        answer[-2] = upper + top
        answer[-1] = abs(upper - lower)
        if whole or upper - lower <= _EXACT * upper:
            return
        admitted(values, sizes, centre, work, means)
        pool(means, pieces)
        if upper < objective(means, shares, centre, budget, lead):
            for j in range(resources):
                centre[j] = price[j]
        reach *= 3.0
