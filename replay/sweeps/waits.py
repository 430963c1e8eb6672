"""Summing up jobs' waits in little memory: those of a run, and those that the log itself has."""

from typing import Any

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from replay.scenarios.accrual import steps_of
from replay.scenarios.arrivals import NO_COLUMN
from replay.scenarios.optima import Optima
from replay.scenarios.scenario import Scenario, Setting
from replay.scenarios.windows import Rows

QUANTILES = np.array([*np.arange(100) / 100, 0.995, 0.998, 0.999, 0.9999, 1.0])
# Each class's largest share of a capacity.
SIZES = np.array([0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0])
# A wait's bin is its exponent and its 7 leading bits, so a bin's middle is within 0.4% of it.
_DROPPED_BITS = 45
_BINS = 96 * 2**7  # from 2^-48 times `short` to 2^48 times
_JOBS, _WAITED, _LONGEST = range(3)


class WaitTotals:
    def __init__(self, groups: int, short: float) -> None:
        self._short = short
        self._lowest = (np.float64(short).view(np.int64).item() >> _DROPPED_BITS) - _BINS // 2
        self._bins = np.zeros(_BINS, np.int64)  # the first is for no wait
        self._slowdowns = np.zeros(1)
        self._by_group, self._by_size = np.zeros((groups, 3)), np.zeros((len(SIZES), 3))

    def add(self, waits: Floats, durations: Floats, sizes: Floats, groups: Integers) -> None:
        jobs = waits.copy(), durations.copy(), sizes.copy(), groups.copy()  # each in one piece
        totals = self._bins, self._slowdowns, self._by_group, self._by_size
        _add(*jobs, *totals, self._short, self._lowest)

    def _quantiles(self, jobs: float, longest: float) -> Floats:
        ranks = np.maximum(np.ceil(QUANTILES * jobs - 1e-9), 1)
        bins = np.searchsorted(self._bins.cumsum(), ranks)
        middles = ((2 * (bins + self._lowest) + 1) << (_DROPPED_BITS - 1)).view(np.float64)
        return np.where(ranks == jobs, longest, np.minimum(middles, longest) * (bins > 0))

    def columns(self, groups: Integers | None) -> dict[str, Any]:
        """For a run's record, with those `groups`. Where no job started, they are NaN."""
        jobs, waited, _ = self._by_size.sum(axis=0)
        jobs, longest = jobs or np.nan, self._by_size[:, _LONGEST].max() if jobs else np.nan
        quantiles = self._quantiles(jobs, longest)
        columns = {
            "wait_mean": float(waited / jobs),
            "wait_p95": quantiles.item(95),
            "wait_max": float(longest),
            "slowdown": float(self._slowdowns[0] / jobs),
            "wait_quantiles": quantiles,
            "size_jobs": self._by_size[:, _JOBS].copy(),
        }
        for name, totals in (("size", self._by_size), ("group", self._by_group[groups])):
            if name == "size" or groups is not None:
                count = np.where(totals[:, _JOBS] > 0, totals[:, _JOBS], np.nan)
                columns[f"{name}_wait_mean"] = (totals[:, _WAITED] / count).tolist()
                columns[f"{name}_wait_max"] = (totals[:, _LONGEST] + 0 * count).tolist()
        return columns


@compiled
def _add(
    waits: Floats,
    durations: Floats,
    sizes: Floats,
    groups: Integers,
    bins: Integers,
    slowdowns: Floats,
    by_group: Floats,
    by_size: Floats,
    short: float,
    lowest: int,
) -> None:
    """One at a time, so that the chunk size changes no bit."""
    for i, wait in enumerate(waits):
        at: Any = (np.float64(wait).view(np.int64) >> _DROPPED_BITS) - lowest
        bins[min(max(at, 0), _BINS - 1)] += 1
        slowdowns[0] += max(1.0, (wait + durations[i]) / max(durations[i], short))
        size = 0
        for edge in range(len(SIZES) - 1):
            size += sizes[i] > SIZES[edge]
        for totals, row in ((by_group, groups[i]), (by_size, size)):
            totals[row, _JOBS] += 1.0
            totals[row, _WAITED] += wait
            totals[row, _LONGEST] = max(totals[row, _LONGEST], wait)


def as_logged(scenario: Scenario, rows: Rows, setting: Setting, known: Optima) -> dict[str, Any]:
    """Columns for a record, about the setting's jobs on the log's own clock, if it has waits."""
    queueing, bulk, held = scenario.queueing, known.bulk, scenario.held
    assert queueing is not None and bulk is not None
    columns, speedup = queueing.columns, queueing.speedup
    if columns.logged_wait == NO_COLUMN:
        return {}
    steps, span = steps_of(setting.horizon), (bulk.end - bulk.start) * speedup
    points = np.concatenate(
        [
            each.times[steps[(each.start < steps) & (steps <= each.stop)] - 1 - each.start]
            for each in scenario.arrivals(rows, setting)
        ]
    )
    totals, came = WaitTotals(queueing.terms.groups, queueing.terms.short), set[int]()
    changes, work = np.zeros(len(steps) + 1), np.zeros(len(held))
    for arrivals in scenario.arrivals(rows, setting):
        groups = arrivals.table[:, columns.group].astype(np.int64) * (columns.group != NO_COLUMN)
        came.update(np.unique(groups).tolist())
        has_one = np.flatnonzero(arrivals.table[:, columns.logged_wait] >= 0)
        table = arrivals.table[has_one]
        waits, durations = table[:, columns.logged_wait], table[:, columns.logged_duration]
        uses = table[:, : len(held)] * held
        totals.add(waits, durations, (uses / known.limits).max(axis=1), groups[has_one])
        starts = (arrivals.times[has_one] - bulk.start) * speedup + waits
        work += np.einsum(
            "ij,i->j", uses, (starts + durations).clip(0, span) - starts.clip(0, span)
        )
        joins = np.searchsorted(steps, arrivals.start + has_one + 1)
        np.add.at(changes, joins, 1)
        np.add.at(
            changes, np.maximum(joins, np.searchsorted((points - bulk.start) * speedup, starts)), -1
        )
    found = totals.columns(np.array(sorted(came)) if columns.group != NO_COLUMN else None)
    found["waiting"] = changes.cumsum()[:-1]
    found["utilisation"] = work / (known.limits / setting.rho * (span or np.nan))
    return {f"logged_{name}": value for name, value in found.items()}
