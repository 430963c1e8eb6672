"""A sweep's outcome in plain words."""

from collections import Counter
from itertools import pairwise
from typing import Any

import polars as pl

from replay.report.view import SweepView, ranked
from replay.results import leaders, presentation, statistics, tables
from replay.results.regret import CAUSES

_LISTED = 4  # resources or policies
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
    level = [view.short[row["label"]] for row in leaders.contenders(rows, view.manifest)]
    if len(level) > 1:
        named = presentation.listed(level[:_LISTED] + ["others"] * (len(level) > _LISTED))
        sentences = [
            f"{where}, no policy is clearly ahead: {named} can't be told apart by their intervals.",
            f"The highest mean is that of {name}, which {earns}.",
        ]
    else:
        sentences = [f"{where}, {name} {'leads: it ' if rivals else ''}{earns}."]
    if rivals:
        sentences.append(_margin(view, runs, best["label"], rivals[0]["label"]))
        sentences += _why(view, best, rivals[0])
    sentences.append(_usage(view, runs.filter(label=best["label"]), best))
    if best.get("gain") is not None and best["label"] != "first-come":
        sentences.append(_gain(view, rows, best))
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
    margin = presentation.interval(pair, "cr")
    lead = f"On the same requests, its CR is {margin} above that of {view.short[second]}"
    if pair["cr_low"] is None and leaders.seeds_change_requests(view.manifest):
        return f"{lead}. With one seed, there is no telling whether that is noise."
    if pair["cr_low"] is None:
        return f"{lead}, and no seed changes those."
    if pair["cr_sd"] <= 1e-12:
        return f"{lead}, on every seed alike."
    judged = "beyond noise" if pair["cr_low"] > 0 else "within noise: more seeds may reverse it"
    return f"{lead}, over {pair['seeds']:,} seeds, which is {judged}."


def _why(view: SweepView, best: dict[str, Any], second: dict[str, Any]) -> list[str]:
    """What accounts for most of the difference between the two."""
    name = view.short[second["label"]]
    if best["cr"] == second["cr"]:
        return []
    if view.capacities:
        shares = [
            f"{row['priced_out']:.1%} for their price, and {row['no_room']:.1%} for want of room"
            for row in (best, second)
        ]
        return [f"Of the requests, it turns away {shares[0]}; {name} {shares[1]}."]
    if any(row.get(cause) is None for row in (best, second) for cause in CAUSES):
        return []
    cause = max(CAUSES, key=lambda each: second[each] - best[each])
    theirs, ours = (presentation.amount(row[cause]) for row in (second, best))
    return [f"They differ most in the regret from {CAUSES[cause]}: {ours} against {theirs}."]


def _gain(view: SweepView, rows: pl.DataFrame, best: dict[str, Any]) -> str:
    more = "more" if best["gain"] >= 0 else "less"
    sentence = f"It earns {abs(best['gain']):.1%} {more} than first-come"
    if best["gain_low"] is not None and best["gain_low"] < 0 < best["gain_high"]:
        sentence += ", which is within noise"
    if not presentation.has_invented_rewards(view.manifest):
        return f"{sentence}."
    sentence += ", in a reward that `spucb init` invented"
    column = f"utilisation/{view.capacities[0]}"
    theirs = rows.filter(label="first-come")[column]
    if not (len(theirs) and theirs[0]):
        return f"{sentence}."
    held = best[column] / theirs[0] - 1
    return f"{sentence}; in the time that {view.capacities[0]} is in use, the gain is {held:+.1%}."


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
    if view.focus_groups is None or (rows := view.focus_groups.filter(label=label)).height < 2:
        return []
    worst = rows.sort("admitted_share", -pl.col("arrivals"), "group").row(0, named=True)
    if worst["admitted_share"] >= _NEARLY_ALL:
        return [f"At least {_NEARLY_ALL:.0%} of each group is admitted."]
    alike = (rows["admitted_share"] == worst["admitted_share"]).sum() - 1
    return [
        f"Of the {rows.height:,} groups, {worst['group'][:60]} fares worst, with "
        f"{presentation.count(worst['admitted'])} of {presentation.count(worst['arrivals'])} "
        f"requests admitted in a run{f', and {alike:,} more fare as badly' if alike else ''}."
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
    by_setting = view.summary.partition_by(statistics.SETTING)
    found = filter(None, (leaders.leader(rows, view.manifest) for rows in by_setting))
    counts = Counter(sorted(row["label"] for row in found))
    if not counts:
        return f"No policy is clearly ahead in any of the {len(view.settings)} settings."
    (first, most), *others = counts.most_common(3)
    rest = "".join(f", {view.short[label]} in {count}" for label, count in others)
    if level := len(view.settings) - counts.total():
        rest += f", and in {level} none is clearly ahead"
    return f"{view.short[first]} leads in {most} of the {len(view.settings)} settings{rest}."
