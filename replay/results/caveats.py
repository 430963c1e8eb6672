"""What a reader should know before trusting a sweep's figures."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from replay.results import presentation, regret, tables, waits
from replay.results.queue_tables import is_queued
from replay.scenarios.bound import LONG, TARGET_GAP, TARGET_GAP_ON_A_LONG_TRACE


def caveats(manifest: Mapping[str, Any], runs: pl.DataFrame, series: pl.LazyFrame) -> list[str]:
    if runs.is_empty():
        return []
    checks = _invented, _overspending, _slack_limits, _loose_bound
    if is_queued(manifest):
        checks = _invented, _overspending, waits.on_lost_jobs, waits.on_the_evidence
    notes = [note for check in checks for note in check(manifest, runs)]
    return notes if is_queued(manifest) else [*notes, *_older_curves(manifest, series)]


def _invented(manifest: Mapping[str, Any], runs: pl.DataFrame) -> Iterator[str]:
    if parts := manifest.get("invented"):
        yield (
            f"The {presentation.listed(parts)} still hold values that `spucb init` invented, so "
            "these figures are not yet about your own system. Put yours in the experiment file."
        )


def _overspending(manifest: Mapping[str, Any], runs: pl.DataFrame) -> Iterator[str]:
    for name in tables.budgets(manifest) if tables.is_late(manifest) else []:
        shares = runs[f"overspent/{name}"] / runs[f"budget/{name}"]
        if count := (shares > 0).sum():
            worst = runs["label"][int(shares.to_numpy().argmax())]
            yield (
                f"In {count:,} of {runs.height:,} runs, bills above their quotes overspent the "
                f"budget of {name}, at worst by {presentation.excess(max(shares))} ({worst}). "
                "Nothing is earned past the budget. Quotes that are upper limits never overspend."
            )


def _slack_limits(manifest: Mapping[str, Any], runs: pl.DataFrame) -> Iterator[str]:
    for name in manifest["resources"]:
        prices = runs.group_by("rho").agg(highest=pl.col(f"oracle_price/{name}").max())
        slack = sorted(prices.filter(highest=0)["rho"])
        if slack:
            kind = "capacity" if name in tables.capacities(manifest) else "budget"
            listed = ", ".join(f"{rho:g}" for rho in slack[:6]) + (", ..." if slack[6:] else "")
            yield (
                f"At rho {listed}, the {kind} of {name} never binds the best plan, which would "
                "earn nothing from more of it."
            )


def _loose_bound(manifest: Mapping[str, Any], runs: pl.DataFrame) -> Iterator[str]:
    if tables.capacities(manifest) and (gap := max(runs["bound_gap"])) > TARGET_GAP:
        why = "as it ran out of passes"
        if runs.filter(bound_gap=gap)["horizon"][0] > LONG and gap <= TARGET_GAP_ON_A_LONG_TRACE:
            why = f"as on a long trace it settles for {TARGET_GAP_ON_A_LONG_TRACE:.0%}"
        yield (
            f"The bound's solver stopped within {gap:.2%} of the LP, not the usual "
            f"{TARGET_GAP:.1%}, {why}. A CR may be understated by that much."
        )


def _older_curves(manifest: Mapping[str, Any], series: pl.LazyFrame) -> Iterator[str]:
    if regret.is_charged_evenly(manifest):
        yield (
            "This folder is of an earlier release, whose curves of regret and CR charge the "
            "benchmark evenly over time. So a policy that spends early looks better on the way "
            "than it is. The final figures are right, and `spucb run FOLDER --again` draws today's."
        )
        return
    older = series.filter(pl.col("benchmark").is_null()).select(pl.col("run_id").n_unique())
    if count := older.collect().item():
        yield (
            f"{count:,} runs are of an earlier release, which didn't record what regret so far and "
            "its causes need. They have only their final figures, until you give --again."
        )


def on_shared_rows(manifest: Mapping[str, Any], runs: pl.DataFrame) -> str | None:
    """If the windows of two seeds overlap. A log that is resampled allows for that."""
    if "start" not in runs.columns or tables.is_resampled(manifest):
        return None
    windows = runs.select("horizon", "seed", "start").unique().sort("start")
    steps = windows.select(pl.col("start").diff().over("horizon") < pl.col("horizon"))
    if not steps.to_series().any():
        return None
    return "Seeds share rows of the trace, so the intervals are too narrow for other stretches."
