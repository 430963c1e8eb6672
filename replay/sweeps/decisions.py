"""From a run's decision log, chunk by chunk: its table of decisions, and its totals by group."""

from typing import Any

import numpy as np
import polars as pl

from replay.common import parquet
from replay.engine.decision_log import ADMITTED, OUTCOMES
from replay.engine.run import Run
from replay.scenarios.arrivals import ARRIVES, DURATION, Arrivals
from replay.scenarios.scenario import Scenario


class GroupTotals:
    def __init__(self, scenario: Scenario) -> None:
        self._tags = scenario.tags
        self._arrivals = np.zeros(len(scenario.tags.groups), np.int64)
        self._admitted = np.zeros_like(self._arrivals)
        self._reward = np.zeros(len(self._arrivals))

    def add(self, arrivals: Arrivals, run: Run) -> None:
        groups, log = arrivals.table[:, self._tags.group].astype(np.int64), run.log
        rows = np.flatnonzero(log.outcome[: len(groups)] == ADMITTED)
        np.add.at(self._arrivals, groups, 1)
        np.add.at(self._admitted, groups[rows], 1)
        rows = rows[arrivals.start + rows < run.unsettled.overspent_at[0]]
        # One at a time, so that the chunk size changes no bit.
        np.add.at(self._reward, groups[rows], arrivals.rewards[rows, log.configuration[rows]])

    def columns(self) -> dict[str, Any]:
        """For the run's record."""
        came = np.flatnonzero(self._arrivals)
        return {
            "group": [self._tags.groups[code] for code in came],
            "group_arrivals": self._arrivals[came].tolist(),
            "group_admitted": self._admitted[came].tolist(),
            "group_reward": self._reward[came].tolist(),
        }


class Decisions:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._frames: list[pl.DataFrame] = []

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
        return parquet.packed(pl.concat(self._frames))
