"""A stretch of requests, as they would look under every configuration."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.helpers.hints import short_loops
from policies.samples import Samples
from replay.common.limits import MAGNITUDE

# The columns of `Arrivals.timing`.
ARRIVES, DURATION, ESTIMATE = range(3)
UNTIMED = np.zeros((0, 3), np.int64)
UNQUOTED = np.zeros((0, 0), np.int64)
NO_CONTEXT = NO_COLUMN = -1


def classes_of(table: Floats, context: int) -> Integers:
    """(n,) all 0 without a context."""
    if context == NO_CONTEXT:
        return np.zeros(len(table), np.int64)
    return table[:, context].astype(np.int64)


class QueueColumns(NamedTuple):
    """Where a table has what only a queue needs."""

    group: int = NO_COLUMN
    own_patience: int = NO_COLUMN
    patience: float = np.inf  # of every request, without that column
    logged_wait: int = NO_COLUMN  # below 0 where the log has none
    logged_duration: int = NO_COLUMN


class Arrivals(NamedTuple):
    """Under configuration k, request i earns rewards[i, k] and uses table[i, columns[k]].

    Configurations that use the same amounts share their columns of the table.
    """

    start: int  # the period of the first request
    rewards: Floats  # (n, K)
    table: Floats  # (n, any); always read-only, so that Numba compiles for one type
    columns: Integers  # (K, d)
    timing: Integers = UNTIMED  # (K, 3) the table's columns of the time, duration and estimate
    context: int = NO_CONTEXT  # its column of the classes' numbers
    quotes: Integers = UNQUOTED  # (K, 1 + d) with late outcomes, its columns of what policies see

    @property
    def stop(self) -> int:
        return self.start + len(self.rewards)

    @property
    def times(self) -> Floats:
        """(n,) under capacity."""
        return self.table[:, self.timing[0, ARRIVES]]

    @property
    def classes(self) -> Integers:
        return classes_of(self.table, self.context)

    def as_seen(self) -> "Arrivals":
        """With any quotes in place of the truth."""
        if not len(self.quotes):
            return self
        rewards = self.table.take(self.quotes[:, 0], axis=1)
        return self._replace(rewards=rewards, columns=self.quotes[:, 1:].copy())

    def largest(self, held: NDArray[np.bool_]) -> tuple[float, float]:
        """The largest reward, and the largest amount that a request is priced on, as seen."""
        seen = self.as_seen()
        return seen.rewards.max(), _largest_priced(seen, held)

    def for_hindsight(self, distinct_uses: Integers) -> Samples:
        """One configuration with an option for each distinct consumption, at its best reward.

        `distinct_uses` (K,) numbers those consumptions, in the order in which they first appear.
        """
        values = _best_of_each_use(self.rewards, self.table, self.columns, distinct_uses)
        return Samples(values, np.array([len(self.rewards)]))

    def samples(self) -> Samples:
        """Every request under every configuration."""
        count = len(self.columns)
        values = _best_of_each_use(self.rewards, self.table, self.columns, np.arange(count))
        return Samples(values.reshape(count, 1, *values.shape[2:]), np.full(count, len(self.table)))


@compiled
def _largest_priced(arrivals: Arrivals, held: NDArray[np.bool_]) -> float:
    short_loops()
    table, largest = arrivals.table, 0.0
    for k in range(len(arrivals.columns)):
        for j in range(len(held)):
            for i in range(len(table)):
                stay = table[i, arrivals.timing[k, ESTIMATE]] if held[j] else 1.0
                largest = max(largest, table[i, arrivals.columns[k, j]] * min(stay, MAGNITUDE))
    return largest


@compiled
def _best_of_each_use(
    rewards: Floats, table: Floats, columns: Integers, distinct_uses: Integers
) -> Floats:
    resources = columns.shape[1]
    values = np.empty((1, distinct_uses.max() + 1, resources + 1, len(rewards)))
    options = 0
    for k, option in enumerate(distinct_uses):
        if option < options:
            for i in range(len(rewards)):
                values[0, option, 0, i] = max(values[0, option, 0, i], rewards[i, k])
            continue
        options += 1
        for i in range(len(rewards)):
            values[0, option, 0, i] = rewards[i, k]
        for j in range(resources):
            column = columns[k, j]
            for i in range(len(rewards)):
                values[0, option, j + 1, i] = table[i, column]
    return values
