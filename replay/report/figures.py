"""The report's figures. Each returns None where the sweep lacks the data for it."""

import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from replay.report.view import MAX_PANELS, SweepView, spread_over
from replay.results import presentation, statistics

STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.titlesize": 10,
    "grid.color": "#e8e8e8",
    "font.size": 9,
    "legend.frameon": False,
}
_ORACLE: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.5}


def _line(number: int) -> dict[str, Any]:
    return {"color": presentation.colour(number), "linestyle": "-" if number < 10 else "--"}


def _short(name: str) -> str:
    return textwrap.fill(name, 44, max_lines=2, placeholder="...", break_on_hyphens=False)


def _title(setting: tuple[float, int]) -> str:
    return f"rho = {setting[0]:g}, T = {setting[1]:,}"


def _panels(
    titles: Sequence[str], x: str, y: str, height: float = 3.2
) -> tuple[Figure, list[Axes]]:
    """Up to three panels a row. Without a name for y, they share a row for each policy."""
    columns = 2 if len(titles) == 4 else min(3, len(titles))
    rows = -(-len(titles) // columns)
    figure = Figure(figsize=(10, rows * height + 0.5), layout="constrained")
    axes: list[Axes] = []
    for index, title in enumerate(titles):
        shared = axes[0] if axes and not y else None
        panel = figure.add_subplot(rows, columns, index + 1, sharey=shared)
        panel.set(title=_short(title), xlabel=x, ylabel=y if index % columns == 0 else "")
        panel.xaxis.set_major_locator(MaxNLocator(8 if columns == 1 else 5, steps=[1, 2, 5, 10]))
        panel.tick_params(labelleft=bool(y) or index % columns == 0)
        axes.append(panel)
    return figure, axes


def _row_panels(view: SweepView, titles: Sequence[str], x: str) -> tuple[Figure, list[Axes]]:
    figure, axes = _panels(titles, x, "", height=0.8 + 0.32 * len(view.labels))
    axes[0].set_yticks(range(len(view.labels)), map(_short, view.labels))
    axes[0].set_ylim(len(view.labels) - 0.5, -0.5)
    return figure, axes


def _legend(figure: Figure, labels: Sequence[str], oracle: str | None = None) -> Figure:
    handles = [Line2D([], [], **_line(number)) for number in range(len(labels))]
    handles += [Line2D([], [], **_ORACLE)] if oracle else []
    names = [*map(_short, labels), *([oracle] if oracle else [])]
    figure.legend(handles, names, loc="outside lower center", ncols=3)
    return figure


def _band(axes: Axes, number: int, x: Any, rows: pl.DataFrame, name: str, marker: str = "") -> None:
    mean, low, high = (rows[f"{name}{end}"].to_numpy() for end in ("", "_low", "_high"))
    axes.plot(x, mean, marker=marker, markersize=4, **_line(number))
    axes.fill_between(x, low, high, color=_line(number)["color"], alpha=0.18, linewidth=0)


def _frame_the_usual(axes: Axes) -> None:
    """Don't let a curve that is several times the median one flatten all the others."""
    curves = [np.asarray(line.get_ydata()) for line in axes.lines]
    heights = np.array([np.abs(curve).max() for curve in curves])
    usual = [curve for curve in curves if np.abs(curve).max() <= 4 * np.median(heights)]
    if 2 < len(usual) < len(curves) and (spread := np.ptp(usual)) > 0:
        axes.set_ylim(np.min(usual) - 0.15 * spread, np.max(usual) + 0.25 * spread)


def cr_by_policy(view: SweepView) -> Figure | None:
    """Competitive ratio over the seeds. Boxes span the quartiles; the dotted line is v_mix."""
    if view.runs["cr"].is_null().all():
        return None
    settings = spread_over(view.settings, MAX_PANELS)
    figure, axes = _row_panels(view, [*map(_title, settings)], "competitive ratio")
    for panel, (rho, horizon) in zip(axes, settings, strict=True):
        panel.axvline(1, **_ORACLE)
        for number, runs in view.by_policy(view.runs, rho=rho, horizon=horizon):
            colour = _line(number)["color"]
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
    """Each policy's CR less that of the best learner on the same seeds, with 95% intervals."""
    pairs = view.paired.filter(against=view.leader).drop_nulls("cr")
    if pairs.is_empty():
        return None
    settings = spread_over(view.settings, MAX_PANELS)
    figure, axes = _row_panels(view, [*map(_title, settings)], "difference in CR")
    figure.suptitle(f"Against {_short(view.leader)}: left of the dotted line is worse", fontsize=10)
    for panel, (rho, horizon) in zip(axes, settings, strict=True):
        panel.axvline(0, **_ORACLE)
        for number, rows in view.by_policy(pairs, rho=rho, horizon=horizon):
            mean = rows["cr"][0]
            reach = (rows["cr_high"] - rows["cr"])[0]
            panel.errorbar(
                mean, number, xerr=reach, marker="o", markersize=4, capsize=4, **_line(number)
            )
    return figure


def regret_over_time(view: SweepView) -> Figure:
    """Mean regret so far, with 95% bands. Spending early makes it dip. Outliers leave the frame."""
    settings = spread_over(view.settings, MAX_PANELS)
    figure, axes = _panels(
        [*map(_title, settings)], "period", "regret", 4.0 if len(settings) == 1 else 3.0
    )
    for panel, (rho, horizon) in zip(axes, settings, strict=True):
        for number, rows in view.by_policy(view.curves, rho=rho, horizon=horizon):
            _band(panel, number, rows["step"].to_numpy(), rows, "regret")
        _frame_the_usual(panel)
    return _legend(figure, view.labels)


def regret_against_root_horizon(view: SweepView) -> Figure | None:
    """Final regret against the root of the horizon, with the exponent fitted on logarithms."""
    summary = view.summary.filter(rho=view.focus[0]).sort("horizon")
    if summary["horizon"].n_unique() < 2:
        return None
    figure, (panel,) = _panels([f"rho = {view.focus[0]:g}"], "√T", "regret", 3.8)
    labels = list(view.labels)
    for number, rows in view.by_policy(summary):
        _band(panel, number, np.sqrt(rows["horizon"].to_numpy()), rows, "regret", "o")
        exponent = statistics.regret_exponent(rows["horizon"].to_list(), rows["regret"].to_list())
        fit = "no exponent" if exponent is None else f"exponent {exponent:.2f}"
        labels[number] = f"{fit}: {labels[number]}"
    return _legend(figure, labels)


def cr_against_rho(view: SweepView) -> Figure | None:
    """Mean competitive ratio against the budget's scale, with 95% bands."""
    summary = view.summary.filter(horizon=view.focus[1]).sort("rho")
    if summary["rho"].n_unique() < 2:
        return None
    figure, (panel,) = _panels([f"T = {view.focus[1]:,}"], "rho", "competitive ratio", 3.8)
    for number, rows in view.by_policy(summary):
        _band(panel, number, rows["rho"].to_numpy(), rows, "cr", "o")
    return _legend(figure, view.labels)


def _by_name(
    view: SweepView, kind: str, names: list[str], y: str
) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each resource or configuration, with every policy's mean curve of `kind`."""
    (rho, horizon) = view.focus
    shown = names[: 2 * MAX_PANELS]
    figure, axes = _panels(shown, "period", y, 2.9)
    part = f"; the first {len(shown)} of {len(names)}" if len(shown) < len(names) else ""
    figure.suptitle(_title(view.focus) + part, fontsize=10)
    for number, rows in view.by_policy(view.curves, rho=rho, horizon=horizon):
        for name, panel in zip(shown, axes, strict=True):
            panel.plot(rows["step"].to_numpy(), rows[f"{kind}/{name}"].to_numpy(), **_line(number))
    return figure, dict(zip(shown, axes, strict=True))


def _mean(view: SweepView, column: str) -> float:
    rho, horizon = view.focus
    return float(view.runs.filter(rho=rho, horizon=horizon)[column].to_numpy().mean())


def prices(view: SweepView) -> Figure:
    """Mean prices against the oracle's. The axis stops at 2.5 times the usual price."""
    figure, axes = _by_name(view, "price", view.manifest["resources"], "price")
    for name, panel in axes.items():
        oracle = _mean(view, f"oracle_price/{name}")
        usual = max(oracle, *(np.median(np.asarray(line.get_ydata())) for line in panel.lines))
        panel.axhline(oracle, **_ORACLE)
        if 0 < 2.5 * usual < panel.get_ylim()[1]:
            panel.set_ylim(-0.1 * usual, 2.5 * usual)
    return _legend(figure, view.labels, "the oracle's price")


def mixture(view: SweepView) -> Figure:
    """Mean weights against the oracle's. A policy that empties its budget swerves at the end."""
    figure, axes = _by_name(view, "mixture", view.manifest["configurations"], "weight")
    for name, panel in axes.items():
        panel.axhline(_mean(view, f"oracle_mixture/{name}"), **_ORACLE)
        panel.set_ylim(-0.04, 1.04)
    return _legend(figure, view.labels, "the oracle's weight")


def budget_use(view: SweepView) -> Figure:
    """Mean share of each budget that is spent, against an even pace."""
    figure, axes = _by_name(view, "used", view.manifest["resources"], "budget used")
    for name, panel in axes.items():
        budget = _mean(view, f"budget/{name}")
        panel.plot([0, view.focus[1]], [0, budget], **_ORACLE)
        panel.set_yticks(np.linspace(0, budget, 5))
        panel.yaxis.set_major_formatter(PercentFormatter(budget, decimals=0))
    return _legend(figure, view.labels, "an even pace")


# By title. A function's name names its PNG file, and its docstring is its caption.
FIGURES: dict[str, Callable[[SweepView], Figure | None]] = {
    "Competitive ratio by policy": cr_by_policy,
    "Paired differences": paired_differences,
    "Regret over time": regret_over_time,
    "Regret against √T": regret_against_root_horizon,
    "Competitive ratio against rho": cr_against_rho,
    "Prices": prices,
    "Mixture": mixture,
    "Budget use": budget_use,
}
