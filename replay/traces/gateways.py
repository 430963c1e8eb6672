"""What `init` makes of a gateway's log, in which each row has the outcome of one model."""

import re
from typing import NamedTuple

import numpy as np

from replay.traces.columns import Columns, says, words
from replay.traces.evaluation import evaluate_trace
from replay.traces.expression_set import Derived
from replay.traces.expressions import quoted
from replay.traces.guessing import is_money
from replay.traces.settings import TraceSettings
from replay.traces.source import Source

_SERVERS = (
    r"(\w+ )*(model|deployment|llm)( (name|id|used|group))?"
    r"|(served|routed|handled) (by|to)|engine|backend|arm|configuration|provider"
)
_CLASSES = (
    r"(\w+ )*(class|kind|category|task|type|topic|domain|intent|source|context|case|benchmark)"
)
_REWARDS = r"quality|scores?|rewards?|rating|grade|correct|accuracy|success|feedback|thumbs"
_MOST_MODELS, _MOST_CLASSES = 64, 100


class Gateway(NamedTuple):
    """Each text is an expression."""

    served_by: str
    context: str | None
    reward: str
    settings: TraceSettings
    largest: dict[str, dict[str, float]]  # by model, its largest use of each resource
    means: dict[str, float]  # of each resource


def _label(columns: Columns, pattern: str, most: int, other: str | None = None) -> str | None:
    named = (name for name in columns.names if re.fullmatch(pattern, words(name)) and name != other)
    return next((name for name in named if 2 <= columns.distinct(name) <= most), None)


def gateway_of(settings: TraceSettings) -> Gateway | None:
    """If a column names a few models, and another holds something like a quality."""
    columns = Columns(Source(settings))
    model = _label(columns, _SERVERS, _MOST_MODELS)
    reward = next((name for name in columns.numeric if says(name, _REWARDS)), None)
    amounts = {
        n: text for n, text in settings.named_resources().items() if not says(text, _REWARDS)
    }
    if settings.format or not (model and reward):
        return None
    money = [(name, text) for name, text in amounts.items() if is_money(text)]
    total = [(name, text) for name, text in money or amounts.items() if says(text, "total")]
    resources = dict(total[:1] or money or amounts) or {"requests": "1"}

    plain = {"resources": resources, "duration": None, "estimate": None, "where": None}
    settings = settings.model_copy(update=plain)
    derived = [
        Derived("served_by", "group", quoted(model)),
        Derived("reward", "reward", quoted(reward)),
    ]
    summary, rows = evaluate_trace(Source(settings), derived, None)
    table = rows.read(0, rows.rows)
    uses, served = table[:, : len(resources)], table[:, len(resources)]
    largest = {
        name: dict(zip(resources, uses[served == code].max(axis=0).tolist(), strict=True))
        for name, code in summary.groups.items()
        if name and name.strip() and name.isprintable()
    }
    # A table with a column of quality for each model has every outcome.
    qualities = [words(name) for name in columns.numeric if says(name, _REWARDS)]
    is_wide = all(any(f" {words(m)} " in f" {each} " for each in qualities) for m in largest)
    if is_wide or not 2 <= len(largest) <= _MOST_MODELS:
        return None
    context = _label(columns, _CLASSES, _MOST_CLASSES, model)
    means = dict(zip(resources, np.mean(uses, axis=0).tolist(), strict=True))
    return Gateway(
        quoted(model), context and quoted(context), quoted(reward), settings, largest, means
    )
