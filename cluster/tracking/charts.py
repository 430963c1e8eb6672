"""The view that a link opens: sweeps' summaries, under the charts that matter most.

It is stored as the UI's own Share button stores one, in a tag of the experiment.
"""

import json
from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

TAG = "mlflow.sharedViewState."
_LONGEST = 5000  # characters in a tag
_SECTION = "spucb"
_TOO_MANY = 60  # summaries, for the UI to draw quickly


def _card(kind: str, key: str) -> dict[str, Any]:
    card = {
        "uuid": f"{_SECTION}-{kind}-{key}",
        "type": kind,
        "metricKey": key,
        "displayName": key,
        "metricSectionId": _SECTION,
    }
    line = {"xAxisKey": "step", "scaleType": "linear", "lineSmoothness": 0, "range": {}}
    return card | line | {"displayPoints": False} if kind == "LINE" else card


def view_state(search: str, keys: list[str], summaries: int) -> str:
    """Of the `summaries` that `search` finds. The UI adds the charts of other keys below."""
    section = {
        "uuid": _SECTION,
        "name": "Final CR, then curves",
        "display": True,
        "isReordered": True,
        # On a first visit a side panel is open, and leaves room for only one chart in a row.
        "columns": 1,
        "cardHeight": 440,
    }
    bars = [_card("BAR", key) for key in ("cr", "gain") if key in keys]
    state = {
        "searchFilter": search,
        "orderByKey": "metrics.`cr`",
        "orderByAsc": False,
        "runsHiddenMode": "SHOW_ALL" if summaries <= _TOO_MANY else "FIRST_20_RUNS",
        "isAccordionReordered": True,
        "compareRunSections": [section],
        "compareRunCharts": bars + [_card("LINE", key) for key in keys if key != "gain"],
    }
    text = json.dumps(state)
    return text if len(text) <= _LONGEST else view_state(search, keys[:-1], summaries)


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
