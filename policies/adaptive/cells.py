"""A run's samples sorted into cells, one for each class under each configuration."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from policies.base import Plan, RunView
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.saddle.problem import Saddle
from policies.samples import Samples

FEWEST = 16  # samples in a cell. One with fewer borrows its configuration's, from all classes.
_MOST_IN_ALL = 2**15  # samples in a problem: as many as `adaptive` keeps of one configuration


Arrays = tuple[Floats, Integers, Integers, Integers]  # of `Samples`, for compiled code


def arrays_of(samples: Samples) -> Arrays:
    return samples.values, samples.sizes, samples.periods, samples.contexts


class Memory(NamedTuple):
    """Samples, by configuration or by cell."""

    samples: Samples
    counts: Integers  # how many requests each row of samples stands for
    since: int  # the period before which requests are forgotten
    owned: Integers  # how many of the first samples in each row are not borrowed


class Estimate(NamedTuple):
    """What goes into the saddle problem."""

    samples: Samples
    budget: Floats
    shift: Floats  # of each row's mean surplus
    optimism: Callable[[Saddle], Floats | None] = lambda _: None  # given the solution without it
    counts: Integers | None = None  # (K,) if the samples are by configuration
    lines: Floats | None = None  # with late outcomes: see `Plan.correction`
    is_worse: Any = False  # (K,) whether its outcomes are clearly worse than they were
    affordable: Floats | float = np.inf  # (K,) the share of requests that probes can be paid for


class Cells:
    """The classes are sorted by name, so that their order in the run changes nothing."""

    def __init__(self, run: RunView) -> None:
        self.order = np.argsort([repr(name) for name in run.contexts or [None]], kind="stable")
        self.places = np.argsort(self.order)
        self.shape = len(self.order), run.configurations
        self.most = max(4 * FEWEST, _MOST_IN_ALL // (len(self.order) * run.configurations))

    def sorted(self, memory: Memory, shares: Floats) -> Memory:
        values, sizes, owned = _sorted(arrays_of(memory.samples), self.places, self.most)
        return Memory(Samples(values, sizes, shares), owned, memory.since, owned)

    def in_the_runs_order(self, plan: Plan) -> Plan:
        parts = {name: getattr(plan, name) for name in ("mixture", "correction", "fallback")}
        return plan._replace(**{n: v[self.places] for n, v in parts.items() if np.ndim(v) > 1})


@compiled
def _sorted(samples: Arrays, places: Integers, most: int) -> tuple[Floats, Integers, Integers]:
    """Each cell takes its latest `most` samples."""
    values, sizes, _, contexts = samples
    configurations, rows = len(sizes), values.shape[2]
    cells, longest = len(places) * configurations, max(FEWEST, min(most, sizes.max()))
    result = np.empty((cells, 1, rows, longest))
    owned, filled = np.zeros(cells, np.int64), np.zeros(cells, np.int64)
    for k, size in enumerate(sizes):
        taken, count = np.empty(size, np.int64), 0
        for i in range(size - 1, -1, -1):
            cell = (places[contexts[k, i]] if len(contexts) else 0) * configurations + k
            if owned[cell] < longest:
                for row in range(rows):
                    result[cell, 0, row, owned[cell]] = values[k, 0, row, i]
                owned[cell] += 1
                taken[count], count = i, count + 1
        for cell in range(k, cells, configurations):
            filled[cell] = max(owned[cell], FEWEST if count else 0)
            for column in range(owned[cell], filled[cell]):
                i = taken[int(keyed.even(0, column + 1) * count)]
                for row in range(rows):
                    result[cell, 0, row, column] = values[k, 0, row, i]
    return result, filled, owned
