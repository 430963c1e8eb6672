"""The view that a sweep's link opens: its summaries, under the charts that matter most.

It is stored as the UI's own Share button stores one, in a tag of the experiment.
"""

import json
from typing import Any

TAG = "mlflow.sharedViewState."
_LONGEST = 5000  # characters in a tag
_SECTION = "spucb"


def _card(key: str) -> dict[str, Any]:
    return {
        "uuid": f"{_SECTION}-{key}",
        "type": "BAR" if key == "gain" else "LINE",
        "metricKey": key,
        "displayName": key,
        "metricSectionId": _SECTION,
        "xAxisKey": "step",
        "scaleType": "linear",
        "lineSmoothness": 0,
        "displayPoints": False,
        "range": {},
    }


def view_state(sweep: str, keys: list[str]) -> str:
    """For the sweep with that run id. The UI adds the charts of the other keys below."""
    section = {
        "uuid": _SECTION,
        "name": "Regret, CR and prices",
        "display": True,
        "isReordered": True,
    }
    state = {
        "searchFilter": f"tags.`spucb.sweep` = '{sweep}'",
        "orderByKey": "metrics.`cr`",
        "orderByAsc": False,
        "runsHiddenMode": "FIRST_20_RUNS",
        "isAccordionReordered": True,
        "compareRunSections": [section | {"columns": 2, "cardHeight": 300}],
        "compareRunCharts": [_card(key) for key in keys],
    }
    text = json.dumps(state)
    return text if len(text) <= _LONGEST else view_state(sweep, keys[:-1])


def link(server: str, experiment: object = None, view: str | None = None) -> str:
    """By itself, the UI opens on LLM traces."""
    page = f"/{experiment}/runs?compareRunsMode=CHART&" if experiment else "?"
    shared = f"viewStateShareKey={view}&" if view else ""
    return f"{server.rstrip('/')}/#/experiments{page}{shared}workflowType=machine_learning"
