"""From stored records to the tables that users read: runs, series, groups and classes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from policies.helpers.arrays import Floats
from replay.results import parts, presentation, queue_tables, regret
from replay.results.queue_tables import has_rewards, is_queued

RUN_LIST = pl.Schema(
    {
        "run_id": pl.String,
        "policy": pl.String,
        "label": pl.String,
        "seed": pl.Int64,
        "rho": pl.Float64,
        "horizon": pl.Int64,
    }
)
BENCHMARKS = "v_mix", "v_fixed", "v_hindsight"
RESAMPLED = "resampled"  # a column that marks runs on a log with only the served outcomes
_GROUP_TOTALS = ("arrivals", "admitted", "reward")


class Tables(NamedTuple):
    runs: pl.DataFrame
    series: pl.DataFrame
    groups: pl.DataFrame  # empty without trace.group or trace.context
    class_choices: pl.DataFrame  # empty without trace.context
    waits: pl.DataFrame = pl.DataFrame()  # these two are empty without a queue
    sizes: pl.DataFrame = pl.DataFrame()


def capacities(manifest: Mapping[str, Any]) -> list[str]:
    """The resources that are given back."""
    return list(manifest.get("capacities", []))


def budgets(manifest: Mapping[str, Any]) -> list[str]:
    return [name for name in manifest["resources"] if name not in capacities(manifest)]


def has_classes(manifest: Mapping[str, Any]) -> bool:
    return bool(manifest["experiment"].get("trace", {}).get("context"))


def is_late(manifest: Mapping[str, Any]) -> bool:
    return "delay" in manifest["experiment"].get("trace", {})


def is_resampled(manifest: Mapping[str, Any]) -> bool:
    return "served_by" in manifest["experiment"].get("trace", {})


def is_grouped(manifest: Mapping[str, Any]) -> bool:
    return bool(manifest["experiment"].get("trace", {}).get("group")) or has_classes(manifest)


def names_of(manifest: Mapping[str, Any]) -> list[str]:
    """Those of the `Tables` that such a sweep has, besides its runs."""
    has = {"series": True, "groups": is_grouped(manifest), "class_choices": has_classes(manifest)}
    has |= dict.fromkeys(("waits", "sizes"), is_queued(manifest))
    return [name for name in has if has[name]]


def _parameters(manifest: Mapping[str, Any]) -> dict[str, pl.Expr]:
    """A column for each parameter that some label gives. It is text unless all are numbers."""
    by_label, columns = manifest["parameters"], {}
    for name in presentation.given_parameters(by_label):
        values = {label: own.get(name) for label, own in by_label.items()}
        kinds = {type(value) for value in values.values() if value is not None}
        if kinds <= {int, float} and all(abs(value or 0) < 2**63 for value in values.values()):
            cells = pl.Series(values.values(), dtype=pl.Int64 if kinds == {int} else pl.Float64)
        else:
            cells = pl.Series([None if value is None else str(value) for value in values.values()])
        columns[f"param/{name}"] = pl.col("label").replace_strict(list(values), cells)
    return columns


def _groups(records: pl.DataFrame, manifest: Mapping[str, Any]) -> pl.DataFrame:
    if "group" not in records.columns:
        return pl.DataFrame()
    totals = {name: f"group_{name}" for name in _GROUP_TOTALS}
    groups = records.select([*RUN_LIST, "group"], **totals).explode(
        "group", *totals, empty_as_null=False
    )
    if manifest["format"] >= 4:
        groups = groups.with_columns(**_work_of_groups(records, manifest))
    return groups


def _work_of_groups(records: pl.DataFrame, manifest: Mapping[str, Any]) -> dict[str, pl.Series]:
    """Null for the runs of earlier releases, which didn't record it."""
    resources, columns = manifest["resources"], {}
    counts = records["group"].list.len().to_numpy().astype(np.int64)
    for kind in ("asked", "received"):
        work = parts.rows_or_nan(records, f"group_{kind}", counts, len(resources))
        for name in capacities(manifest):
            columns[f"{kind}/{name}"] = pl.Series(work[:, resources.index(name)], nan_to_null=True)
    return columns


def _class_choices(records: pl.DataFrame, configurations: Sequence[str]) -> pl.DataFrame:
    """A row for each run, class and configuration."""
    classes = records.select([*RUN_LIST, "context"], arrivals="context_arrivals").explode(
        "context", "arrivals", empty_as_null=False
    )
    names = pl.DataFrame({"configuration": configurations})
    return classes.join(names, how="cross", maintain_order="left_right").with_columns(
        admitted=records["context_admitted"].explode(empty_as_null=False),
        oracle_mixture=records["context_oracle"].explode(empty_as_null=False),
    )


def _by_name(records: pl.DataFrame, column: str, names: Sequence[str]) -> dict[str, Floats]:
    """A column of lists, each of whole rows of `names`, as an array for each name."""
    table = parts.rows_of(records[column], len(names))
    return {name: table[:, j] for j, name in enumerate(names)}


def _columns(
    records: pl.DataFrame, column: str, names: Sequence[str], only: Collection[str] | None = None
) -> dict[str, Floats]:
    arrays = _by_name(records, column, names)
    return {f"{column}/{name}": arrays[name] for name in (names if only is None else only)}


def _over(above: pl.Expr, below: pl.Expr) -> pl.Expr:
    """Null where nothing could be earned, or no time has passed. Never clipped."""
    return pl.when(below > 0).then(above / below)


def _ratio(periods: str, benchmark: str) -> pl.Expr:
    return _over(pl.col("reward"), pl.col(periods) * pl.col(benchmark))


def unfold(records: pl.DataFrame, manifest: Mapping[str, Any]) -> Tables:
    """`records` has the columns of the run list and of a part."""
    resources, configurations = manifest["resources"], manifest["configurations"]
    spent = budgets(manifest)
    curves, causes = regret.curves_and_causes(records, len(resources), bool(capacities(manifest)))
    so_far = {
        "regret": pl.col("step") * pl.col("v_mix") - pl.col("reward"),
        "cr": _ratio("step", "v_mix"),
    }
    if not regret.is_charged_evenly(manifest):
        short, benchmark = pl.lit(curves["regret"]), pl.lit(curves["benchmark"])
        is_last = pl.col("step") == pl.col("horizon")
        cr = pl.when(is_last).then(so_far["cr"]).otherwise(1 - _over(short, benchmark))
        so_far = {"regret": short, "cr": cr, "benchmark": benchmark}
    series = (
        records.select([*RUN_LIST, "step", "reward", "v_mix"])
        .explode("step", "reward", empty_as_null=False)
        .with_columns(
            **so_far,
            **_columns(records, "used", resources, spent),
            **_columns(records, "price", resources),
            **_columns(records, "mixture", configurations),
        )
        .drop("v_mix")
    )
    last = series.filter(pl.col("step") == pl.col("horizon"))
    finals = [f"used/{name}" for name in spent] + [f"price/{name}" for name in resources]
    runs = records.select(
        [*RUN_LIST, last["reward"], *BENCHMARKS, last["regret"], last["cr"]]
    ).with_columns(
        cr_fixed=_ratio("horizon", "v_fixed"),
        cr_hindsight=_ratio("horizon", "v_hindsight"),
        accepted=records["accepted"],
        solves=records["solves"],
        **_columns(records, "budget", resources, spent),
        **{name: last[name] for name in finals},
        **_columns(records, "oracle_price", resources),
        **_columns(records, "oracle_mixture", configurations),
    )
    if capacities(manifest):
        runs, series = _with_capacity(records, runs, series, manifest)
    if manifest["format"] == 1:  # which has none of the columns below
        return Tables(runs, series, pl.DataFrame(), pl.DataFrame())
    choices = pl.DataFrame()
    if has_classes(manifest):
        runs = runs.with_columns(records["v_no_context"])
        choices = _class_choices(records, configurations)
    if is_late(manifest):
        runs = runs.with_columns(**_columns(records, "overspent", resources, spent))
    # Older parts lack the column, and have one window.
    if trace := manifest["experiment"].get("trace"):
        runs = runs.with_columns(_column_or_nulls(records, "start").fill_null(trace["start"]))
    runs = runs.with_columns(**_parameters(manifest))
    if capacities(manifest):
        runs = runs.with_columns(_column_or_nulls(records, "unrewarded"))
    if is_resampled(manifest):
        runs, series = (each.with_columns(pl.lit(True).alias(RESAMPLED)) for each in (runs, series))
    found = Tables(runs.hstack(causes), series, _groups(records, manifest), choices)
    return _with_a_queue(found, records, manifest) if is_queued(manifest) else found


def _with_a_queue(found: Tables, records: pl.DataFrame, manifest: Mapping[str, Any]) -> Tables:
    """There is no best plan to set a run against, and perhaps no reward."""
    unknown = "^oracle_(?s:.*)$" if has_rewards(manifest) else "^(oracle_(?s:.*)|reward)$"
    nothing = (pl.when(False).then(pl.col(unknown))).name.keep()
    runs, series, groups, choices = (
        each.with_columns(nothing) if each.width else each for each in found[:4]
    )
    if is_grouped(manifest):
        groups = groups.with_columns(**queue_tables.of_groups(records, manifest))
    return Tables(
        runs.with_columns(**queue_tables.of_runs(records, manifest)),
        series.with_columns(**queue_tables.of_series(records, manifest)),
        groups,
        choices,
        queue_tables.waits(records.select(list(RUN_LIST)), records, manifest),
        queue_tables.sizes(records.select(list(RUN_LIST)), records, manifest),
    )


def _column_or_nulls(table: pl.DataFrame, name: str) -> pl.Series:
    return table.get_column(name, default=pl.Series(name, [None] * table.height, pl.Int64))


def with_later_columns(runs: pl.DataFrame, manifest: Mapping[str, Any]) -> pl.DataFrame:
    """With the columns that an earlier release's table lacks, so that the two can be joined.

    `sweep` is the same for runs on the same scenario, in whichever folder they are.
    """
    if manifest["format"] == 1:  # its tables open as they were, and lack other columns too
        return runs
    if capacities(manifest):
        runs = runs.with_columns(_column_or_nulls(runs, "unrewarded"))
    missing = (name for name in regret.CAUSES if name not in runs.columns)
    runs = runs.drop("sweep", strict=False).with_columns(
        pl.lit(None, pl.Float64).alias(name) for name in missing
    )
    sweep = f"{manifest['experiment']['name']} {manifest['digest'][:8]}"
    return runs.with_columns(sweep=pl.lit(sweep))


def _with_capacity(
    records: pl.DataFrame, runs: pl.DataFrame, series: pl.DataFrame, manifest: Mapping[str, Any]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    resources, held = manifest["resources"], capacities(manifest)
    limits, used = (_by_name(records, column, resources) for column in ("budget", "used"))
    points = records["step"].list.len().to_numpy().astype(np.int64)
    firsts, lasts = points.cumsum() - points, points.cumsum() - 1
    time = records["time"].explode(empty_as_null=False).to_numpy()
    ends = _column_or_nulls(records, "last_time").cast(pl.Float64).fill_null(np.inf)
    start, end = (each.to_numpy().repeat(points) for each in (records["first_time"], ends))
    elapsed = np.clip(time, start, end) - start

    def since_the_point_before(totals: Floats) -> Floats:
        changes = np.diff(totals, prepend=0.0)
        changes[firsts] = totals[firsts]
        return changes

    def utilisation(held_for: Floats, offered: Floats) -> pl.Expr:
        return _over(pl.lit(pl.Series(held_for)), pl.lit(pl.Series(offered))).clip(0.0, 1.0)

    so_far, overall = {}, {}
    for name in held:
        offered = limits[name].repeat(points) * elapsed
        overall[f"utilisation/{name}"] = utilisation(used[name][lasts], offered[lasts])
        so_far[f"utilisation/{name}"] = utilisation(used[name], offered)
        so_far[f"busy/{name}"] = utilisation(
            since_the_point_before(used[name]), since_the_point_before(offered)
        )
    series = series.with_columns(
        time=time, **_columns(records, "in_use", resources, held), **so_far
    )
    runs = runs.with_columns(
        **{f"capacity/{name}": limits[name] for name in held},
        **overall,
        **_columns(records, "peak", resources, held),
        blocked=records["blocked"],
        bound_gap=records["bound_gap"],
        gain=_over(pl.col("reward"), pl.lit(records["first_come"])) - 1,
    )
    return runs, series


def empty(manifest: Mapping[str, Any]) -> Tables:
    return unfold(pl.DataFrame(schema={**RUN_LIST, **parts.COLUMNS}), manifest)
