"""The figures of a sweep under capacity. Each returns None for any other."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from replay.report import drawing
from replay.report.drawing import by_name, legend, setting_panels
from replay.report.view import SweepView

_OUTCOME_COLOURS = {
    "admitted": "#4c9a6a",
    "priced out": "#e0a030",
    "no room": "#b8483e",
    "no reward": "#b0b6bd",
}


def turned_away(view: SweepView) -> Figure | None:
    """Each request is admitted, or turned down by the policy, or wanted when there was no room."""
    if not view.capacities:
        return None
    outcomes = list(_OUTCOME_COLOURS)[: None if view.has_unrewarded else -1]
    figure, axes = setting_panels(view, "share of requests")
    for panel, (rho, horizon) in axes.items():
        for number, rows in view.by_policy(view.summary, rho=rho, horizon=horizon):
            rejected = [rows[name.replace(" ", "_")][0] for name in outcomes[1:]]
            shares = np.array([rows["accepted"][0] / horizon, *rejected])
            bars = panel.barh(
                number, shares, 0.6, shares.cumsum() - shares, color=_OUTCOME_COLOURS.values()
            )
        panel.set_xlim(0, 1)
        panel.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    drawing.legend_below(figure, list(bars), list(outcomes))
    return figure


def utilisation(view: SweepView) -> Figure | None:
    """The mean share of each capacity that was in use, between one point and the next."""
    if not view.capacities:
        return None
    figure, axes = by_name(view, "busy", view.capacities, "in use", by_clock=True)
    for panel in axes.values():
        panel.set_ylim(-0.03, 1.03)
        panel.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return legend(figure, view.names)
