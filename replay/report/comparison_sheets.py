"""A comparison in words and tables, for the terminal and the page alike."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from replay.results import presentation, queue_tables, statistics, tables, waits
from replay.results.comparison import DIFFERENCES, Comparison
from replay.results.differences import requests_of
from replay.results.leaders import leader


def titles(comparison: Comparison) -> list[str]:
    pairs = zip(comparison.names, comparison.manifests, strict=True)
    return [f"{name}: {presentation.title(manifest)}" for name, manifest in pairs]


def settings(comparison: Comparison) -> Iterator[tuple[str, pl.DataFrame]]:
    """Each setting's heading, and its rows of the table. Queues have one table: `of_waits`."""
    table, keys = comparison.table, comparison.matched_on
    if comparison.is_of_queues:
        return
    if not keys:
        yield "Each at its own rho and T", table
        return
    for values, rows in table.sort(keys[::-1], maintain_order=True).group_by(
        keys, maintain_order=True
    ):
        formats = {"rho": "rho {:g}", "horizon": "T {:,}"}
        yield ", ".join(formats[k].format(v) for k, v in zip(keys, values, strict=True)), rows


def short_labels(comparison: Comparison) -> dict[str, str]:
    return presentation.short_labels(
        comparison.table["label"].unique(maintain_order=True).to_list()
    )


def header(comparison: Comparison) -> list[str]:
    first, *others = comparison.names
    return ["policy", first, *others, *(f"{name} - {first}" for name in others)]


def figures(comparison: Comparison) -> dict[str, str]:
    """The name of each that is set side by side. CR alone would hide a change of the limits."""
    rewards = {presentation.of_invented_rewards("reward", each) for each in comparison.manifests}
    return {"cr": "CR", "reward": max(rewards, key=len)}


def side_by_side(comparison: Comparison, rows: pl.DataFrame, figure: str) -> list[list[str]]:
    """For each policy of a setting, that figure in each sweep and then the differences."""
    short, lines = short_labels(comparison), []
    for (label,), own in rows.group_by("label", maintain_order=True):
        by_sweep = {row["sweep"]: row for row in own.to_dicts()}
        found = [by_sweep.get(name) for name in comparison.names]
        values = [presentation.interval(row, figure) if row else "-" for row in found]
        changes = (_difference(row, DIFFERENCES[figure]) for row in found[1:])
        lines.append([short[str(label)], *values, *changes])
    return lines


def _difference(row: dict[str, Any] | None, name: str) -> str:
    if not row or row[name] is None:
        return "-"
    return presentation.interval(row, name) + " (unpaired)" * (not row["paired"])


def leaders(comparison: Comparison, rows: pl.DataFrame) -> Iterator[str]:
    """Where another policy leads a setting than in the first sweep, how the two leaders compare."""
    first, *others = (
        leader(rows.filter(sweep=name), manifest)
        for name, manifest in zip(comparison.names, comparison.manifests, strict=True)
    )
    short = short_labels(comparison)
    for number, ours in enumerate(others, 1):
        if first and ours and ours["label"] != first["label"]:
            runs = [
                comparison.runs[n].filter(label=r["label"], rho=r["rho"], horizon=r["horizon"])
                for n, r in ((number, ours), (0, first))
            ]
            apart = _difference(comparison.difference(number, *runs), "difference")
            yield (
                f"{short[ours['label']]} leads in {ours['sweep']}, and {short[first['label']]} in "
                f"{first['sweep']}. Their difference in CR is {apart}."
            )


def notes(comparison: Comparison) -> list[str]:
    """How to read the differences, and what stands in the way."""
    return list(dict.fromkeys(_notes(comparison)))


def _notes(comparison: Comparison) -> Iterator[str]:
    if not comparison.is_of_queues:
        yield from _on_differences(comparison)
    for manifest, runs in zip(comparison.manifests, comparison.runs, strict=True):
        if queue_tables.is_queued(manifest):
            yield from waits.on_lost_jobs(manifest, runs)
            yield from waits.on_the_evidence(manifest, runs)
    yield from _on_each_sweep(comparison)


def _on_differences(comparison: Comparison) -> Iterator[str]:
    paired = comparison.table["paired"].drop_nulls()
    if paired.is_empty():
        yield "The sweeps share no policy at the same rho and T, so no policy has a difference."
    if paired.any():
        yield "Differences are paired: taken seed by seed, over the seeds that both sweeps have."
    if not paired.all():
        yield (
            "An unpaired difference is of runs on other requests: another trace, window, horizon "
            "or seeds. It mixes the effect of those with that of any other change."
        )
    if (
        len({each["digest"] for each in comparison.manifests}) > 1
        or "rho" in comparison.differences
    ):
        yield "Each CR is over its own sweep's benchmark, so a higher CR need not be more reward."
    if len({bool(tables.capacities(each)) for each in comparison.manifests}) > 1:
        yield "Under capacity the benchmark is a seer's bound, so CRs are lower than under budgets."


def _on_each_sweep(comparison: Comparison) -> Iterator[str]:
    for name, manifest, missing in zip(
        comparison.names, comparison.manifests, comparison.missing, strict=True
    ):
        if parts := manifest.get("invented"):
            yield f"In {name}, the {presentation.listed(parts)} are invented by `spucb init`."
        if missing:
            yield f"In {name}, {missing:,} runs failed or are unfinished, and are not counted."


def unit_of(comparison: Comparison) -> waits.Unit:
    same = len({each.get("second") for each in comparison.manifests}) == 1
    return waits.Unit.of(comparison.manifests[0] if same else {}, comparison.summaries["wait_mean"])


def of_waits(comparison: Comparison) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of one table, for all the sweeps with a queue."""
    summaries = comparison.summaries.drop_nulls("expired")
    manifest = max(comparison.manifests, key=queue_tables.has_rewards)
    logs = {requests_of(each) for each in comparison.manifests}
    rows = summaries.drop(name for name in summaries.columns if "logged_utilisation/" in name)
    rows = waits.with_logged(rows) if len(logs) == 1 else rows
    short, unit = short_labels(comparison), unit_of(comparison)
    varied = [name for name in statistics.SETTING if rows[name].n_unique() > 1]
    lines = [
        {"sweep": row["sweep"] or "", "policy": short.get(row["label"], row["label"])}
        | {{"horizon": "T"}.get(name, name): f"{row[name]:,.10g}" for name in varied}
        | waits.cells(row, summaries, manifest, unit)
        for row in rows.to_dicts()
    ]
    return list(lines[0]), [list(each.values()) for each in lines]
