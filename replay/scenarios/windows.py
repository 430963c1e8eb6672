"""Which rows of a trace a seed replays."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from replay.common.bulk import Bulk, bulk_of, rows_to_look_at

_SUMMED = 2**15  # rows at a time
SPREAD = "random", "disjoint"  # the kinds of window that lie all over the trace


class Rows(Protocol):
    """A trace's table, wherever it is kept."""

    def read(self, start: int, stop: int) -> Floats: ...

    def take(self, places: Integers) -> Floats: ...


@dataclass(frozen=True)
class Windows:
    """The table has the earliest window's history, and then `rows` rows for the windows."""

    rows: int
    kind: str = "first"  # or shuffled, or one of SPREAD
    earliest: int = 0  # how many kept rows of the trace come before the earliest window
    history: int = 0
    time: int | None = None  # under capacity, the table's column of times
    duration: int | None = None  # and its column of the trace's own durations

    def vary(self, horizon: int) -> bool:
        """Whether seeds get different windows."""
        return self.kind == "shuffled" or (self.kind in SPREAD and horizon < self.rows)

    def shift(self, seed: int, horizon: int) -> int:
        """How many rows after the earliest window this one starts."""
        if self.kind == "disjoint":  # in a fixed random order, so that a few cover the trace too
            count = self.rows // horizon
            return horizon * keyed.permuted(keyed.key(0, "window"), count, seed % count, 1).item()
        if self.kind != "random":
            return 0
        return int(keyed.uniform(keyed.key(seed, "window"), 0) * (self.rows - horizon + 1))

    def read(self, rows: Rows, seed: int, horizon: int, start: int, stop: int) -> Floats:
        """The rows of those periods. Shuffled requests take over each other's times."""
        first = self.history + self.shift(seed, horizon)
        if self.kind != "shuffled":
            return rows.read(first + start, first + stop)
        order = keyed.permuted(keyed.key(seed, "order"), horizon, start, stop - start)
        table = rows.take(first + order)
        if self.time is not None:
            table[:, self.time] = rows.read(first + start, first + stop)[:, self.time]
        return table

    def before(self, rows: Rows, seed: int, horizon: int) -> Floats:
        """The window's history."""
        shift = self.shift(seed, horizon)
        return rows.read(shift, shift + self.history)

    def bulk(self, rows: Rows, seed: int, horizon: int) -> Bulk:
        """Under capacity, of the window."""
        first, few = self.history + self.shift(seed, horizon), rows_to_look_at(horizon)
        head, tail = (
            rows.read(at, at + few)[:, self.time] for at in (first, first + horizon - few)
        )
        return bulk_of(head, tail, horizon)

    def means(self, rows: Rows, seed: int, horizon: int, resources: int) -> Floats:
        """Of the trace's own resources: the use in a period, or the load over the bulk."""
        tables = (
            self.read(rows, seed, horizon, start, min(start + _SUMMED, horizon))
            for start in range(0, horizon, _SUMMED)
        )
        if self.duration is None:
            sums = [np.einsum("ij->j", table) for table in tables]
            return np.sum(sums, axis=0)[:resources] / horizon
        _, _, first, last = self.bulk(rows, seed, horizon)
        load = np.zeros(resources)
        for table in tables:
            times = table[:, self.time]
            stays = np.minimum(table[:, self.duration], last - times)
            stays = np.maximum(stays - np.maximum(first - times, 0.0), 0.0)
            load += np.einsum("ij,i->j", table[:, :resources], stays)
        return load / (last - first) if last > first else load
