"""How a queue's results are shown, the same in the terminal, the report and MLflow."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Self

import polars as pl

from replay.results import presentation, statistics, tables
from replay.results.queue_tables import LOGGED, has_rewards

AS_LOGGED = "as logged"
MEANINGS = (
    "Slowdown is the mean of (wait + duration) / duration, bounded for short jobs.\n"
    "Utilisation is of the busiest resource."
)
UNKNOWN_UNITS = " Waits are in the units of the trace's time."


class Unit(NamedTuple):
    """In which waits are shown."""

    name: str
    size: float  # in the trace's units

    @classmethod
    def of(cls, manifest: Mapping[str, Any], means: pl.Series) -> Self:
        if not (second := manifest.get("second")):
            return cls("", 1.0)
        seconds = (means.drop_nulls().to_numpy().max(initial=0.0)) / second
        name, size = ("h", 3600) if seconds >= 1800 else ("min", 60) if seconds >= 120 else ("s", 1)
        return cls(name, size * second)

    def named(self, what: str) -> str:
        return f"{what} ({self.name})" if self.name else what

    def shown(self, wait: float | None) -> str:
        return "n/a" if wait is None else number(wait / self.size)


def number(value: float) -> str:
    """To three digits, or in whole numbers."""
    if not 1e-3 <= abs(value) < 1e12:
        return f"{value:.3g}"
    return f"{value:,.{max(0, 2 - math.floor(math.log10(abs(value))))}f}"


def with_interval(row: Mapping[str, Any], name: str, unit: Unit) -> str:
    mean, high = row[name], row.get(f"{name}_high")
    if mean is None or high is None:
        return unit.shown(mean)
    shown, reach = unit.shown(mean), (high - mean) / unit.size
    alike = f"{reach:,.{len(shown.partition('.')[2])}f}"
    return f"{shown} ± {alike if alike.strip('0.') and 'e' not in shown else f'{reach:.1g}'}"


def with_logged(table: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """With rows labelled AS_LOGGED, by setting and `keys`, if the log has waits."""
    twins = [name for name in table.columns if name.startswith(LOGGED)]
    if all(table[name].is_null().all() for name in twins):
        return table
    own = [*statistics.SETTING, *keys]
    kept = [name for name in ("seeds", "time") if name in table.columns]
    logged = table.unique(own, keep="first", maintain_order=True).select(*own, *kept, *twins)
    logged = logged.rename({name: name.removeprefix(LOGGED) for name in twins})
    labels = {name: pl.lit(AS_LOGGED) for name in ("policy", "label")}
    return pl.concat([table, logged.with_columns(**labels)], how="diagonal_relaxed")


def summary_with_logged(summary: pl.DataFrame, manifest: Mapping[str, Any]) -> pl.DataFrame:
    """The log's utilisation is unknown once --set has changed the cluster's size."""
    if any(key.lower().startswith("capacity") for key in manifest.get("changed_keys", [])):
        summary = summary.drop(n for n in summary.columns if n.startswith(f"{LOGGED}utilisation/"))
    return with_logged(summary).sort("horizon", "rho", maintain_order=True)


def busiest(row: Mapping[str, Any]) -> float | None:
    shares = (each for name, each in row.items() if name.startswith("utilisation/"))
    return max((each for each in shares if each is not None), default=None)


def cells(
    row: Mapping[str, Any], summary: pl.DataFrame, manifest: Mapping[str, Any], unit: Unit
) -> dict[str, str]:
    """Of a row of the `summary`, by heading. Columns that are 0 throughout are left out."""
    found = {
        unit.named("mean wait"): with_interval(row, "wait_mean", unit),
        unit.named("p95"): unit.shown(row["wait_p95"]),
        unit.named("longest"): unit.shown(row["wait_max"]),
        "slowdown": with_interval(row, "slowdown", Unit("", 1.0)),
        "utilisation": presentation.percent(busiest(row)),
    }
    for name in ("expired", "no_room", "priced_out", "no_reward"):
        if summary[name].sum() > 0:
            share = row[name] and row[name] / (row["horizon"] if name == "expired" else 1)
            found[name.replace("_", " ")] = presentation.excess(share) if share else "-"
    if has_rewards(manifest):
        reward = "n/a" if row["reward"] is None else presentation.amount(row["reward"])
        found[presentation.of_invented_rewards("reward", manifest)] = reward
    return found


def on_lost_jobs(manifest: Mapping[str, Any], runs: pl.DataFrame) -> Iterator[str]:
    if (runs["accepted"] < runs["horizon"]).any():
        why = "could never fit" + " or be paid for" * bool(tables.budgets(manifest))
        yield (
            f"In some runs not every job started: it expired, was turned down, or {why}. Waits "
            "leave those out, so losing jobs makes them look shorter."
        )


def on_the_evidence(manifest: Mapping[str, Any], runs: pl.DataFrame) -> Iterator[str]:
    if _is_one_sample(runs):
        yield (
            "This is one sample, so it has no interval. Schedules are chaotic: moving arrivals by "
            "a second can change these figures by a few per cent, and at times by a third."
        )
    if f"{LOGGED}wait_mean" in runs.columns:
        yield (
            "As logged is the real cluster under its real load, whatever is changed here. Its "
            "waits are usually longer, as a site has limits, partitions and outages."
        )


def _is_one_sample(runs: pl.DataFrame) -> bool:
    """Where nothing waits, seeds still differ in the work that they start."""
    outcomes = pl.struct("wait_mean", "accepted", "^utilisation/.*$").n_unique().alias("outcomes")
    return bool((runs.group_by(statistics.CASE).agg(outcomes)["outcomes"] == 1).all())
