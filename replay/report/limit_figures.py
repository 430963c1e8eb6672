"""What a higher limit would buy, in a sweep with several values of rho."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from replay.report.drawing import DOTTED, legend, line, panels
from replay.report.view import SweepView
from replay.results import presentation

_WITHOUT_THE_CLASS: dict[str, Any] = DOTTED | {"linestyle": "-.", "linewidth": 1.0}
_LABELLED = 10  # values of rho, at most


def reward_against_capacity(view: SweepView) -> Figure | None:
    """What more machines would buy: the mean reward as rho scales every limit."""
    return _reward_against(view, view.capacities[0]) if view.capacities else None


def reward_against_budget(view: SweepView) -> Figure | None:
    """What a larger budget would buy: the mean reward as rho scales every budget."""
    return None if view.capacities else _reward_against(view, view.manifest["resources"][0])


def _reward_against(view: SweepView, resource: str) -> Figure | None:
    horizon, column = view.focus[1], view.limit_column(resource)
    known = view.benchmarks.filter(horizon=horizon)
    if known.height < 2:
        return None
    x_label = f"{column.partition('/')[0]} of {resource}"
    if len(view.manifest["resources"]) > 1:
        x_label += ", and the other limits in proportion"
    figure, (panel,) = panels([f"T {horizon:,}"], x_label, "reward", 3.8)
    for number, rows in view.by_policy(known.join(view.summary, on=["rho", "horizon"]).sort("rho")):
        x, y = rows[column].to_numpy(), rows["reward"].to_numpy()
        panel.plot(x, y, marker="o", markersize=4, zorder=3 - number / 100, **line(number))
    x = known[column].to_numpy()
    panel.plot(x, horizon * known["v_mix"].to_numpy(), **DOTTED)
    others = {"the bound" if view.capacities else "the benchmark": DOTTED}
    if "v_no_context" in known.columns and not view.capacities:
        panel.plot(x, horizon * known["v_no_context"].to_numpy(), **_WITHOUT_THE_CLASS)
        others["the same without the class"] = _WITHOUT_THE_CLASS
    ticks = slice(None, None, -(-len(x) // _LABELLED))
    if x.max() > 20 * x.min():
        panel.set_xscale("log")
        panel.set_xticks(x[ticks], map(presentation.amount, x[ticks]))
        panel.xaxis.set_minor_locator(NullLocator())
    else:
        panel.set_xlim(left=0)
    top = panel.secondary_xaxis("top")
    top.set_xticks(x[ticks], [f"rho {rho:g}" for rho in known["rho"][ticks]])
    top.xaxis.set_minor_locator(NullLocator())
    panel.set_ylim(bottom=min(0.0, panel.get_ylim()[0]))
    return legend(figure, view.names, others)
