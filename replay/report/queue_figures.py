"""The figures of a sweep with a queue."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullLocator

from replay.report import drawing
from replay.report.drawing import legend, line, panels, wrapped
from replay.report.view import SweepView
from replay.results import presentation, statistics, waits
from replay.results.waits import AS_LOGGED, with_logged
from replay.sweeps.waits import SIZES

LOGGED_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--"}
_MOST_GROUPS = 12


def _curves(
    view: SweepView, table: pl.DataFrame, **equal: Any
) -> Iterator[tuple[Any, pl.DataFrame]]:
    """Each policy's style and rows, and then the log's."""
    yield from ((line(number), rows) for number, rows in view.by_policy(table, **equal))
    if (logged := table.filter(label=AS_LOGGED, **equal)).height:
        yield LOGGED_STYLE, logged


def _legend(figure: Figure, view: SweepView, table: pl.DataFrame) -> Figure:
    return legend(
        figure, view.names, {AS_LOGGED: LOGGED_STYLE} if AS_LOGGED in table["label"] else {}
    )


def widen(panel: Axes, axis: str, values: Any) -> None:
    """Start at 0. Where one value dwarfs the others, a logarithmic scale shows them all."""
    values = np.asarray(values, float)
    positive = values[values > 0]
    if len(positive) and positive.max() > 20 * np.quantile(positive, 0.25):
        least = 10.0 ** np.floor(np.log10(max(positive.min(), positive.max() / 1e4)))
        getattr(panel, f"set_{axis}scale")("symlog", linthresh=least, linscale=0.5)
        getattr(panel, f"{axis}axis").set_minor_locator(NullLocator())
        panel.autoscale_view()
    getattr(panel, f"{axis}axis").set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
    getattr(panel, f"set_{axis}lim")(0, None)


def _dots(view: SweepView, table: pl.DataFrame, key: str, names: dict[Any, str]) -> Figure:
    """The mean and the longest wait, with a row for each value of `key`."""
    rho, horizon = view.focus
    curves, places = list(_curves(view, table, rho=rho, horizon=horizon)), list(names)
    height = 0.9 + len(places) * max(0.3, 0.07 * len(curves))
    figure, axes = panels(["mean", "longest"], view.unit.named("wait"), "", height)
    drawing.heading(figure, view.described(rho, horizon))
    for panel, column in zip(axes, ("wait_mean", "wait_max"), strict=True):
        shown = []
        for offset, (style, rows) in zip(
            np.linspace(-0.35, 0.35, len(curves) + 2)[1:], curves, strict=False
        ):
            rows = rows.filter(pl.col(key).is_in(places))
            y = np.array([places.index(each) for each in rows[key]]) + offset
            shown.append(rows[column].to_numpy() / view.unit.size)
            panel.plot(shown[-1], y, "o", markersize=4, color=style["color"], clip_on=False)
        widen(panel, "x", np.concatenate(shown))
        name_rows(panel, list(names.values()))
    return _legend(figure, view, table)


def name_rows(panel: Axes, names: Sequence[str]) -> None:
    panel.set_yticks(range(len(names)), names)
    panel.set_ylim(len(names) - 0.5, -0.5)
    panel.yaxis.grid(False)
    for place in range(0, len(names), 2):
        panel.axhspan(place - 0.5, place + 0.5, color="#f4f5f7", zorder=0)


def wait_distribution(view: SweepView) -> Figure | None:
    """The share of jobs that waited longer than each time. Lower is better, and starvation shows
    at the bottom right. With several seeds, each quantile is their mean.
    """
    assert view.waits is not None
    table = with_logged(statistics.by_quantile(view.waits), "quantile")
    if not (table["wait"] > 0).any():
        return None
    figure, axes = drawing.setting_panels(view, view.unit.named("wait"), "jobs that waited longer")
    for panel, (rho, horizon) in axes.items():
        rows = table.filter(pl.col("wait") > 0, 1 - pl.col("quantile") >= 0.99 / max(horizon, 100))
        for style, own in _curves(view, rows, rho=rho, horizon=horizon):
            panel.plot(own["wait"] / view.unit.size, 100 * (1 - own["quantile"]), **style)
        if panel.lines:
            panel.set(xscale="log", yscale="log", ylim=(None, 105))
            panel.set_xlim(max(panel.get_xlim()[0], panel.get_xlim()[1] / 1e5), None)
            panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:,.10g}"))
            panel.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:g}%"))
            panel.minorticks_off()
    return _legend(figure, view, table)


def queue_over_time(view: SweepView) -> Figure:
    """How many jobs were waiting, at evenly spaced arrivals. A queue that keeps growing is an
    overload, and then waits depend on how long the log is.
    """
    rho, horizon = view.focus
    table = with_logged(view.curves, "step")
    x = "time" if view.has_one_clock else "arrivals"
    figure, (panel,) = panels([view.described(rho, horizon)], x, "jobs waiting", 3.4)
    lengths = []
    for style, rows in _curves(view, table, rho=rho, horizon=horizon):
        lengths.append(rows["waiting"].to_numpy())
        panel.plot(drawing.clock(view, panel, rows), lengths[-1], linewidth=1.1, **style)
    widen(panel, "y", [each.max() for each in lengths])
    return _legend(figure, view, table)


def wait_by_size(view: SweepView) -> Figure | None:
    """A job's size is its largest share of a capacity. Favouring small jobs delays large ones."""
    assert view.by_size is not None
    rho, horizon = view.focus
    counts = view.by_size.filter(rho=rho, horizon=horizon).group_by("size").agg(pl.max("jobs"))
    shares = dict(counts.select("size", pl.col("jobs") / pl.sum("jobs")).rows())
    names = {
        high: f"{100 * low:g}% to {100 * high:g}% ({shares[high]:.1%} of jobs)"
        for low, high in pairwise([0.0, *SIZES.tolist()])
        if shares.get(high, 0) > 0
    }
    return _dots(view, with_logged(view.by_size, "size"), "size", names) if names else None


def _largest(view: SweepView) -> dict[str, str]:
    assert view.largest_groups is not None
    sizes = view.largest_groups.select("group", "size").unique(maintain_order=True)
    return {
        group: f"{wrapped(group, 30)} ({presentation.count(size)} jobs)"
        for group, size in sizes.head(_MOST_GROUPS).rows()
    }


def wait_by_group(view: SweepView) -> Figure | None:
    """The groups with the most jobs. groups.csv has them all."""
    if view.focus_groups is None:
        return None
    return _dots(view, with_logged(view.focus_groups, "group"), "group", _largest(view))


def work_by_group(view: SweepView) -> Figure | None:
    """The groups that asked for the most: a bar is what one asked for, and a dot what it received.
    They differ only where jobs expired or were refused.
    """
    if (rows := view.focus_groups) is None:
        return None
    shown = view.capacities[:3]
    first = f"asked/{shown[0]}"
    most = rows.group_by("group").agg(pl.max(first)).sort(first, "group", descending=[True, False])
    groups = most["group"].head(_MOST_GROUPS).to_list()
    rows = rows.filter(pl.col("group").is_in(groups))
    height = 0.9 + len(groups) * max(0.3, 0.07 * len(view.labels))
    figure, axes = panels(shown, view.unit.named("amount times duration"), "", height)
    drawing.heading(figure, view.described(*view.focus))
    bar = 0.8 / len(view.labels)
    for panel, name in zip(axes, shown, strict=True):
        for number, own in view.by_policy(rows):
            y = np.array([groups.index(each) for each in own["group"]]) - 0.4 + (number + 0.5) * bar
            asked, received = (
                own[f"{kind}/{name}"] / view.unit.size for kind in ("asked", "received")
            )
            panel.barh(y, asked, bar, color="#d5d9de")
            panel.plot(received, y, "o", markersize=4, color=line(number)["color"], clip_on=False)
        panel.xaxis.set_major_formatter(FuncFormatter(lambda x, _: waits.number(x)))
        name_rows(panel, [wrapped(each, 30) for each in groups])
    return legend(figure, view.names)
