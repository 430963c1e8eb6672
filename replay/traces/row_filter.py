"""Which rows of a batch are still kept, and why the others were dropped."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from replay.traces import times
from replay.traces.expressions import Expression, column_of
from replay.traces.summary import TraceSummary


class RowFilter:
    def __init__(
        self, columns: Mapping[str, pl.Series], height: int, summary: TraceSummary
    ) -> None:
        self.kept = np.ones(height, bool)
        self._columns = columns
        self._summary = summary

    def drop(self, rows: pl.Series, reason: str, expression: Expression) -> int:
        """Returns how many of them were kept so far."""
        if not (rows.any() and (count := int((lost := rows.to_numpy() & self.kept).sum()))):
            return 0
        key = expression.key.removeprefix(f"{self._summary.name}: ")
        self._summary.dropped[reason] += count
        self._summary.lost_to[key] += count
        self._summary.lacking.setdefault(key, reason)
        self.kept &= ~lost
        return count

    def drop_nulls(self, values: pl.Series, expression: Expression) -> None:
        if values.null_count():
            for name in expression.inputs.values():
                if name in self._columns:
                    empty = values.is_null() & self._columns[name].is_null()
                    self.drop(empty, f"{column_of(name)} is empty", expression)
            self.drop(values.is_null(), f"{expression.shown} has no value", expression)

    def drop_unless(self, truths: pl.Series, reason: str, condition: Expression) -> None:
        self.drop_nulls(truths, condition)
        self.drop(~truths.fill_null(True), reason, condition)

    def drop_placeholders(self, name: str, column: pl.Series, expression: Expression) -> None:
        rows = pl.Series(times.placeholders(times.as_numbers(column)))
        note = (
            f"Some cells of {name} are placeholders such as 0, not times. Their rows are dropped."
        )
        if self.drop(rows, f"{name} is no time", expression) and note not in self._summary.notes:
            self._summary.notes.append(note)
