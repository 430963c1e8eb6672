"""How a policy's CR moves with a parameter that the sweep varies."""

from collections import defaultdict
from typing import Any

import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from replay.report import drawing
from replay.report.drawing import band, line, panels, wrapped
from replay.report.view import MAX_PANELS, MAX_POLICIES, SweepView
from replay.results import presentation

# For each policy and its fixed parameters: the label at each value.
Curves = dict[str, dict[Any, str]]


def _curves(view: SweepView, name: str) -> Curves:
    """A curve for each set of policies that differ only in that parameter."""
    alike: dict[tuple[str, str], dict[Any, str]] = defaultdict(dict)
    for label, (policy, *_) in view.distinctions.items():
        others = dict(view.manifest["parameters"][label])
        if isinstance(others.get(name), int | float | str):
            value = others.pop(name)
            alike[policy, repr(sorted(others.items()))][value] = label
    curves = {}
    for labels in alike.values():
        if len(labels) > 1:
            first = view.distinctions[next(iter(labels.values()))]
            fixed = [pair for pair in first.own.split(",") if pair.partition("=")[0] != name]
            curves[first.named(*fixed, first.common)] = labels
    return dict(list(curves.items())[:MAX_POLICIES])


def _places(panel: Axes, values: list[Any]) -> dict[Any, float]:
    """Numbers lie on an axis, logarithmic if they span decades. Words keep the order given."""
    places = {value: float(place) for place, value in enumerate(values)}
    if all(type(value) in (int, float) for value in values):
        positive = [value for value in values if value > 0]
        if not positive or max(positive) < 20 * min(positive):
            places = {value: value for value in values}
        elif len(positive) == len(values):
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))  # its own is mathtext
            panel.xaxis.set_minor_formatter(NullFormatter())
            places = {value: value for value in values}
        else:
            places = {value: place for place, value in enumerate(sorted(values))}
    if len(values) <= 12:
        panel.set_xticks(list(places.values()), [str(value)[:12] for value in places])
        panel.minorticks_off()
    return places


def cr_against_parameter(view: SweepView) -> Figure | None:
    """Mean competitive ratio as one parameter varies and the others stay."""
    rho, horizon = view.focus
    summary = view.summary.filter(rho=rho, horizon=horizon)
    varied = {name: _curves(view, name) for name in presentation.given_parameters(view.short)}
    shown = [name for name, curves in varied.items() if curves][:MAX_PANELS]
    if not shown:
        return None
    figure, axes = panels([""] * len(shown), "", "competitive ratio", 4.0)
    drawing.heading(figure, presentation.setting(rho, horizon))
    for panel, name in zip(axes, shown, strict=True):
        values = dict.fromkeys(value for labels in varied[name].values() for value in labels)
        places = _places(panel, list(values))
        for number, labels in enumerate(varied[name].values()):
            points = pl.DataFrame(
                {"label": labels.values(), "x": [float(places[v]) for v in labels]}
            )
            if (rows := points.join(summary, on="label").sort("x")).height:
                band(panel, number, rows["x"].to_numpy(), rows, "cr", "o")
        handles = [Line2D([], [], **line(number)) for number in range(len(varied[name]))]
        panel.legend(handles, map(wrapped, varied[name]), fontsize=8)
        panel.set_xlabel(name)
    return figure
