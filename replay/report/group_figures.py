"""How each group of requests fares, in a sweep that has a `trace.group`."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from replay.report.drawing import legend, line, panels, wrapped
from replay.report.view import SweepView
from replay.results import presentation


def admitted_by_group(view: SweepView) -> Figure | None:
    """The share of each group's requests that is admitted. A high CR can hide a group shut out."""
    if (rows := view.largest_groups) is None:
        return None
    sizes = dict(rows.select("group", "size").unique(maintain_order=True).rows())
    places = {group: place for place, group in enumerate(sizes)}
    height = 0.9 + len(places) * max(0.3, 0.1 + 0.08 * len(view.labels))
    figure, (panel,) = panels([presentation.setting(*view.focus)], "admitted", "", height)
    bar = 0.8 / len(view.labels)
    for number, own in view.by_policy(rows):
        y = np.array([places[group] for group in own["group"]]) - 0.4 + (number + 0.5) * bar
        colour = line(number)["color"]
        panel.barh(y, own["admitted_share"].to_numpy(), bar, color=colour)
        panel.plot(own["admitted_share"].to_numpy(), y, "o", markersize=3, color=colour)
    names = [f"{wrapped(group)} ({size:,})" for group, size in sizes.items()]
    panel.set_yticks(range(len(names)), names)
    panel.set(
        ylim=(len(names) - 0.5, -0.5), xlim=(-0.01, 1.01), ylabel="group (requests in all runs)"
    )
    panel.yaxis.grid(False)
    panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return legend(figure, view.names)
