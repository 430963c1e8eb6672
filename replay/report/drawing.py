"""What the figures share: their style, panels, legends and lines."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from replay.report.view import MAX_PANELS, SweepView, spread_over
from replay.results import presentation

_WIDTH = 10.0  # inches, on the page
_PANEL = 2.4  # the least for each
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # users' names stay text
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-5, 8),
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # journals refuse Type 3
}
DOTTED: dict[str, Any] = {"color": "black", "linestyle": ":", "linewidth": 1.5}
_BAND_FROM = 8  # seeds; with fewer, an interval is so wide that it hides the curves


def style(width: float | None) -> dict[Any, Any]:
    """At a given width, type is of the size that it has in print."""
    text, title = (8, 8) if width else (9, 10)
    sizes = {"font.size": text, "axes.titlesize": title, "figure.titlesize": title}
    return (
        _STYLE
        | sizes
        | {"figure.figsize": (width or _WIDTH, 1), "savefig.dpi": 300 if width else 110}
    )


def _width() -> float:
    return matplotlib.rcParams["figure.figsize"][0]


def _letters(inches: float) -> int:
    """About how many fit."""
    return int(inches * 120 / matplotlib.rcParams["font.size"])


def line(number: int) -> dict[str, Any]:
    return {"color": presentation.colour(number), "linestyle": "-" if number < 10 else "--"}


def wrapped(name: str, width: int = 44) -> str:
    width = min(width, _letters(0.4 * _width()))
    return textwrap.fill(name, width, max_lines=4, placeholder="...", break_on_hyphens=False)


def panels(titles: Sequence[str], x: str, y: str, height: float = 3.2) -> tuple[Figure, list[Axes]]:
    """Up to three panels a row. Without a name for y, they share a row for each policy."""
    columns = 2 if len(titles) == 4 else min(3, len(titles))
    columns = max(1, min(columns, int(_width() / _PANEL)))
    rows = -(-len(titles) // columns)
    if y:  # a smaller panel keeps some of its shape
        height *= (_width() / _WIDTH) ** 0.5
    figure = Figure(figsize=(_width(), rows * height + 0.5), layout="constrained")
    room = _width() / columns
    axes: list[Axes] = []
    for index, title in enumerate(titles):
        shared = axes[0] if axes and not y else None
        panel = figure.add_subplot(rows, columns, index + 1, sharey=shared)
        title = textwrap.fill(
            title, _letters((0.8 if y or room > 4 else 0.55) * room), max_lines=4, placeholder="..."
        )
        panel.set(title=title, xlabel=x, ylabel=y if index % columns == 0 else "")
        panel.xaxis.set_major_locator(
            MaxNLocator(8 if room > 6 else 5 if room > 3.3 or y else 3, steps=[1, 2, 5, 10])
        )
        panel.tick_params(labelleft=bool(y) or index % columns == 0)
        axes.append(panel)
    return figure, axes


def setting_panels(view: SweepView, x: str, y: str = "") -> tuple[Figure, dict[Axes, Any]]:
    """A panel for each setting that is shown. Without a name for y, each policy has a row."""
    settings = spread_over(view.settings, MAX_PANELS)
    height = (4.0 if len(settings) == 1 else 3.0) if y else 0.8 + 0.32 * len(view.labels)
    figure, axes = panels([view.described(*each) for each in settings], x, y, height)
    if not y:
        axes[0].set_yticks(range(len(view.labels)), map(wrapped, view.names))
        axes[0].set_ylim(len(view.labels) - 0.5, -0.5)
    return figure, dict(zip(axes, settings, strict=True))


def legend(figure: Figure, names: Sequence[str], others: Mapping[str, Any] = {}) -> Figure:
    """The policies' `names`, and then the `others`, each with the style of its line."""
    styles = [*map(line, range(len(names))), *others.values()]
    handles = [Line2D([], [], **style) for style in styles]
    return legend_below(figure, handles, [*map(wrapped, names), *others])


def legend_below(figure: Figure, handles: Sequence[Any], names: Sequence[str]) -> Figure:
    """In as many columns as fit. On a narrow figure, it gets room of its own."""
    longest = max(len(each) for name in names for each in name.splitlines() or [""])
    columns = max(1, min(5, _letters(_width()) // (longest + 5)))
    figure.legend(handles, names, loc="outside lower center", ncols=columns)
    if _width() < _WIDTH:
        figure.set_figheight(figure.get_figheight() + 0.17 * -(-len(names) // columns))
    return figure


def heading(figure: Figure, text: str) -> None:
    figure.suptitle(textwrap.fill(text, _letters(_width())))


def band(axes: Axes, number: int, x: Any, rows: pl.DataFrame, name: str, marker: str = "") -> None:
    """A mean, with its 95% interval if there are enough seeds."""
    axes.plot(x, rows[name].to_numpy(), marker=marker, markersize=4, **line(number))
    if min(rows["seeds"]) >= _BAND_FROM:
        low, high = rows[f"{name}_low"].to_numpy(), rows[f"{name}_high"].to_numpy()
        axes.fill_between(x, low, high, color=line(number)["color"], alpha=0.15, linewidth=0)


def clock(view: SweepView, panel: Axes, rows: pl.DataFrame) -> Any:
    """The times of a curve's points, or their periods if the seeds have no one clock."""
    x = rows["time" if view.has_one_clock else "step"].to_numpy()
    if not view.has_one_clock:
        return x
    if not (view.manifest["trace"] or {}).get("dated"):
        if not (second := view.manifest.get("second")):
            return x
        name, length = ("days", 86400) if np.ptp(x) > 3 * 86400 * second else ("hours", 3600)
        panel.set_xlabel(name)
        return (x - x[0]) / (length * second)
    panel.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=7))
    panel.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return (x * 1e6).astype(np.int64).astype("datetime64[us]")


def by_name(
    view: SweepView, kind: str, names: list[str], y: str, by_clock: bool = False
) -> tuple[Figure, dict[str, Axes]]:
    """A panel for each resource or configuration, with every policy's mean curve of `kind`."""
    rho, horizon = view.focus
    shown = names[: 2 * MAX_PANELS]
    by_clock &= view.has_one_clock
    figure, axes = panels(shown, "time" if by_clock else "period", y, 2.9)
    part = f"; the first {len(shown)} of {len(names)}" if len(shown) < len(names) else ""
    heading(figure, view.described(rho, horizon) + part)
    for number, rows in view.by_policy(view.curves, rho=rho, horizon=horizon):
        for name, panel in zip(shown, axes, strict=True):
            x = clock(view, panel, rows) if by_clock else rows["step"].to_numpy()
            panel.plot(x, rows[f"{kind}/{name}"].to_numpy(), **line(number))
    return figure, dict(zip(shown, axes, strict=True))
