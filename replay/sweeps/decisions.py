"""From a run's journal, chunk by chunk: its table of decisions, and its totals by group."""

import io
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from replay.engine.journal import ADMITTED, OUTCOMES, Journal
from replay.scenarios.arrivals import ARRIVES, DURATION, Arrivals
from replay.scenarios.scenario import Scenario


class GroupTotals:
    def __init__(self, scenario: Scenario) -> None:
        self._tags = scenario.tags
        self._arrivals = np.zeros(len(scenario.tags.groups), np.int64)
        self._admitted = np.zeros_like(self._arrivals)
        self._reward = np.zeros(len(self._arrivals))

    def add(self, arrivals: Arrivals, journal: Journal) -> None:
        groups = arrivals.table[:, self._tags.group].astype(np.int64)
        rows = np.flatnonzero(journal.outcome[: len(groups)] == ADMITTED)
        np.add.at(self._arrivals, groups, 1)
        np.add.at(self._admitted, groups[rows], 1)
        # One at a time, so that the chunk size changes no bit.
        np.add.at(self._reward, groups[rows], arrivals.rewards[rows, journal.configuration[rows]])

    def columns(self) -> dict[str, Any]:
        """For the run's record."""
        met = np.flatnonzero(self._arrivals)
        return {
            "group": [self._tags.groups[code] for code in met],
            "group_arrivals": self._arrivals[met],
            "group_admitted": self._admitted[met],
            "group_reward": self._reward[met],
        }


class Decisions:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._file = io.BytesIO()
        self._writer: pq.ParquetWriter | None = None

    def add(self, arrivals: Arrivals, journal: Journal) -> None:
        table = pa.table(self._columns(arrivals, journal))
        self._writer = self._writer or pq.ParquetWriter(
            self._file, table.schema, compression="zstd"
        )
        self._writer.write_table(table)

    def _columns(self, arrivals: Arrivals, journal: Journal) -> dict[str, Any]:
        scenario, tags, table = self._scenario, self._scenario.tags, arrivals.table
        rows = np.arange(len(table))
        chosen = journal.configuration[rows]

        def named(names: tuple[str | None, ...], codes: Any) -> pa.Array:
            return pa.array(names, pa.string()).take(codes.astype(np.int64))

        def tag(column: int | None, kind: pa.DataType) -> pa.Array:
            return (
                pa.nulls(len(rows), kind)
                if column is None
                else pa.array(table[:, column]).cast(kind)
            )

        columns: dict[str, Any] = {"period": arrivals.start + rows}
        if len(tags.files) > 1:
            columns["file"] = named(tags.files, table[:, tags.file])
        columns["line"] = tag(tags.line, pa.int64())
        columns["time"] = tag(
            arrivals.timing[0, ARRIVES] if scenario.timed else tags.time, pa.float64()
        )
        if tags.group is not None:
            columns["group"] = named(tags.groups, table[:, tags.group])
        columns["configuration"] = named(scenario.configurations, chosen)
        columns["reward"] = arrivals.rewards[rows, chosen]
        for j, name in enumerate(scenario.resources):
            columns[f"use/{name}"] = table[rows, arrivals.columns[chosen, j]]
        if scenario.timed:
            columns["duration"] = table[rows, arrivals.timing[chosen, DURATION]]
        columns["cost"] = journal.cost[rows]
        columns["outcome"] = named(OUTCOMES, journal.outcome[rows])
        return columns

    def packed(self) -> bytes:
        """The Parquet file, once the run is over."""
        assert self._writer is not None
        self._writer.close()
        return self._file.getvalue()
