"""The view that a link opens: sweeps' summaries, under the charts that matter most.

It is stored as the UI's own Share button stores one, in a tag of the experiment.
"""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import quote

TAG = "mlflow.sharedViewState."
SUMMARIES = "tags.`spucb.kind` = 'summary'"  # and not those that are outdated
_LONGEST = 5000  # characters in a tag
_SECTION = "spucb"
_TOO_MANY = 60  # summaries, for the UI to draw quickly


class Chart(NamedTuple):
    """Of one key: with several, the UI colours the bars by key, and names no run."""

    kind: str  # BAR or LINE
    key: str
    caveat: str = ""  # it goes in the section's name, as the UI shows no bar chart's own


def _card(chart: Chart) -> dict[str, Any]:
    card = {
        "uuid": f"{_SECTION}-{chart.kind}-{chart.key}",
        "type": chart.kind,
        "metricKey": chart.key,
        "displayName": chart.key,
        "metricSectionId": _SECTION,
    }
    line = {"xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0, "range": {}}
    return card | line | {"displayPoints": False} if chart.kind == "LINE" else card


def view_state(search: str, charts: list[Chart], summaries: int) -> str:
    """Of the `summaries` that `search` finds. The UI adds the charts of other keys below."""
    caveats = dict.fromkeys(chart.caveat for chart in charts if chart.caveat)
    cards = {(chart.kind, chart.key): _card(chart) for chart in charts}
    is_of_waits = charts[0].key == "wait_mean"
    section = {
        "uuid": _SECTION,
        "name": ". ".join(["Who is ahead, and why", *caveats]),
        "display": True,
        "isReordered": True,
        # On a first visit a side panel is open, and leaves room for only one chart in a row.
        "columns": 1,
        "cardHeight": 440,
    }
    state = {
        "searchFilter": f"{search} and {SUMMARIES}",
        "orderByKey": "metrics.`wait_mean`" if is_of_waits else "metrics.`cr`",
        "orderByAsc": is_of_waits,
        "runsHiddenMode": "SHOW_ALL" if summaries <= _TOO_MANY else "FIRST_20_RUNS",
        "isAccordionReordered": True,
        "compareRunSections": [section],
        "compareRunCharts": [*cards.values()],
    }
    text = json.dumps(state)
    return text if len(text) <= _LONGEST else view_state(search, charts[:-1], summaries)


def link(server: str, experiments: Sequence[object] = (), view: str | None = None) -> str:
    """By itself, the UI opens on LLM traces."""
    page = "experiments?"
    if len(experiments) == 1:
        page = f"experiments/{experiments[0]}/runs?compareRunsMode=CHART&"
    elif experiments:
        listed = quote(json.dumps([str(each) for each in experiments], separators=(",", ":")))
        page = f"compare-experiments/s?experiments={listed}&compareRunsMode=CHART&"
    shared = f"viewStateShareKey={view}&" if view else ""
    return f"{server.rstrip('/')}/#/{page}{shared}workflowType=machine_learning"
