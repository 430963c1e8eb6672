"""What a table's columns are likely to mean, for `inspect` and `init` alike."""

import re
from typing import Any

import numpy as np

from replay.traces.columns import MONEY, OWNERS, Columns, says, words
from replay.traces.evaluation import evaluate_trace
from replay.traces.expressions import quoted
from replay.traces.formats import Format
from replay.traces.reading.cells import AmbiguityError
from replay.traces.settings import TraceSettings
from replay.traces.source import Notify, Source, silent
from replay.traces.summary import TraceSummary
from replay.traces.timing import guess_timing, guess_wait, without_gaps

USED = 4  # resources in a first experiment
_SHOWN = 16
# A guess that drops more than this share of the rows is withdrawn.
_MOST_LOST = 0.1  # of the rows, to guesses
_MOST_UNFINISHED = 0.25  # likewise for a duration: logs often have unfinished jobs
_FAR = 100  # times the longest limit of the first rows; a later one past that may stand for none
_BACKWARD = "it ends before it starts"
_DURATION = "its duration"  # a resource's name, while a duration without a time is measured
_WITHOUT_GAPS = "estimate without gaps"  # in a guess, for when gaps turn up later in the file


def _resource_name(name: str, taken: dict[str, str]) -> str:
    plain = re.sub(r"\W+", "_", name).strip("_").lower()[:60]
    if plain and plain not in taken and not plain[0].isdigit():
        return plain
    return f"resource_{plain if plain.isdigit() else len(taken) + 1}"


def is_money(expression: str) -> bool:
    """Money is spent, so it has a budget even where other resources are given back."""
    return says(expression, MONEY)


def _first_guess(source: Source, notes: list[str]) -> dict[str, Any]:
    if format := source.schema.format:
        timed = format.time in source.names and format.duration and format.duration_is_real
        return {"format": format.name, "duration": True if timed else None}
    columns = Columns(source)
    time, duration, estimate = guess_timing(columns, notes)
    timing = {time, *(name for each in (duration, estimate) if each for name in each.columns)}
    unused = [name for name in columns.numeric if name not in timing and not columns.is_label(name)]
    clocked = [name for name in unused if name in columns.time_columns or columns.is_a_length(name)]
    ids = [name for name in unused if name not in clocked and columns.holds_ids(name)]
    for kind, names in (("times", clocked), ("ids", ids)):
        if names:
            notes.append(f"Taken for {kind}, and so for no resources: {', '.join(names[:_SHOWN])}.")
    for name, example in list(columns.unread().items())[:_SHOWN]:
        notes.append(
            f"{name} is no resource or time, as we can't tell the units of '{example[:60]}'."
        )
    resources: dict[str, str] = {}
    for name in [name for name in unused if name not in clocked + ids][:_SHOWN]:
        resources[_resource_name(name, resources)] = quoted(name)
    guess: dict[str, Any] = {"time": quoted(time) if time else None, "resources": resources}
    if duration and time:
        guess["duration"] = duration.text
    elif duration:
        resources[_DURATION] = duration.text
    if estimate:
        guess["estimate"] = estimate.text
        guess[_WITHOUT_GAPS] = without_gaps(estimate)
    return guess


def _without_duration(guess: dict[str, Any]) -> dict[str, Any]:
    where = {why: text for why, text in (guess.get("where") or {}).items() if why != _BACKWARD}
    return guess | {"duration": None, "estimate": None, "where": where or None}


def _revised_timing(
    guess: dict[str, Any], summary: TraceSummary, format: Format | None, notes: list[str]
) -> dict[str, Any] | None:
    lost = summary.lost_to
    read = summary.kept + summary.dropped.total() - lost["trace.format"]
    if guess.get("time") and lost["trace.time"] > _MOST_LOST * read:
        notes.append(f"{guess['time']} is not the time, as {lost['trace.time']:,} rows lack it.")
        return _without_duration(guess) | {"time": None}
    if not guess.get("duration"):
        return None
    if (unended := lost["trace.duration"] + summary.dropped[_BACKWARD]) > _MOST_UNFINISHED * read:
        notes.append(f"{summary.lasts} is not the duration, as {unended:,} rows lack it.")
        return _without_duration(guess)
    if (filled := guess.get(_WITHOUT_GAPS)) and (
        lost["trace.estimate"] or summary.longest_estimate > _FAR * np.nanmax(filled.values)
    ):
        return guess | {"estimate": filled.text, _WITHOUT_GAPS: None}
    if not (summary.span and summary.duration):
        return None
    if summary.duration["min"] < 0:
        kept = format.where if format else guess.get("where") or {}
        return guess | {"where": kept | {_BACKWARD: "duration >= 0"}}
    has_load = summary.span[1] > summary.span[0] and summary.duration["max"] > 0
    if has_load:
        return None
    notes.append(f"{summary.lasts} is not used as the duration, as no request would hold anything.")
    return _without_duration(guess)


def _revised_resources(
    guess: dict[str, Any], summary: TraceSummary, notes: list[str]
) -> dict[str, Any] | None:
    """Drop resources that lose many rows; and of those that `init` won't use, any that lose one."""
    resources = guess.get("resources") or {}
    lost = {name: summary.lost_to[f"trace.resources.{name}"] for name in resources}
    harmful = {name for name in list(resources)[USED:] if lost[name]}
    if lost.get(_DURATION):
        harmful.add(_DURATION)
    if sum(lost.values()) > _MOST_LOST * (summary.kept + summary.dropped.total()):
        harmful.add(max(lost, key=lambda name: lost[name]))
    why = "some rows lack them"
    if not harmful and resources:
        why = "they are negative somewhere, or always 0"
        harmful = {
            name for name, each in summary.resources.items() if each["min"] < 0 or each["max"] == 0
        }
    if not harmful:
        return None
    if left_out := [resources[name] for name in resources if name in harmful - {_DURATION}]:
        notes.append(f"Left out of the resources, as {why}: {', '.join(left_out)}.")
    return guess | {"resources": {n: text for n, text in resources.items() if n not in harmful}}


def _count_requests_if_need_be(guess: dict[str, Any], notes: list[str]) -> None:
    used = [text for name, text in guess["resources"].items() if name != _DURATION][:USED]
    if not used:
        notes.append("No column looks like a resource, so each request counts as one.")
    elif guess.get("duration") and all(map(is_money, used)):
        notes.append("No column looks like a capacity, so each request holds one place.")
    else:
        return
    guess["resources"] = {"requests": "1"} | guess["resources"]


def _wait_and_owner(source: Source, time: str | None) -> tuple[str | None, str | None]:
    columns, format = Columns(source), source.schema.format
    if format and format.unknown is not None:  # which leaves a column without any value
        known = {quoted(name) for name, values in columns.raw.items() if (values >= 0).any()}
        wait, owner = (each if each in known else None for each in (format.wait, format.owner))
        return wait, owner
    if format:
        return format.wait, format.owner
    arrival = next(name for name in columns.names if quoted(name) == time)
    owners = (name for each in OWNERS for name in columns.names if re.fullmatch(each, words(name)))
    owner = next(owners, None)
    return guess_wait(columns, arrival), quoted(owner) if owner else None


def survey(
    path: str, assume: bool = False, notify: Notify = silent
) -> tuple[TraceSettings, TraceSummary]:
    """Read a trace without an experiment. With `assume`, ambiguities are guessed at and noted."""
    source = Source(TraceSettings(path=path))
    format = source.schema.format
    notes = list(source.notes) if format else []
    guess = _first_guess(source, notes)
    while True:
        if "format" not in guess:
            _count_requests_if_need_be(guess, notes)
        settings = TraceSettings(path=path).model_copy(
            update={key: value for key, value in guess.items() if key != _WITHOUT_GAPS}
        )
        try:
            summary, _ = evaluate_trace(
                source := Source(settings, notify=notify), [], 0, lenient=True
            )
        except AmbiguityError as doubt:
            if not assume:
                raise
            guess[doubt.key] = doubt.choices[0]
            notes.append(
                f'{doubt.doubt} The file says {doubt.key} = "{doubt.choices[0]}": check it.'
            )
            continue
        revised = _revised_timing(guess, summary, format, notes) or _revised_resources(
            guess, summary, notes
        )
        if revised is None:
            break
        guess = revised
    summary.notes = list(dict.fromkeys(summary.notes + notes))
    if settings.duration:
        summary.logged_wait, summary.owner = _wait_and_owner(source, settings.time)
    summary.doubts = list(dict.fromkeys(notes))
    summary.require_rows()
    if _DURATION in summary.resources:
        summary.lasts = guess["resources"].pop(_DURATION)
        summary.duration = summary.resources.pop(_DURATION)
    return source.settings, summary
