"""What a reader should know before trusting a sweep's figures."""

from collections.abc import Iterator, Mapping
from typing import Any

import polars as pl

from replay.results import presentation, tables
from replay.scenarios.bound import TARGET_GAP


def caveats(manifest: Mapping[str, Any], runs: pl.DataFrame) -> list[str]:
    if runs.is_empty():
        return []
    checks = _invented, _overspending, _slack_limits, _loose_bound
    return [note for check in checks for note in check(manifest, runs)]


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
        yield (
            f"The bound's solver stopped within {gap:.2%} of the LP, not the usual "
            f"{TARGET_GAP:.1%}: on a long trace it settles for 1%. A CR may be understated by that "
            "much."
        )
