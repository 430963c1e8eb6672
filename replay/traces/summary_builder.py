"""Summing up a trace's kept rows, batch by batch, into its summary."""

import hashlib
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from replay.common.bulk import MOST_OUTSIDE, bulk_of
from replay.traces.expression_set import DURATION, ExpressionSet
from replay.traces.expressions import column_of
from replay.traces.summary import TraceSummary
from replay.traces.times import MANY, outlast

_DURATIONS = 4096  # that are looked at in each batch
_ENDS = MOST_OUTSIDE + 1  # rows whose times are kept at each end


class SummaryBuilder:
    def __init__(self, expressions: ExpressionSet, summary: TraceSummary) -> None:
        self._expressions = expressions
        self._summary = summary
        self._moments: dict[str, list[list[Any]]] = defaultdict(list)
        self._clipped: Counter[str] = Counter()
        self._filled_in: Counter[tuple[str, str]] = Counter()  # by expression and empty column
        self._durations: list[NDArray[Any]] = []
        self._outlasting = 0  # requests, their estimates
        self._earliest = self._latest = np.zeros(0)  # times
        # By what each column of the table is. Those that only --decisions adds are left out.
        names = [f"resource {name}" for name in expressions.resources]
        for (role, each), owner in zip(expressions.derived, expressions.owners, strict=True):
            names.append(f"{role} {each.text if each else ''}{f' of {owner}' if owner else ''}")
        unneeded = {"file ", "line ", *([] if expressions.duration else ["time "])}
        self._summed = {name: at for at, name in enumerate(names) if name not in unneeded}
        self._checksums = dict.fromkeys(self._summed, 0)

    def look_at_cells(
        self, columns: Mapping[str, pl.Series], table: list[pl.Series], kept: NDArray[np.bool_]
    ) -> None:
        """Count, over a whole batch, the cells that an expression silently clips or fills in."""
        expressions = self._expressions
        for name, values in zip(expressions.resources, table, strict=False):
            if unclipped := expressions.unclipped.get(name):
                changed = values != unclipped.numbers(columns, len(kept))
                self._clipped[name] += int((changed.fill_null(False).to_numpy() & kept).sum())
        others = [
            *expressions.resources.values(),
            *(each for _, each in expressions.derived if each),
        ]
        # LEAST and GREATEST pass over an empty cell, which is seldom meant unless nulls are named.
        clipping = [
            each
            for each in others
            if re.search(r"(?is)^(?!.*(null|coalesce)).*(least|greatest)", each.text)
        ]
        for expression in filter(None, [expressions.estimate, *clipping]):
            for name in columns.keys() & expression.inputs.values():
                if columns[name].null_count():
                    empty = int((columns[name].is_null().to_numpy() & kept).sum())
                    self._filled_in[expression.shown, column_of(name)] += empty

    def add(
        self,
        table: list[pl.Series],
        times: pl.Series,
        durations: pl.Series | None = None,
        estimates: pl.Series | None = None,
    ) -> None:
        """Of a batch's kept rows."""
        if durations is not None and estimates is not None:
            told = estimates.to_numpy()
            self._outlasting += int(outlast(durations.to_numpy(), told).sum())
            self._summary.longest_estimate = max(self._summary.longest_estimate, told.max())
        for name, values in zip(self._expressions.resources, table, strict=False):
            self._moments[name].append(_moments(values))
        if durations is not None:
            self._moments[DURATION].append(_moments(durations))
            some = durations.gather_every(1 + len(durations) // _DURATIONS).to_numpy()
            self._durations.append(some)
            self._earliest = np.append(self._earliest, times[:_ENDS])[:_ENDS]
            self._latest = np.append(self._latest, times[-_ENDS:])[-_ENDS:]
        for name, at in self._summed.items():
            self._checksums[name] = zlib.crc32(_as_bytes(table[at]), self._checksums[name])

    def conclude(self) -> None:
        summary = self._summary
        summary.requests = hashlib.sha256(
            repr(sorted(self._checksums.items())).encode()
        ).hexdigest()[:24]
        summary.resources = {name: _pooled(each) for name, each in self._moments.items()}
        for name, count in self._clipped.items():
            if count > MANY * summary.kept:
                summary.notes.append(
                    f"The format clips {name} to a range, which changes {count / summary.kept:.0%} "
                    f'of the values. To keep them, write trace.resources with {name} = "'
                    f'{self._expressions.unclipped[name].text}".'
                )
        for (text, name), count in sorted((+self._filled_in).items()):
            summary.notes.append(
                f"{count:,} kept row(s) have no {name}, and get a value all the same from {text}."
            )
        if self._outlasting > MANY * summary.kept:
            summary.notes.append(
                f"{self._outlasting / summary.kept:.0%} of the requests outlast their estimate. If "
                "it is a limit, check that trace.estimate is in the units of the duration."
            )
        if self._durations:
            summary.bulk = bulk_of(self._earliest, self._latest, summary.kept)
            summary.duration = summary.resources.pop(DURATION)
            summary.notes += summary.warnings_on_durations(np.concatenate(self._durations))


def _as_bytes(values: pl.Series) -> Any:
    """So that a checksum doesn't depend on where the batches end."""
    if values.dtype == pl.String:
        return (values.fill_null("\0") + "\0").str.join().item().encode()
    return np.ascontiguousarray(values.to_numpy()).data


def _moments(column: pl.Series) -> list[Any]:
    return [len(column), column.min(), column.mean(), column.var(ddof=0), column.max()]


def _pooled(batches: list[list[Any]]) -> dict[str, float]:
    sizes, lows, means, variances, highs = np.transpose(batches)
    mean = np.average(means, weights=sizes)
    sd = np.sqrt(np.average(variances + (means - mean) ** 2, weights=sizes))
    return {"min": lows.min(), "mean": mean, "sd": sd, "max": highs.max()}
