"""A history, in the order of a season, with its gaps filled. Without one, it has no rows."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.adaptive.cells import FEWEST, Cells
from policies.base import RunView
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers


class Table(NamedTuple):
    """Laid out like `Samples`, with the end of the season first."""

    values: Floats
    places: Integers  # (cells, longest) of the samples in the season; -1 past a cell's last
    known: Integers  # (cells,) how many of the history's rows are not gaps
    is_full: NDArray[np.bool_]  # (cells,) whether those are enough to stand for the cell

    def sizes_from(self, first: int) -> Integers:
        """Some rows always count as still to come."""
        least = (self.places[:, :FEWEST] >= 0).sum(axis=1).clip(1)
        return np.maximum((self.places >= first).sum(axis=1), least)


def _evenly(places: Integers, most: int) -> Integers:
    return places[np.linspace(0, len(places) - 1, min(most, len(places))).round().astype(int)]


def _table(rows: Floats, known: Integers, members: list[Integers], most: int) -> Table:
    places = np.full((len(members), min(most, max(1, *map(len, members)))), -1)
    for own, each in zip(places, members, strict=True):
        own[: len(each)] = _evenly(each, most)[::-1]
    values = rows[places].transpose(0, 2, 3, 1).reshape(-1, 1, rows.shape[2], places.shape[1])
    counts = np.array([known[each].sum(axis=0) for each in members])
    is_full = counts >= np.clip([[len(each)] for each in members], 1, FEWEST)
    return Table(values.copy(), places.repeat(rows.shape[1], 0), counts.ravel(), is_full.ravel())


class Past:
    def __init__(self, run: RunView, cells: Cells, most: int) -> None:
        """Keeps at most `most` rows, evenly through the season."""
        count, configurations = cells.shape
        none = np.zeros((0, configurations)), np.zeros((0, configurations, run.resources))
        rewards, uses = run.history or none
        # Capacity can't be saved up for a better season.
        self.is_seasonal = bool(run.seasons and len(rewards)) and not run.endless
        seasons, places = (run.seasons or 1) if self.is_seasonal else 1, np.arange(len(rewards))
        order = _evenly(np.argsort(places * seasons % max(len(places), 1), kind="stable"), most)
        self.size, self.seasons = len(order), seasons if len(order) == len(places) else 1
        self.rows = np.concatenate([rewards[order, :, None], uses[order]], axis=2)  # with gaps
        # Without classes, it says the same of each, so it is dealt out among them.
        given = run.history_contexts
        self.has_classes = given is not None
        self.classes = order % count if given is None else cells.places[given[order]]
        members = [np.flatnonzero(self.classes == c) for c in range(count)]

        known, every = np.isfinite(self.rows).all(axis=2), np.arange(self.size)
        rows = np.pad(np.nan_to_num(self.rows), [(0, 1), (0, 0), (0, 0)])  # -1 is a row of zeros
        for k in np.flatnonzero(~known.all(axis=0)):
            for own in [every, *members]:  # a gap takes the next known row, of its class if it can
                if len(donors := own[known[own, k]]):
                    rows[own, k] = rows[donors[np.searchsorted(donors[:-1], own)], k]
        rows[:, :, 0] *= keyed.tie_breakers(keyed.key(run.seed, "past tie"), 0, len(rows))[:, None]
        self.pooled = _table(rows, known, [every], most)
        self.by_class = _table(rows, known, members, cells.most)

        # What `block_sums` measures at no price. A late request is paid for whatever it earns.
        earning = rows[:-1].clip(0) * ((rows[:-1, :, :1] > 0) | run.late)
        self.levels = np.array([earning[own].sum(axis=0) / max(len(own), 1) for own in members])
        usual = self.levels[self.classes]
        relative = np.divide(earning, usual, out=np.ones_like(usual), where=usual > 0)
        self._sums = np.pad(relative.transpose(1, 2, 0).cumsum(axis=2), [(0, 0), (0, 0), (1, 0)])

    def first_ahead(self, run: RunView) -> int:
        passed = -(-self.size * run.period // run.horizon) if self.is_seasonal else 0
        return max(0, min(passed, self.size - max(FEWEST, self.seasons)))

    def class_counts(self, run: RunView) -> Integers:
        ahead = self.classes[self.first_ahead(run) :]
        return np.bincount(ahead, minlength=len(self.levels)) * self.has_classes

    def course(self, start: float, stop: float, parts: int) -> Floats:
        """(K, 1 + d, parts) the means in equal parts of those rows, over the cells' `levels`."""
        if not self.is_seasonal:
            return np.ones((*self._sums.shape[:2], parts))
        edges = np.linspace(start, stop, parts + 1)
        below = edges.astype(int)
        low, high = self._sums[:, :, below], self._sums[:, :, np.minimum(below + 1, self.size)]
        return np.diff(low + (edges - below) * (high - low), axis=2) / (edges[1] - start)
