"""The summary as tables: for the page, and for a spreadsheet."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from replay.report.view import SweepView
from replay.results import waits
from replay.results.presentation import (
    count,
    excess,
    interval,
    of_invented_rewards,
    percent,
    ratio,
)
from replay.results.tables import is_resampled


class Sheet(NamedTuple):
    header: list[str]
    blocks: list[list[list[str]]]  # for each setting, its rows
    captions: Sequence[str] = ()  # for each setting, its limits


def _sheet(view: SweepView, rows: pl.DataFrame, cells_of: Any) -> Sheet:
    header, blocks = [], dict[tuple[float, int], list[list[str]]]()
    for row in rows.sort("horizon", "rho", maintain_order=True).to_dicts():
        cells = {
            "Policy": view.short.get(row["label"], row["label"]),
            "rho": f"{row['rho']:g}",
            "T": f"{row['horizon']:,}",
            "Seeds": f"{row['seeds']:,}",
            **cells_of(row),
        }
        header = list(cells)
        blocks.setdefault((row["rho"], row["horizon"]), []).append(list(cells.values()))
    return Sheet(header, list(blocks.values()), [view.limits(*setting) for setting in blocks])


def summary_sheet(view: SweepView, most: int | None = None) -> Sheet:
    def cells(row: Mapping[str, Any]) -> dict[str, str]:
        shared = {"CR": interval(row, "cr"), "Worst CR": ratio(row["cr_worst"])}
        if "v_mix_high" in row:
            shared["Benchmark"] = interval(row, "v_mix")
        if "overspent_worst" in row:
            shared["Overspent"] = excess(row["overspent_worst"])
        if not view.capacities:
            seers = {"CR, hindsight": ratio(row["cr_hindsight"])}
            return shared | {
                "Regret": interval(row, "regret"),
                "Admitted": percent(row["accepted"] / row["horizon"]),
                "CR, fixed": ratio(row["cr_fixed"]),
                **({} if is_resampled(view.manifest) else seers),
            }
        return shared | {
            of_invented_rewards("Gain", view.manifest): interval(row, "gain"),
            "Priced out": percent(row["priced_out"]),
            "No room": percent(row["no_room"]),
            **({"No reward": percent(row["no_reward"])} if view.has_unrewarded else {}),
            **{f"Use of {name}": percent(row[f"utilisation/{name}"]) for name in view.capacities},
        }

    def of_a_queue(row: Mapping[str, Any]) -> dict[str, str]:
        found = waits.cells(row, view.summary, view.manifest, view.unit)
        return {
            name if name.startswith("p95") else name.capitalize(): each
            for name, each in found.items()
        }

    if view.is_queued:
        rows = waits.summary_with_logged(view.summary, view.manifest)
        return _sheet(view, rows.slice(0, most), of_a_queue)
    return _sheet(view, view.summary.slice(0, most), cells)


def paired_sheet(view: SweepView, most: int) -> Sheet:
    def cells(row: Mapping[str, Any]) -> dict[str, str]:
        return {"CR": interval(row, "cr"), "Regret": interval(row, "regret")}

    return _sheet(view, view.paired.filter(against=view.reference).head(most), cells)


def context_sheet(view: SweepView, most: int) -> Sheet | None:
    """Under capacity, the bound is a seer's, so no class adds to it."""
    if view.class_choices is None or view.capacities:
        return None
    rows = []
    for row in view.benchmarks.head(most).to_dicts():
        told, blind = row["v_mix"], row["v_no_context"]
        worth = percent(max(0.0, told / blind - 1) if blind > 0 else None, "+")
        rows.append([view.limits(row["rho"], row["horizon"]), f"{told:.6g}", f"{blind:.6g}", worth])
    return Sheet(["Budget", "With the class", "Without it", "Worth"], [rows])


def group_sheet(view: SweepView) -> Sheet | None:
    if (largest := view.largest_groups) is None:
        return None
    rows = []
    for (group, size), own in largest.group_by("group", "size", maintain_order=True):
        shares = dict(own.select("label", "admitted_share").rows())
        rows.append([str(group), count(size), *(percent(shares.get(each)) for each in view.labels)])
    return Sheet(["Group", "Requests in a run", *view.names], [rows])


def as_csv(table: pl.DataFrame) -> bytes:
    """With an apostrophe before text that a spreadsheet would run as a formula."""
    safe = table.with_columns(pl.col(pl.String).str.replace(r"^([=+\-@\t\r])", "'$1"))
    return safe.write_csv().encode()
