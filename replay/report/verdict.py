"""A sweep's outcome in plain words."""

from itertools import pairwise
from typing import Any

import polars as pl

from replay.report.view import SweepView, ranked
from replay.results import presentation, statistics, tables

_LISTED = 4  # resources
_NEARLY_ALL = 0.99
_FAR = 2  # between two sizes further apart than this factor, a straight line is no estimate
_LEVEL = 0.005  # a gain below this is too small to state as capacity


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
    where = f"With {view.limits(rho, horizon)}"
    if len(view.settings) > 1:
        where += f" ({presentation.setting(rho, horizon)})"
    earns = f"earns {best['cr']:.1%} of the {'bound' if view.capacities else 'benchmark'}"
    leads = rivals and best["cr"] != rivals[0]["cr"]
    sentences = [f"{where}, {name} {'leads: it ' if leads else ''}{earns}."]
    if rivals:
        sentences.append(_margin(view, runs, best["label"], rivals[0]["label"]))
    sentences.append(_usage(view, runs.filter(label=best["label"]), best))
    if best.get("gain") is not None and best["label"] != "first-come":
        more = "more" if best["gain"] >= 0 else "less"
        sentences.append(f"It earns {abs(best['gain']):.1%} {more} than first-come.")
        sentences += _what_first_come_needs(view, best)
    sentences += _least_admitted(view, best["label"])
    if best.get("v_no_context"):
        sentences.append(_worth_of_the_class(view, best["v_mix"] / best["v_no_context"] - 1))
    if rivals and len(view.settings) > 1:
        sentences.insert(0, _overall(view))
    if parts := view.manifest.get("invented"):
        sentences.insert(0, f"This is a trial on invented {presentation.listed(parts)}.")
    return sentences


def _margin(view: SweepView, runs: pl.DataFrame, best: str, second: str) -> str:
    pairs = statistics.paired(runs, [second]).filter(label=best)
    if pairs.is_empty():
        return f"It shares no seed with the next best, {view.short[second]}."
    pair = pairs.row(0, named=True)
    if pair["cr"] == 0:
        return f"The next best, {view.short[second]}, is level with it."
    lead = f"Its CR is {presentation.interval(pair, 'cr')} above that of {view.short[second]}"
    if pair["cr_low"] is None and view.seeds_change_requests:
        return f"{lead}. With one seed, there is no telling whether that is noise."
    if pair["cr_low"] is None:
        return f"{lead} on these requests, which no seed changes."
    if pair["cr_sd"] <= 1e-12:
        return f"{lead}, on every seed alike."
    judged = "beyond noise" if pair["cr_low"] > 0 else "within noise: more seeds may reverse it"
    return f"{lead}, over {pair['seeds']:,} seeds, which is {judged}."


def _what_first_come_needs(view: SweepView, best: dict[str, Any]) -> list[str]:
    """The limits at which first-come earns what `best` does, between two that the sweep tried."""
    rho, horizon = view.focus
    runs = view.runs.filter(pl.col("rho") >= rho, pl.col("gain") > -1, horizon=horizon)
    once = runs.unique(["rho", "seed"])
    earned = once.group_by("rho").agg((pl.col("reward") / (1 + pl.col("gain"))).mean()).sort("rho")
    if earned.height < 2 or not earned["reward"][0] < best["reward"] or best["gain"] < _LEVEL:
        return []
    for (low, less), (high, more) in pairwise(earned.rows()):
        if more >= best["reward"] and high > _FAR * low:
            return [
                f"To earn as much, first-come would need more than {view.limits(low, horizon)}, "
                f"and at most {view.limits(high, horizon)}."
            ]
        if more >= best["reward"]:
            factor = (low + (high - low) * (best["reward"] - less) / (more - less)) / rho
            return [
                f"To earn as much, first-come would need about {view.limits(rho, horizon, factor)}"
                f", or {factor - 1:.0%} more, judging by its rewards at rho {low:g} and {high:g}."
            ]
    return [f"Even with {view.limits(earned['rho'][-1], horizon)}, first-come earns less."]


def _usage(view: SweepView, runs: pl.DataFrame, best: dict[str, Any]) -> str:
    uses = [
        f"{presentation.percent(best[f'utilisation/{name}'])} of the capacity of {name}"
        for name in view.capacities
    ]
    for name in tables.budgets(view.manifest):
        share = (runs[f"used/{name}"] / runs[f"budget/{name}"]).to_numpy().mean()
        uses.append(f"{share:.1%} of the budget of {name}")
    joined = presentation.listed(uses[:_LISTED] + ["so on"] * (len(uses) > _LISTED))
    return f"It admits {best['accepted'] / best['horizon']:.1%} of the requests, and uses {joined}."


def _least_admitted(view: SweepView, label: str) -> list[str]:
    if view.largest_groups is None or (rows := view.largest_groups.filter(label=label)).height < 2:
        return []
    worst = rows.sort("admitted_share", maintain_order=True).row(0, named=True)
    if worst["admitted_share"] >= _NEARLY_ALL:
        return [f"At least {_NEARLY_ALL:.0%} of each group shown below is admitted."]
    return [
        f"Of the groups shown below, {worst['group'][:60]} fares worst, with "
        f"{presentation.count(worst['admitted'])} of {presentation.count(worst['arrivals'])} "
        "requests admitted in a run."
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
    learners = view.summary.filter(pl.col("policy") != "oracle")
    best = learners.filter(pl.col("cr") == pl.col("cr").max().over(statistics.SETTING))
    leaders = best.unique(statistics.SETTING, keep="none")["label"]
    if leaders.is_empty():
        return f"No policy leads by itself in any of the {len(view.settings)} settings."
    counts = leaders.value_counts().sort("count", "label", descending=[True, False]).head(3)
    (first, most), *others = counts.rows()
    rest = "".join(f", {view.short[label]} in {count}" for label, count in others)
    if level := len(view.settings) - len(leaders):
        rest += f", and in {level} the best are level"
    return f"{view.short[first]} leads in {most} of the {len(view.settings)} settings{rest}."
