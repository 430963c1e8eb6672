"""A sweep's outcome in plain words."""

from typing import Any

import polars as pl

from replay.report.view import SweepView, ranked
from replay.results import presentation, statistics, tables

_LISTED = 4  # resources


def verdict(view: SweepView) -> list[str]:
    """Sentences on all the settings, and then on the one that the figures focus on."""
    rho, horizon = view.focus
    rows = ranked(view.summary.filter(rho=rho, horizon=horizon))
    best, *others = rows.to_dicts()
    if best["cr"] is None:
        return ["Nothing can be earned in this scenario, so no policy leads."]
    rivals = [row for row in others if row["policy"] != "oracle"]
    runs = view.runs.filter(rho=rho, horizon=horizon)
    name = view.short[best["label"]]
    where = f"At {presentation.setting(rho, horizon)}, " if len(view.settings) > 1 else ""
    earns = f"earns {best['cr']:.1%} of the {'bound' if view.capacities else 'benchmark'}"
    sentences = [f"{where}{name} {'leads: it ' if rivals else ''}{earns}."]
    if rivals:
        sentences.append(_margin(view, runs, best["label"], rivals[0]["label"]))
    if best.get("gain") is not None and best["label"] != "first-come":
        more = "more" if best["gain"] >= 0 else "less"
        sentences.append(f"It earns {abs(best['gain']):.1%} {more} than first-come.")
    sentences.append(_usage(view, runs.filter(label=best["label"]), best))
    sentences += _least_admitted(view, best["label"])
    if best.get("v_no_context"):
        sentences.append(_worth_of_the_class(view, best["v_mix"] / best["v_no_context"] - 1))
    if rivals and len(view.settings) > 1:
        sentences.insert(0, _overall(view))
    return sentences


def _margin(view: SweepView, runs: pl.DataFrame, best: str, second: str) -> str:
    pairs = statistics.paired(runs, [second]).filter(label=best)
    if pairs.is_empty():
        return f"It shares no seed with the next best, {view.short[second]}."
    pair = pairs.row(0, named=True)
    if pair["cr"] == 0:
        return f"The next best, {view.short[second]}, is level with it."
    lead = f"Its CR is {presentation.interval(pair, 'cr')} above that of {view.short[second]}"
    if pair["cr_low"] is None:
        return f"{lead}. With one seed, there is no telling whether that is noise."
    if pair["cr_sd"] <= 1e-12:
        return f"{lead}, on every seed alike, so the seeds say nothing about noise."
    judged = "beyond noise" if pair["cr_low"] > 0 else "within noise: more seeds may reverse it"
    return f"{lead}, over {pair['seeds']:,} seeds, which is {judged}."


def _usage(view: SweepView, runs: pl.DataFrame, best: dict[str, Any]) -> str:
    uses = [
        f"{presentation.percent(best[f'utilisation/{name}'])} of the capacity of {name}"
        for name in view.capacities
    ]
    for name in tables.budgets(view.manifest):
        share = (runs[f"used/{name}"] / runs[f"budget/{name}"]).to_numpy().mean()
        uses.append(f"{share:.1%} of the budget of {name}")
    listed = uses[:_LISTED] + ["so on"] * (len(uses) > _LISTED)
    joined = " and ".join(filter(None, [", ".join(listed[:-1]), listed[-1]]))
    return f"It admits {best['accepted'] / best['horizon']:.1%} of the requests, and uses {joined}."


def _least_admitted(view: SweepView, label: str) -> list[str]:
    if view.largest_groups is None or (rows := view.largest_groups.filter(label=label)).height < 2:
        return []
    worst = rows.sort("admitted_share", maintain_order=True).row(0, named=True)
    return [
        f"Of the groups shown below, {worst['group'][:60]} fares worst, with "
        f"{worst['admitted']:,} of {worst['arrivals']:,} requests admitted."
    ]


def _worth_of_the_class(view: SweepView, worth: float) -> str:
    each = view.benchmarks.filter(pl.col("v_no_context") > 0)
    each = each.with_columns(worth=pl.col("v_mix") / pl.col("v_no_context") - 1)
    most = each.sort("worth").row(-1, named=True)
    sentence = f"Knowing a request's class adds {max(0.0, worth):.1%} to the benchmark"
    if most["worth"] < worth + 0.001:
        return f"{sentence}."
    limits = view.limits(most["rho"], most["horizon"])
    return f"{sentence} here, and {most['worth']:.1%} with {limits}."


def _overall(view: SweepView) -> str:
    leaders = ranked(view.summary).unique(statistics.SETTING, keep="first")["label"]
    counts = leaders.value_counts().sort("count", "label", descending=[True, False]).head(3)
    (first, most), *others = counts.rows()
    rest = "".join(f", {view.short[label]} in {count}" for label, count in others)
    return f"{view.short[first]} leads in {most} of the {len(view.settings)} settings{rest}."
