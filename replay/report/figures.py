"""The report's figures. Each returns None where the sweep lacks the data for it."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from replay.report import (
    capacity_figures,
    drawing,
    group_figures,
    limit_figures,
    parameter_figures,
    queue_figures,
)
from replay.report.drawing import DOTTED, band, by_name, legend, line, panels
from replay.report.view import SweepView
from replay.results import statistics, tables
from replay.results.regret import CAUSES, is_charged_evenly

_CAUSE_COLOURS = "#5b6fb5", "#e0a030", "#9aa5ad"


def _drop_oversized_bands(axes: Axes) -> None:
    """Remove intervals that dwarf the curves, as when each seed is another window of a trace."""
    heights = [np.asarray(each.get_ydata()) for each in axes.lines]
    if heights and axes.dataLim.height > 1.3 * np.ptp(np.concatenate(heights)):
        for each in list(axes.collections):
            each.remove()
        axes.relim()


def _fit_every_curve(axes: Axes) -> None:
    """Where one curve dwarfs the others, a logarithmic scale shows them all whole."""
    heights = np.array([np.abs(each.get_ydata()).max() for each in axes.lines])
    usual = np.quantile(heights, 0.25) if len(heights) else 0.0
    if 0 < 8 * usual < heights.max(initial=0.0):
        axes.set_yscale("symlog", linthresh=10.0 ** np.floor(np.log10(usual) + 0.5), linscale=1.5)
        axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,g}"))
        axes.autoscale_view()


def cr_by_policy(view: SweepView) -> Figure | None:
    """Competitive ratio over the seeds. Boxes span the quartiles; 1 is the benchmark."""
    if view.runs["cr"].is_null().all():
        return None
    figure, axes = drawing.setting_panels(view, "competitive ratio")
    for panel, (rho, horizon) in axes.items():
        panel.axvline(1, **DOTTED)
        for number, runs in view.by_policy(view.runs, rho=rho, horizon=horizon):
            colour = line(number)["color"]
            panel.boxplot(
                runs["cr"].drop_nulls().to_numpy(),
                positions=[number],
                orientation="horizontal",
                widths=0.6,
                manage_ticks=False,
                patch_artist=True,
                boxprops={"facecolor": (colour, 0.35), "edgecolor": colour},
                medianprops={"color": colour, "linewidth": 2},
                whiskerprops={"color": colour},
                capprops={"color": colour},
                flierprops={"markersize": 3, "markeredgecolor": colour},
            )
    return figure


def paired_differences(view: SweepView) -> Figure | None:
    """Each policy's CR less that of one, on the same seeds, with 95% intervals."""
    pairs = view.paired.filter(against=view.reference).drop_nulls("cr")
    if pairs.is_empty():
        return None
    figure, axes = drawing.setting_panels(view, "difference in CR")
    drawing.heading(
        figure, f"Against {view.short[view.reference]}: left of the dotted line is worse"
    )
    for panel, (rho, horizon) in axes.items():
        panel.axvline(0, **DOTTED)
        for number, rows in view.by_policy(pairs, rho=rho, horizon=horizon):
            mean = rows["cr"][0]
            reach = (rows["cr_high"] - rows["cr"])[0]
            panel.errorbar(
                mean, number, xerr=reach, marker="o", markersize=4, capsize=4, **line(number)
            )
    return figure


def causes_of_regret(view: SweepView) -> Figure | None:
    """Why each policy fell short: it chose configurations with less surplus; it admitted requests
    that were not worth their price, or missed some that were; or it left budget unspent. The
    parts add up to the mean regret, the black mark. By luck or under drift, one can be negative.
    """
    if not set(CAUSES) <= set(view.summary.columns):
        return None
    if (summary := view.summary.drop_nulls(CAUSES)).is_empty():
        return None
    figure, axes = drawing.setting_panels(view, "regret")
    for panel, (rho, horizon) in axes.items():
        panel.axvline(0, color="black", linewidth=0.8)
        for number, rows in view.by_policy(summary, rho=rho, horizon=horizon):
            parts = np.array(rows.select(*CAUSES).row(0))
            gains, losses = np.minimum(parts, 0), np.maximum(parts, 0)
            starts = np.where(parts < 0, gains.cumsum(), losses.cumsum()) - parts
            panel.barh(number, parts, 0.6, starts, color=_CAUSE_COLOURS)
            panel.plot(rows["regret"][0], number, "|", color="black", markersize=16)
    handles = [Patch(color=each) for each in _CAUSE_COLOURS]
    drawing.legend_below(figure, handles, list(CAUSES.values()))
    return figure


def regret_over_time(view: SweepView) -> Figure | None:
    """Mean regret on the requests so far: lower is better. Spending a budget early gains nothing,
    as it counts at its optimal price. A capacity's bound accrues as the seer earns it.
    """
    return None if is_charged_evenly(view.manifest) else _regret_curves(view)


def regret_charged_evenly(view: SweepView) -> Figure | None:
    """The curves of an earlier release. They dip while a policy spends its budget early."""
    return (
        _regret_curves(view) if is_charged_evenly(view.manifest) and not view.capacities else None
    )


def _regret_curves(view: SweepView) -> Figure:
    figure, axes = drawing.setting_panels(view, "period", "regret")
    for panel, (rho, horizon) in axes.items():
        for number, rows in view.by_policy(
            view.curves.drop_nulls("regret"), rho=rho, horizon=horizon
        ):
            band(panel, number, rows["step"].to_numpy(), rows, "regret")
        _drop_oversized_bands(panel)
        _fit_every_curve(panel)
    return legend(figure, view.names)


def regret_against_root_horizon(view: SweepView) -> Figure | None:
    """Final regret against the root of the horizon, with the exponent fitted on logarithms."""
    summary = view.summary.filter(rho=view.focus[0]).sort("horizon")
    if summary["horizon"].n_unique() < 2:
        return None
    figure, (panel,) = panels([f"rho {view.focus[0]:g}"], "√T", "regret", 3.8)
    labels = list(view.names)
    for number, rows in view.by_policy(summary):
        band(panel, number, np.sqrt(rows["horizon"].to_numpy()), rows, "regret", "o")
        exponent = statistics.regret_exponent(rows["horizon"].to_list(), rows["regret"].to_list())
        fit = "no exponent" if exponent is None else f"exponent {exponent:.2f}"
        labels[number] = f"{fit}: {labels[number]}"
    return legend(figure, labels)


def cr_against_rho(view: SweepView) -> Figure | None:
    """Mean competitive ratio as rho scales every limit."""
    summary = view.summary.filter(horizon=view.focus[1]).sort("rho")
    if summary["rho"].n_unique() < 2:
        return None
    figure, (panel,) = panels([f"T {view.focus[1]:,}"], "rho", "competitive ratio", 3.8)
    for number, rows in view.by_policy(summary):
        band(panel, number, rows["rho"].to_numpy(), rows, "cr", "o")
    return legend(figure, view.names)


def _mean(view: SweepView, column: str) -> float:
    rho, horizon = view.focus
    return float(view.runs.filter(rho=rho, horizon=horizon)[column].to_numpy().mean())


def prices(view: SweepView) -> Figure:
    """What a unit of each resource had to earn. The axis stops at 2.5 times the usual price."""
    figure, axes = by_name(
        view, "price", view.manifest["resources"], "price", bool(view.capacities)
    )
    for name, panel in axes.items():
        oracle = _mean(view, f"oracle_price/{name}")
        usual = max(oracle, *(np.median(np.asarray(each.get_ydata())) for each in panel.lines))
        panel.axhline(oracle, **DOTTED)
        if 0 < 2.5 * usual < panel.get_ylim()[1]:
            panel.set_ylim(-0.1 * usual, 2.5 * usual)
    return legend(figure, view.names, {"the oracle's mean price": DOTTED})


def mixture(view: SweepView) -> Figure | None:
    """How often each configuration is chosen. It may swing at the end, as a budget runs out."""
    if len(view.manifest["configurations"]) == 1:
        return None
    figure, axes = by_name(view, "mixture", view.manifest["configurations"], "weight")
    for name, panel in axes.items():
        panel.axhline(_mean(view, f"oracle_mixture/{name}"), **DOTTED)
        panel.set_ylim(-0.04, 1.04)
    return legend(figure, view.names, {"the oracle's weight": DOTTED})


def budget_use(view: SweepView) -> Figure | None:
    """Mean share of each budget that is spent, against an even pace."""
    if not (budgets := tables.budgets(view.manifest)):
        return None
    figure, axes = by_name(view, "used", budgets, "budget used")
    for name, panel in axes.items():
        budget = _mean(view, f"budget/{name}")
        panel.plot([0, view.focus[1]], [0, budget], **DOTTED)
        panel.set_yticks(np.linspace(0, budget, 5))
        panel.yaxis.set_major_formatter(PercentFormatter(budget, decimals=0))
    return legend(figure, view.names, {"an even pace": DOTTED})


# By title. A function's name names its files, and its docstring is its caption.
FIGURES: dict[str, Callable[[SweepView], Figure | None]] = {
    "Competitive ratio by policy": cr_by_policy,
    "Causes of regret": causes_of_regret,
    "Competitive ratio against a parameter": parameter_figures.cr_against_parameter,
    "Which configuration each class got": group_figures.configuration_by_class,
    "Reward against the budget": limit_figures.reward_against_budget,
    "Reward against capacity": limit_figures.reward_against_capacity,
    "Who is admitted, by group": group_figures.admitted_by_group,
    "Who is turned away, and why": capacity_figures.turned_away,
    "Utilisation": capacity_figures.utilisation,
    "Paired differences": paired_differences,
    "Regret over time": regret_over_time,
    "Regret over time, charged evenly": regret_charged_evenly,
    "Regret against √T": regret_against_root_horizon,
    "Competitive ratio against rho": cr_against_rho,
    "Prices": prices,
    "Mixture": mixture,
    "Budget use": budget_use,
}
QUEUE_FIGURES: dict[str, Callable[[SweepView], Figure | None]] = {
    "How long jobs wait": queue_figures.wait_distribution,
    "The queue over time": queue_figures.queue_over_time,
    "Waits by job size": queue_figures.wait_by_size,
    "Waits by group": queue_figures.wait_by_group,
    "Work asked for and received": queue_figures.work_by_group,
    "Utilisation": capacity_figures.utilisation,
    "Budget use": budget_use,
}
