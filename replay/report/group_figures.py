"""How each kind of request fares, in a sweep that has a `trace.group` or a `trace.context`."""

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from replay.report import drawing
from replay.report.drawing import legend, line, panels, wrapped
from replay.report.view import MAX_GROUPS, MAX_PANELS, NO_GROUP, SweepView, spread_over
from replay.results import presentation

_LISTED = 30  # configurations in a legend


def admitted_by_group(view: SweepView) -> Figure | None:
    """The share of each group's requests that is admitted. A high CR can hide a group shut out."""
    if (rows := view.largest_groups) is None:
        return None
    sizes = dict(rows.select("group", "size").unique(maintain_order=True).rows())
    places = {group: place for place, group in enumerate(sizes)}
    height = 0.9 + len(places) * max(0.3, 0.1 + 0.08 * len(view.labels))
    figure, (panel,) = panels([view.described(*view.focus)], "admitted", "", height)
    bar = 0.8 / len(view.labels)
    for number, own in view.by_policy(rows):
        y = np.array([places[group] for group in own["group"]]) - 0.4 + (number + 0.5) * bar
        colour = line(number)["color"]
        panel.barh(y, own["admitted_share"].to_numpy(), bar, color=colour)
        panel.plot(own["admitted_share"].to_numpy(), y, "o", markersize=3, color=colour)
    names = [f"{wrapped(group)} ({presentation.count(size)})" for group, size in sizes.items()]
    panel.set_yticks(range(len(names)), names)
    panel.set(ylim=(len(names) - 0.5, -0.5), xlim=(-0.01, 1.01), ylabel="group (requests in a run)")
    panel.yaxis.grid(False)
    panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return legend(figure, view.names)


def configuration_by_class(view: SweepView) -> Figure | None:
    """The share of each class that one policy served with each configuration. The rest of a bar was
    turned away. class_choices.csv has every policy and class, and the oracle's weights.
    """
    if view.by_class is None:
        return None
    rows = view.by_class.filter(label=view.reference).with_columns(
        pl.col("context").fill_null(NO_GROUP)
    )
    sizes = rows.group_by("context").agg(pl.col("arrivals").max())
    classes = sizes.sort("arrivals", "context", descending=[True, False])["context"][:MAX_GROUPS]
    names, settings = view.manifest["configurations"], spread_over(view.settings, MAX_PANELS)
    titles = [view.described(*each) for each in settings]
    figure, axes = panels(titles, "share of the class", "", 0.9 + 0.22 * len(classes))
    part = f"; the {len(classes)} largest of {sizes.height:,} classes" * (sizes.height > MAX_GROUPS)
    drawing.heading(figure, view.short[view.reference] + part)
    used = set()
    for panel, (rho, horizon) in zip(axes, settings, strict=True):
        own = rows.filter(pl.col("context").is_in(classes.implode()), rho=rho, horizon=horizon)
        shares = {(c, k): s for c, k, s in own["context", "configuration", "served_share"].rows()}
        left = np.zeros(len(classes))
        for k, name in enumerate(names):
            if (widths := np.array([shares.get((c, name), 0.0) for c in classes])).any():
                panel.barh(range(len(classes)), widths, 0.75, left, color=presentation.colour(k))
                left += widths
                used.add(k)
        panel.set_xlim(0, 1)
        panel.yaxis.grid(False)
        panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes[0].set_yticks(range(len(classes)), map(wrapped, classes))
    axes[0].set_ylim(len(classes) - 0.5, -0.5)
    listed = sorted(used)[:_LISTED]
    handles = [Patch(color=presentation.colour(k)) for k in listed]
    drawing.legend_below(figure, handles, [wrapped(names[k]) for k in listed])
    return figure
