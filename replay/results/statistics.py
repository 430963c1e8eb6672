"""Means over seeds with 95% Student intervals, and paired differences between policies."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import polars as pl
from scipy.special import stdtrit

from replay.results.queue_tables import LOGGED
from replay.results.regret import CAUSES
from replay.results.tables import RESAMPLED

SETTING = ("rho", "horizon")
CASE = ("policy", "label", *SETTING)  # what the runs that are averaged share
_CURVES = "regret", "cr", "time", "waiting", "logged_waiting", "wait_mean"


def _mean(name: str) -> pl.Expr:
    """Runs of earlier releases lack the causes of regret. A mean of the others wouldn't add up."""
    mean = pl.col(name).mean()
    return pl.when(~pl.col(name).has_nulls()).then(mean) if name in CAUSES else mean


def with_intervals(
    rows: pl.LazyFrame, by: Sequence[str], means: Sequence[str], bounded: Sequence[str]
) -> pl.DataFrame:
    """`seeds` and the `means` of each group, with `_sd`, `_low` and `_high` for `bounded`.

    Seeds that are RESAMPLED from one log differ as other logs would. Their interval is that of a
    bootstrap, which more seeds don't close.
    """
    is_resampled = pl.col(RESAMPLED).any() if RESAMPLED in rows.collect_schema() else pl.lit(False)
    groups = (
        rows.group_by(by, maintain_order=True)
        .agg(
            pl.len().cast(pl.Int64).alias("seeds"),
            is_resampled.alias(RESAMPLED),
            *map(_mean, means),
            *(pl.col(name).std().alias(f"{name}_sd") for name in bounded),
        )
        .collect()
    )
    seeds = groups["seeds"].to_numpy()
    divisors = seeds / np.where(groups.drop_in_place(RESAMPLED), 1 + seeds, 1)
    reach = pl.Series(stdtrit(seeds - 1, 0.975) / np.sqrt(divisors), nan_to_null=True)
    return groups.with_columns(
        (pl.col(name) + sign * reach * pl.col(f"{name}_sd")).alias(f"{name}_{end}")
        for name in bounded
        for end, sign in (("low", -1), ("high", 1))
    )


def without_empty_intervals(means: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Seeds that replay the same jobs alike are one sample, and not a certainty."""
    return means.with_columns(
        pl.when(pl.col(f"{name}_sd") > 1e-12 * pl.col(name).abs())
        .then(name + end)
        .alias(name + end)
        for name, end in product(names, ("_low", "_high", "_sd"))
    )


def _names(runs: pl.DataFrame, kind: str) -> list[str]:
    return [name.partition("/")[2] for name in runs.columns if name.startswith(f"{kind}/")]


def capacities(runs: pl.DataFrame) -> list[str]:
    """The resources that are given back. Users hand us runs without their manifest."""
    return _names(runs, "capacity")


def with_shares(runs: pl.DataFrame) -> pl.DataFrame:
    """With late outcomes, the highest share by which a budget was overspent. Under capacity, the
    shares of requests turned away for their price, for want of room, and for earning nothing.
    """
    if late := _names(runs, "overspent"):
        shares = (pl.col(f"overspent/{name}") / pl.col(f"budget/{name}") for name in late)
        runs = runs.with_columns(overspent=pl.max_horizontal(shares))
    if not capacities(runs):
        return runs
    # Earlier releases did not count those that earn nothing.
    unrewarded = pl.col("unrewarded").fill_null(0) if "unrewarded" in runs.columns else pl.lit(0)
    expired = pl.col("expired").fill_null(0) if "expired" in runs.columns else pl.lit(0)
    requests, blocked = pl.col("horizon"), pl.col("blocked")
    return runs.with_columns(
        priced_out=(requests - pl.col("accepted") - blocked - unrewarded - expired) / requests,
        no_room=blocked / requests,
        no_reward=unrewarded / requests,
    )


def _by_sweep(runs: pl.DataFrame) -> pl.DataFrame:
    """Each run once, with a `sweep` that is shared only by runs which may be averaged.

    A seed that comes twice under one label, as after a policy's file is edited, is another sweep's.
    """
    named = pl.col("sweep") if "sweep" in runs.columns else pl.lit(None, pl.String)
    runs = runs.with_columns(sweep=named.fill_null("unnamed"))
    if not {"run_id", "seed"} <= set(runs.columns):
        return runs
    runs = runs.unique(["run_id", *CASE], keep="first", maintain_order=True)
    repeat = pl.int_range(1, pl.len() + 1).over("sweep", *CASE, "seed")
    numbered = pl.format("{} ({})", "sweep", repeat)
    return runs.with_columns(sweep=pl.when(repeat > 1).then(numbered).otherwise("sweep"))


def summarise(runs: pl.DataFrame) -> pl.DataFrame:
    """A row for each policy and setting. With one seed there is no interval, and it is null.

    Runs of several sweeps are never pooled: each gets its own rows, named in a column `sweep`.
    """
    bounded = ["cr", "regret"]
    plain = ["cr_fixed", "cr_hindsight", "reward", "accepted", "solves"]
    if held := capacities(runs):
        bounded.append("gain")
        plain += ["priced_out", "no_room", "bound_gap"]
        plain += [f"{kind}/{name}" for kind in ("capacity", "utilisation") for name in held]
    if "v_no_context" in runs.columns:
        plain += ["v_mix", "v_no_context"]
    if RESAMPLED in runs.columns:
        bounded += ["reward", "v_mix"]
        plain = [name for name in plain if name not in bounded]
    worst = {"cr_worst": pl.col("cr").min()}
    if late := _names(runs, "overspent"):
        plain += [f"overspent/{name}" for name in late]
        worst["overspent_worst"] = pl.col("overspent").max()
    if held:
        plain.append("no_reward")
    plain += [name for name in CAUSES if name in runs.columns]
    if is_queued := "wait_mean" in runs.columns:
        bounded += ["wait_mean", "slowdown"]
        logged = [name for name in runs.columns if name.startswith(LOGGED)]
        worst |= {n: pl.col(n).max() for n in ("wait_max", *logged) if n.endswith("wait_max")}
        plain += ["wait_p95", "expired", *(name for name in logged if name not in worst)]
    runs = with_shares(_by_sweep(runs))
    case = ["sweep", *CASE] if runs["sweep"].n_unique() > 1 else list(CASE)
    summary = with_intervals(runs.lazy(), case, bounded + plain, bounded)
    if is_queued:
        summary = without_empty_intervals(summary, ["wait_mean", "slowdown"])
    spread = [name + end for name, end in product(bounded, ("", "_low", "_high", "_sd"))]
    summary = summary.join(runs.group_by(case).agg(**worst), on=case, maintain_order="left")
    return summary.select([*case, "seeds", *spread, *worst, *plain])


def by_setting(runs: pl.DataFrame) -> pl.DataFrame:
    """For each setting, the mean of each limit and benchmark."""
    means = pl.col(r"^(v_|budget/|capacity/)(?s:.*)$").mean()
    once = runs.unique([*SETTING, "seed"], maintain_order=True)
    return once.group_by(SETTING).agg(means).sort("horizon", "rho")


def mean_curves(series: pl.LazyFrame) -> pl.DataFrame:
    """A row for each policy, setting and step."""
    means = [n for n in series.collect_schema() if "/" in n or n in _CURVES]
    if "benchmark" in series.collect_schema():  # which a run of an earlier release lacks
        all_have_it = ~pl.col("benchmark").has_nulls().over(*CASE, "step")
        series = series.with_columns(pl.when(all_have_it).then(pl.col("regret", "cr")))
    return with_intervals(series, (*CASE, "step"), means, ["regret", "cr"])


def paired(runs: pl.DataFrame, against: Sequence[str]) -> pl.DataFrame:
    """Each policy's main figures less those of each label in `against`, over shared seeds."""
    is_queued = "wait_mean" in runs.columns
    figures = ["wait_mean", "wait_max", "slowdown"] if is_queued else ["cr", "regret"]
    ours = runs.lazy().select("label", *SETTING, "seed", *figures, f"^{RESAMPLED}$")
    theirs = ours.filter(pl.col("label").is_in(list(against))).rename({"label": "against"})
    differences = (
        ours.join(theirs, on=[*SETTING, "seed"], suffix="_theirs", maintain_order="left_right")
        .filter(pl.col("label") != pl.col("against"))
        .with_columns(pl.col(name) - pl.col(f"{name}_theirs") for name in figures)
    )
    means = with_intervals(differences, ("label", "against", *SETTING), figures, figures)
    return without_empty_intervals(means, figures) if is_queued else means


def regret_exponent(horizons: Sequence[int], regrets: Sequence[float]) -> float | None:
    """The slope of log regret against log T, where every regret is positive."""
    if len(horizons) < 2 or min(regrets) <= 0:
        return None
    return float(np.polyfit(np.log(horizons), np.log(regrets), 1)[0])


def by_group(groups: pl.LazyFrame) -> pl.DataFrame:
    """A row for each policy, setting and group, with its totals over the seeds."""
    names = groups.collect_schema().names()
    summed = ["arrivals", "admitted", "reward", *(name for name in names if "/" in name)]
    totals = groups.group_by(*CASE, "group", maintain_order=True).agg(
        *(pl.when(~pl.col(name).has_nulls()).then(pl.col(name).sum()) for name in summed),
        *_pooled_waits(names, {"": "admitted", LOGGED: "arrivals"}),
    )
    return totals.with_columns(admitted_share=pl.col("admitted") / pl.col("arrivals")).collect()


def _pooled_waits(names: list[str], jobs: dict[str, str]) -> Iterator[pl.Expr]:
    """Over the seeds' jobs. `jobs` names the column that counts them, by the waits' prefix."""
    for prefix, count in jobs.items():
        if (mean := f"{prefix}wait_mean") in names:
            weights = pl.col(count).filter(pl.col(mean).is_not_null()).sum()
            yield ((pl.col(mean) * pl.col(count)).sum() / weights).fill_nan(None)
            yield pl.col(f"{prefix}wait_max").max()


def by_size(sizes: pl.LazyFrame) -> pl.DataFrame:
    """A row for each policy, setting and class of size, with its jobs of all the seeds."""
    waits = _pooled_waits(sizes.collect_schema().names(), {"": "jobs", LOGGED: f"{LOGGED}jobs"})
    return sizes.group_by(*CASE, "size", maintain_order=True).agg(pl.sum("jobs"), *waits).collect()


def by_quantile(waits: pl.LazyFrame) -> pl.DataFrame:
    """A row for each policy, setting and quantile, with its mean over the seeds."""
    means = pl.col("^(logged_)?wait$").mean()
    return waits.group_by(*CASE, "quantile", maintain_order=True).agg(means).collect()


def by_class(choices: pl.LazyFrame) -> pl.DataFrame:
    """A row for each policy, setting, class and configuration: the share of the class's requests
    that it served there, and the oracle's weight.
    """
    means = choices.group_by(*CASE, "context", "configuration", maintain_order=True).agg(
        pl.col("arrivals").mean(),
        served_share=pl.col("admitted").sum() / pl.col("arrivals").sum(),
        oracle_mixture=pl.col("oracle_mixture").mean(),
    )
    return means.collect()
