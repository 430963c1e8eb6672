"""What became of a run's requests, chunk by chunk: its table of decisions, and its totals."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from policies.helpers.arrays import Floats, Integers
from replay.common import parquet
from replay.engine.decision_log import ADMITTED, NO_ROOM, OUTCOMES
from replay.engine.queue import take_fates
from replay.engine.run import Run
from replay.scenarios.arrivals import ARRIVES, DURATION, Arrivals
from replay.scenarios.scenario import Scenario
from replay.sweeps.waits import WaitTotals


class Details:
    """All that is kept of one run's requests, beyond its accounts."""

    def __init__(self, scenario: Scenario, decisions: bool) -> None:
        self.decisions = Decisions(scenario) if decisions else None
        self._groups = GroupTotals(scenario) if scenario.tags.group is not None else None
        terms = scenario.queueing.terms if scenario.queueing else None
        self._waits = WaitTotals(terms.groups, terms.short) if terms else None

    def add(self, arrivals: Arrivals, run: Run) -> None:
        started = None
        if self._waits:
            fates, uses = take_fates(run.queue)
            if self.decisions:
                self.decisions.add_fates(fates)
            if not (is_admitted := fates["outcome"] == ADMITTED).all():
                fates, uses = fates[is_admitted], uses[is_admitted]
            self._waits.add(fates["wait"], fates["duration"], fates["size"], fates["group"])
            started = _Started(fates["group"], fates["earned"], uses.T * fates["duration"])
        if self._groups:
            self._groups.add(arrivals, run, started)
        if self.decisions:
            self.decisions.add(arrivals, run)

    def columns(self) -> dict[str, Any]:
        """For the run's record."""
        columns = self._groups.columns() if self._groups else {}
        if self._waits:
            columns |= self._waits.columns(self._groups.came if self._groups else None)
        return columns


class _Started(NamedTuple):
    groups: Integers
    earned: Floats
    work: Floats  # (d, n) in resource-time; no rows without a capacity


class GroupTotals:
    def __init__(self, scenario: Scenario) -> None:
        self._tags = scenario.tags
        self._arrivals = np.zeros(len(scenario.tags.groups), np.int64)
        self._admitted = np.zeros_like(self._arrivals)
        self._reward = np.zeros(len(self._arrivals))
        resources = len(scenario.resources) * scenario.timed
        self._asked, self._received = np.zeros((2, resources, len(self._arrivals)))

    def add(self, arrivals: Arrivals, run: Run, started: _Started | None) -> None:
        """Without a queue, those that `started` are this chunk's admitted requests."""
        table, rows = arrivals.table, np.arange(len(arrivals.table))
        groups, chosen = table[:, self._tags.group].astype(np.int64), run.log.configuration[rows]
        work = np.zeros((0, len(rows)))
        if len(self._asked):
            durations = table[rows, arrivals.timing[chosen, DURATION]]
            work = table[rows, arrivals.columns[chosen].T] * durations
        if started is None:
            rows = np.flatnonzero(run.log.outcome[rows] == ADMITTED)
            earns = arrivals.start + rows < run.unsettled.overspent_at[0]
            earned = np.where(earns, arrivals.rewards[rows, chosen[rows]], 0.0)
            started = _Started(groups[rows], earned, work[:, rows])
        # One at a time, so that the chunk size changes no bit.
        np.add.at(self._arrivals, groups, 1)
        np.add.at(self._admitted, started.groups, 1)
        np.add.at(self._reward, started.groups, started.earned)
        for j in range(len(self._asked)):
            np.add.at(self._asked[j], groups, work[j])
            np.add.at(self._received[j], started.groups, started.work[j])

    @property
    def came(self) -> Integers:
        return np.flatnonzero(self._arrivals)

    def columns(self) -> dict[str, Any]:
        came = self.came
        columns = {
            "group": [self._tags.groups[code] for code in came],
            "group_arrivals": self._arrivals[came].tolist(),
            "group_admitted": self._admitted[came].tolist(),
            "group_reward": self._reward[came].tolist(),
        }
        if len(self._asked):
            columns["group_asked"] = self._asked[:, came].T.ravel().tolist()
            columns["group_received"] = self._received[:, came].T.ravel().tolist()
        return columns


class Decisions:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._frames: list[pl.DataFrame] = []
        self._fates: list[NDArray[Any]] = []

    def add_fates(self, fates: NDArray[Any]) -> None:
        self._fates.append(fates.copy())

    def add(self, arrivals: Arrivals, run: Run) -> None:
        self._frames.append(pl.DataFrame(self._columns(arrivals, run)))

    def _columns(self, arrivals: Arrivals, run: Run) -> dict[str, Any]:
        scenario, tags, table = self._scenario, self._scenario.tags, arrivals.table
        rows, log = np.arange(len(table)), run.log
        chosen = log.configuration[rows]

        def named(names: tuple[str | None, ...], codes: Any) -> pl.Series:
            return pl.Series(names, dtype=pl.String).gather(codes.astype(np.int64))

        def tag(column: int | None) -> pl.Series:
            return pl.Series(table[:, column] if column is not None else [None] * len(rows))

        columns: dict[str, Any] = {"period": arrivals.start + rows}
        if len(tags.files) > 1:
            columns["file"] = named(tags.files, table[:, tags.file])
        columns["line"] = tag(tags.line).cast(pl.Int64)
        time = arrivals.timing[0, ARRIVES] if scenario.timed else tags.time
        columns["time"] = tag(time).cast(pl.Float64)
        if tags.group is not None:
            columns["group"] = named(tags.groups, table[:, tags.group])
        if scenario.contexts:
            columns["context"] = named(scenario.contexts, arrivals.classes)
        columns["configuration"] = named(scenario.configurations, chosen)
        columns["reward"] = arrivals.rewards[rows, chosen]
        for j, name in enumerate(scenario.resources):
            columns[f"use/{name}"] = table[rows, arrivals.columns[chosen, j]]
        if scenario.timed:
            columns["duration"] = table[rows, arrivals.timing[chosen, DURATION]]
        if scenario.delay is not None:
            columns["quoted_reward"] = table[rows, arrivals.quotes[chosen, 0]]
            for j in np.flatnonzero(~scenario.held).tolist():
                quotes = table[rows, arrivals.quotes[chosen, j + 1]]
                columns[f"quoted_use/{scenario.resources[j]}"] = quotes
        columns["cost"] = log.cost[rows]
        columns["outcome"] = named(OUTCOMES, log.outcome[rows])
        return columns

    def packed(self) -> bytes:
        """The Parquet file, once the run is over."""
        table = pl.concat(self._frames)
        if self._fates:
            fates = np.concatenate(self._fates)
            outcomes = pl.Series(OUTCOMES).gather(fates["outcome"])
            waits = np.full(table.height, np.nan)
            waits[fates["period"]] = np.where(fates["outcome"] == NO_ROOM, np.nan, fates["wait"])
            order = np.argsort(fates["period"])
            outcomes = table["outcome"].scatter(fates["period"][order], outcomes.gather(order))
            table = table.with_columns(outcomes, wait=pl.Series(waits, nan_to_null=True))
        if not self._scenario.has_rewards:
            table = table.with_columns(reward=pl.lit(None, pl.Float64))
        return parquet.packed(table)
