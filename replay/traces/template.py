"""A first experiment for any table: guesses at its time and resources, as a file."""

import json
import os
import re
from pathlib import Path
from typing import Any

from policies.helpers.errors import InputError
from replay.traces.expressions import quoted
from replay.traces.reading.cells import AmbiguityError
from replay.traces.settings import TraceSettings
from replay.traces.source import Source
from replay.traces.window import TraceSummary, read_window

_TIME = r"time|date|arriv|submit|creat|start|when|zeit|(?<![a-z])(ts|t|at)(?![a-z])"
_NOT_A_START = r"end|finish|stop|delet|run|wait|elapsed|duration|cpu|gpu"
_NOT_A_RESOURCE = (
    r"(?<![a-z])(id|no|index|idx|unnamed|end|priority|status|type)(?![a-z])|[a-z](?-i:I[dD])$"
)
_MOST = 4


def _guess(source: Source) -> dict[str, Any]:
    schema, names = source.schema, source.names
    if schema.format:
        return {"format": schema.format.name}
    dated = [name for name in names if schema.kind(name) == "date"]
    numeric = [name for name in names if schema.kind(name) == "number"]
    timely = [
        name
        for name in dated + numeric
        if re.search(_TIME, name, re.I) and not re.search(_NOT_A_START, name, re.I)
    ]
    time = next(iter([name for name in timely if name in dated] + dated + timely), None)
    index = names[0] if names[0] == "column_1" and names[-1] != f"column_{len(names)}" else None
    usable = [
        n for n in numeric if n not in (*timely, index) and not re.search(_NOT_A_RESOURCE, n, re.I)
    ]
    if not (usable := usable or [name for name in numeric if name != time]):
        raise InputError(
            f"{source.name} has no column of numbers to use as a resource. "
            f"Its columns are {', '.join(names[:20])}."
        )
    resources: dict[str, str] = {}
    for name in usable[:16]:
        plain = re.sub(r"\W+", "_", name).strip("_").lower()[:60]
        resources[
            plain if plain and plain not in resources else f"resource_{len(resources) + 1}"
        ] = quoted(name)
    return {"time": time and quoted(time), "resources": resources}


def survey(path: str, assume: bool = False) -> tuple[TraceSettings, TraceSummary]:
    """Read a trace without an experiment. With `assume`, an ambiguity is settled and noted."""
    settings = TraceSettings(path=path)
    notes = list[str]()
    settings = settings.model_copy(update=_guess(Source(settings)))
    while True:
        try:
            summary, _ = read_window(Source(settings), [], 0, allow_negative=True)
        except AmbiguityError as doubt:
            if not assume:
                raise
            settings = settings.model_copy(update={doubt.key: doubt.choices[0]})
            notes.append(
                f'{doubt.doubt} The file says {doubt.key} = "{doubt.choices[0]}": check it.'
            )
        else:
            summary.notes += notes
            return settings, summary


def _text(value: str) -> str:
    """As a TOML string: a literal one where that reads better."""
    literal = '"' in value and "'" not in value and value.isprintable()
    return f"'{value}'" if literal else json.dumps(value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else json.dumps(name, ensure_ascii=False)


def draft(trace: str, folder: Path) -> tuple[str, TraceSummary]:
    """The text of an experiment file in `folder` that runs on `trace` as it is."""
    settings, summary = survey(trace, assume=True)
    stats = {name: each for name, each in summary.resources.items() if each["mean"] > 0}
    if not stats:
        raise InputError(f"{trace} has no column with a positive mean to use as a resource.")
    chosen = [name for name, each in stats.items() if each["min"] >= 0][:_MOST] or [*stats][:1]
    expressions = settings.named_resources()
    first = chosen[0]
    where = f"{expressions[first]} >= 0" if stats[first]["min"] < 0 else None
    path = Path(trace).expanduser()
    shown = (
        path
        if path.is_absolute()
        else os.path.relpath(path.absolute().parent.resolve() / path.name, folder.resolve())
    )

    def reward(shares: list[float]) -> str:
        pairs = zip(chosen, shares, strict=False)
        return _text(
            " + ".join(f"{quoted(n)} * {share / stats[n]['mean']:.3g}" for n, share in pairs)
        )

    name = re.sub(r"[^\w -]+", "", path.name.partition(".")[0])[:60].strip()
    horizon = 5000 if summary.kept >= 10_000 else '"all"'
    lines = [
        "# Give this file to `spucb run`. docs/experiments.md describes every key.",
        f"name = {_text(name or 'trace')}",
        f'horizon = {horizon}  # arrivals in a run: a number, a list, or "all"',
        'seeds = "1-10"',
        "rho = [0.5, 1.0]  # scales the budget",
        'policies = ["adaptive", "sp-ucb-olp:alpha=0.01", "oracle", "random"]  # see `spucb list`',
        "",
        "[trace]  # Expressions are Polars SQL over the trace's columns.",
        f"path = {_text(str(shown))}  # relative to this file",
    ]
    if settings.format:
        lines.append(
            f'format = "{settings.format}"  # supplies column names, the time and a filter'
        )
    elif settings.time:
        lines.append(f"time = {_text(settings.time)}  # a guess; without it, file order holds")
    else:
        lines.append('# time = "COLUMN"  # none was found, so file order holds')
    for key in ("decimal", "dates"):
        if value := getattr(settings, key):
            lines.append(f'{key} = "{value}"  # CHECK: the trace leaves this open')
    condition = _text(where or f"{expressions[first]} > 0")
    lines += [
        f"{'' if where else '# '}where = {condition}  # keep only these rows",
        "# start = 1000  # skip this many kept rows",
        "",
        "[trace.resources]  # What a request uses. Remove any that is no resource, here and below.",
        *(
            f"{'' if n in chosen else '# '}{_key(n)} = {_text(text)}"
            for n, text in expressions.items()
        ),
        "",
        "# These configurations are invented, so that the file runs. Put in your own.",
        "[[configuration]]",
        'name = "standard"',
        f"reward = {reward([1.0] * _MOST)}",
        "noise = 0.1  # sd of Gaussian noise on the reward",
        "",
        "[[configuration]]",
        'name = "lean"',
        f"reward = {reward([0.7] + [0.9] * _MOST)}",
        "noise = 0.1",
        f"use.{_key(first)} = {_text(f'0.6 * {quoted(first)}')}  # if not the trace's",
        "",
        "# [budget]  # Without it: half the mean use. Give per_period or total, by resource.",
        f"# per_period = {{ {_key(first)} = {stats[first]['mean'] / 2:.3g} }}",
    ]
    return "\n".join(lines) + "\n", summary
