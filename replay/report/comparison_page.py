"""The report of a comparison."""

import base64
import re
from collections.abc import Iterator
from functools import partial
from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from replay.common.atomic import write_bytes
from replay.report import comparison_sheets as words
from replay.report import drawing, queue_figures
from replay.report.page import drawn, rendered
from replay.report.sheets import Sheet, as_csv
from replay.report.view import MAX_PANELS, MAX_POLICIES, spread_over
from replay.results import presentation, statistics
from replay.results.comparison import Comparison

_MAX_SETTINGS = 50  # that get a table
_LONGEST_TITLE = 60
_MAX_ROWS = 30  # of the figure of waits
_FIGURES = {  # by column: the title, the axis and the caption
    "cr": ("Competitive ratio", "competitive ratio", "Means over the seeds, with 95% intervals."),
    "difference": (
        "Differences",
        "difference in CR",
        "Each policy's CR less its CR in the first sweep, with 95% intervals.",
    ),
    "reward": (
        "Reward",
        "reward",
        "A run's mean reward in each sweep's own units, with 95% intervals.",
    ),
}


def _dots(comparison: Comparison, column: str) -> Figure | None:
    """A panel for each setting, a row for each policy, and a dot for each sweep."""
    settings = [(title, rows.drop_nulls(column)) for title, rows in words.settings(comparison)]
    if not (settings := spread_over([each for each in settings if each[1].height], MAX_PANELS)):
        return None
    short, sweeps = words.short_labels(comparison), comparison.names
    present = pl.concat(rows for _, rows in settings)["label"]
    labels = [label for label in short if label in present][:MAX_POLICIES]
    height = 0.8 + len(labels) * (0.2 + 0.08 * len(sweeps))
    figure, axes = drawing.panels([title for title, _ in settings], _FIGURES[column][1], "", height)
    offsets = np.linspace(-0.3, 0.3, len(sweeps) + 2)[1:-1]
    for panel, (_, rows) in zip(axes, settings, strict=True):
        if column == "difference":
            panel.axvline(0, **drawing.DOTTED)
        for row in rows.filter(pl.col("label").is_in(labels)).to_dicts():
            number, high = sweeps.index(row["sweep"]), row.get(f"{column}_high")
            panel.errorbar(
                row[column],
                labels.index(row["label"]) + offsets[number],
                xerr=None if high is None else high - row[column],
                marker="o",
                markersize=4,
                capsize=3,
                color=presentation.colour(number),
            )
    axes[0].set_yticks(range(len(labels)), [drawing.wrapped(short[each]) for each in labels])
    axes[0].set_ylim(len(labels) - 0.5, -0.5)
    return drawing.legend(figure, sweeps)


def _waits(comparison: Comparison) -> Figure | None:
    """A panel for each figure, a row for each sweep, and a dot for each policy."""
    if "wait_mean" not in comparison.summaries.columns:
        return None
    unit, short = words.unit_of(comparison), words.short_labels(comparison)
    rows = comparison.summaries.drop_nulls("wait_mean")
    labels = [label for label in short if label in rows["label"]][:MAX_POLICIES]
    cases = rows.select("sweep", *statistics.SETTING).unique(maintain_order=True).rows()[:_MAX_ROWS]
    has_settings = len({case[1:] for case in cases}) > 1
    names = [
        f"{name}\n{presentation.setting(*rest)}" if has_settings else name for name, *rest in cases
    ]
    titles = {
        unit.named("mean wait"): "wait_mean",
        unit.named("longest wait"): "wait_max",
        "slowdown": "slowdown",
    }
    height = 0.9 + len(cases) * max(0.45, 0.1 * len(labels))
    figure, axes = drawing.panels(list(titles), "", "", height)
    offsets = np.linspace(-0.35, 0.35, len(labels) + 2)[1:-1]
    for panel, column in zip(axes, titles.values(), strict=True):
        size = 1.0 if column == "slowdown" else unit.size
        for row in rows.filter(pl.col("label").is_in(labels)).to_dicts():
            if (case := (row["sweep"], row["rho"], row["horizon"])) in cases:
                number, high = labels.index(row["label"]), row.get(f"{column}_high")
                reach = None if high is None else (high - row[column]) / size
                y, colour = cases.index(case) + offsets[number], presentation.colour(number)
                panel.errorbar(
                    row[column] / size, y, xerr=reach, marker="o", markersize=5, color=colour
                )
        queue_figures.widen(panel, "x", rows[column] / size)
        queue_figures.name_rows(panel, [drawing.wrapped(name, 30) for name in names])
    return drawing.legend(figure, [short[label] for label in labels])


def _figures(comparison: Comparison) -> Iterator[dict[str, str]]:
    synthetic = any(each["synthetic"] for each in comparison.manifests)
    if _FIGURES and (files := drawn(partial(_waits, comparison), synthetic)):
        caption = "Lower is better. Bars are 95% intervals, where the seeds differ."
        yield {"title": "Waits", "caption": caption, "png": base64.b64encode(files["png"]).decode()}
    for column, (title, _, caption) in _FIGURES.items():
        if files := drawn(partial(_dots, comparison, column), synthetic):
            png = base64.b64encode(files["png"]).decode()
            yield {"title": title, "caption": caption, "png": png}


def write_comparison(comparison: Comparison, out: str | PathLike[str] | None) -> Path:
    """Write the page and its table into `out`, else results/A-vs-B, and return the page's path."""
    name = re.sub(r"[^\w.-]+", "-", "-vs-".join(comparison.names)).strip("-.")[:100]
    folder = Path(out).expanduser() if out else Path("results", name)
    folder.mkdir(parents=True, exist_ok=True)
    write_bytes(folder / "comparison.csv", as_csv(comparison.table))
    header = ["Policy", *words.header(comparison)[1:]]
    settings = [
        (
            title,
            {
                name: Sheet(header, [words.side_by_side(comparison, rows, figure)])
                for figure, name in words.figures(comparison).items()
            },
            words.leaders(comparison, rows),
        )
        for title, rows in spread_over(list(words.settings(comparison)), _MAX_SETTINGS)
    ]
    waits = None
    if "wait_mean" in comparison.table.columns:
        names, lines = words.of_waits(comparison)
        waits = Sheet(names, [lines])
    differing = [[key, *values] for key, values in comparison.differences.items()]
    title = " against ".join(comparison.names)
    page = rendered(
        "comparison.html",
        title=title if len(title) <= _LONGEST_TITLE else f"{len(comparison.names)} sweeps compared",
        sweeps=words.titles(comparison),
        differing=Sheet(["", *comparison.names], [differing]) if differing else None,
        notes=words.notes(comparison),
        settings=settings,
        waits=waits,
        figures=_figures(comparison),
    )
    write_bytes(folder / "comparison.html", page)
    return folder / "comparison.html"
