"""What a table's columns are likely to mean, for `inspect` and `init` alike."""

import re
from typing import Any

import polars as pl

from replay.traces.evaluation import TraceSummary, evaluate_trace
from replay.traces.expressions import quoted
from replay.traces.formats import FORMATS
from replay.traces.reading import numbers
from replay.traces.reading.cells import AmbiguityError
from replay.traces.reading.schema import Schema
from replay.traces.settings import TraceSettings
from replay.traces.source import Source, Tell, silent

USED = 4  # resources in a first experiment
_SHOWN = 16
_MOST_LOST = 0.1  # of the rows, to guesses
_MOST_UNFINISHED = 0.25
_BACKWARD = "it ends before it starts"
_LASTS = "its duration"  # a resource's name, while a duration without a time is measured

# Each is matched against whole words of a name.
_ARRIVES = r"arriv\w*|submi\w*|creat(ed?|ion)\w*|queued"
_STARTS = r"start(ed|s|time)?|begins?|began"
_ENDS = r"end(ed|s|time)?|finish\w*|stop(ped)?|delet\w*|complet(ed|ion)|depart\w*"
_CLOCK = r"time(stamp)?|date(time)?|ts|t|at|when|zeit|datum|epoch"
_STAYS = (
    r"duration|dur|elapsed(raw)?|runtime|walltime|lifetime|dauer|(run|exec\w*|wall|service) time"
)
_ASKS = r"(time ?)?limit|estimated?|requested time|req ?time|asked"
_SPANS = rf"{_STAYS}|{_ASKS}|wait\w*|latency|delay|lead|response|proc\w*|cpu|gpu|total|to|per"
_LABELS = (
    r"(job|task|user|node|[pug]|uu)?ids?|no|nr|number|index|idx|unnamed|hash\w*|key|code|name"
    r"|priority|status|state|type|class|kind|user|group|agent|company|queue|partition|job|task|port"
    r"|year|month|week|day|hour|version|seed"
)
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms|millis\\w*": 1e-3,
    "min\\w*": 60,
    "h|hours?": 3600,
    "days?": 86400,
}


def _words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]{2,}s?(?![a-z])|[A-Z]?[a-z]+|[^\W_]", name)).lower()


def _says(name: str, pattern: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", _words(name)) is not None


class _Columns:
    def __init__(self, source: Source) -> None:
        self._schema: Schema = source.schema
        self.dated = [name for name in source.names if self._schema.kind(name) == "date"]
        self.numeric = [name for name in source.names if self._holds_numbers(name)]

    def cells(self, name: str) -> pl.Series:
        cells = self._schema.sample[self._schema.positions[name]]
        return numbers.tidy(cells).drop_nulls() if cells.dtype == pl.String else cells

    def _values(self, name: str) -> pl.Series:
        return self.cells(name).cast(pl.Float64, strict=False).drop_nulls()

    def _holds_numbers(self, name: str) -> bool:
        """Not so hexadecimal names, of which some look like 0123 or 4e56."""
        if self._schema.kind(name) not in ("number", "long"):
            return False
        cells = self.cells(name)
        if cells.dtype != pl.String:
            return True
        odd = cells.str.contains(r"^(?i)(0\d+|\d+e\d\d+|[\da-f]*[a-df][\da-f]*)$")
        return not odd.any() and numbers.look_like_numbers(cells).sum() >= 0.9 * len(cells)

    def _is_clock(self, name: str) -> bool:
        """Whether a column is in order, or of the size of a Unix time."""
        values = self._values(name)
        if len(values) < 3 or values.n_unique() == 1:
            return False
        return (values.diff() < 0).sum() <= 0.05 * len(values) or (values > 1e8).all()

    def is_label(self, name: str) -> bool:
        if self._schema.kind(name) == "long" or re.fullmatch(_LABELS, _words(name).split(" ")[-1]):
            return True
        values = self._values(name)
        counts_rows = len(values) > 5 and (values.diff().drop_nulls() > 0).all()
        return counts_rows and re.fullmatch(r"column_\d+", name) is not None

    def is_span(self, name: str) -> bool:
        """Whether it is a length of time, or a point in time: no resource either way."""
        cells = self.cells(name)
        clocked = cells.dtype == pl.String and cells.str.contains(":", literal=True).any()
        named = _says(
            name, f"{_CLOCK}|{_ARRIVES}|{_STARTS}|{_ENDS}|{_STAYS}|timelimit|latency|asked"
        )
        return named or clocked or cells.dtype == pl.Duration

    def moments(self, pattern: str) -> list[str]:
        """The points in time whose names say `pattern`, dates first."""
        plain = [name for name in self.numeric if not _says(name, f"{_SPANS}|ids?|tokens?|count")]
        return [name for name in self.dated + plain if _says(name, pattern)]

    def times(self) -> list[str]:
        """From the likeliest to be the arrival."""
        bare = [n for n in self.moments(_CLOCK) if re.fullmatch(_CLOCK, _words(n))]
        other = [n for n in self.moments(_CLOCK) if n in self.dated or self._is_clock(n)]
        named = self.moments(_ARRIVES) + self.moments(_STARTS) + bare + other + self.dated
        found = [name for name in dict.fromkeys(named) if not _says(name, _ENDS)]
        return sorted(found, key=lambda name: name not in self.dated)

    def span(self, names: list[str], time: str | None) -> str | None:
        """An expression for the first of these lengths of time: beside dates, in seconds."""
        for name in names:
            for unit, seconds in _SECONDS.items():
                if time in self.dated and _says(name, unit):
                    return f"{quoted(name)} * {seconds:g}"
            return quoted(name)
        return None

    def duration(self, time: str | None) -> str | None:
        stays = [n for n in self.numeric if _says(n, _STAYS) and not _says(n, f"{_ASKS}|cpu|gpu")]
        if stated := self.span(stays, time):
            return stated
        alike = [n for n in self.dated + self.numeric if (n in self.dated) == (time in self.dated)]
        ends = [name for name in self.moments(_ENDS) if name in alike]
        starts = [name for name in self.moments(_STARTS) if name in alike]
        if not (ends and time):
            return None
        return f"{quoted(ends[0])} - {quoted(starts[0] if starts else time)}"


def _first_guess(source: Source) -> dict[str, Any]:
    if format := source.schema.format:
        timed = format.time in source.names and format.duration_is_real
        return {"format": format.name, "duration": True if timed else None}
    columns = _Columns(source)
    time = next(iter(columns.times()), None)
    duration = columns.duration(time)
    amounts = [n for n in columns.numeric if not (columns.is_label(n) or columns.is_span(n))]
    resources: dict[str, str] = {}
    for name in amounts[:_SHOWN]:
        plain = re.sub(r"\W+", "_", name).strip("_").lower()[:60]
        if not plain or plain in resources or plain[0].isdigit():
            plain = f"resource_{plain if plain.isdigit() else len(resources) + 1}"
        resources[plain] = quoted(name)
    guess: dict[str, Any] = {"time": quoted(time) if time else None, "resources": resources}
    if duration and time:
        asked = [name for name in columns.numeric if _says(name, _ASKS) and columns.is_span(name)]
        guess["duration"] = duration
        guess["estimate"] = columns.span(asked, time)
    elif duration:
        resources[_LASTS] = duration
    if (
        "JobID" in source.names
        and columns.cells("JobID").cast(pl.String).str.contains(r"\.[a-z]").any()
    ):
        guess["where"] = {"a step of a job": "JobID NOT LIKE '%.%'"}  # sacct lists both
    return guess


def _without_duration(guess: dict[str, Any]) -> dict[str, Any]:
    where = {why: text for why, text in (guess.get("where") or {}).items() if why != _BACKWARD}
    return guess | {"duration": None, "estimate": None, "where": where or None}


def _revised_timing(guess: dict[str, Any], summary: TraceSummary) -> dict[str, Any] | None:
    read, lost = summary.kept + summary.dropped.total(), summary.lost_to
    if guess.get("time") and lost["trace.time"] > _MOST_LOST * read:
        return _without_duration(guess) | {"time": None}
    if not guess.get("duration"):
        return None
    if lost["trace.duration"] + summary.dropped[_BACKWARD] > _MOST_UNFINISHED * read:
        return _without_duration(guess)
    if lost["trace.estimate"] and guess.get("estimate"):
        return guess | {"estimate": None}
    if not (summary.span and summary.duration):
        return None
    if summary.duration["min"] < 0:
        kept = FORMATS[guess["format"]].where if "format" in guess else guess.get("where") or {}
        return guess | {"where": kept | {_BACKWARD: "duration >= 0"}}
    has_load = summary.span[1] > summary.span[0] and summary.duration["max"] > 0
    return None if has_load else _without_duration(guess)


def _revised_resources(guess: dict[str, Any], summary: TraceSummary) -> dict[str, Any] | None:
    """Those that a first experiment leaves out must cost no row, so that the counts agree."""
    resources = guess.get("resources") or {}
    lost = {name: summary.lost_to[f"trace.resources.{name}"] for name in resources}
    harmful = {name for name in list(resources)[USED:] if lost[name]}
    if lost.get(_LASTS):
        harmful.add(_LASTS)
    if sum(lost.values()) > _MOST_LOST * (summary.kept + summary.dropped.total()):
        harmful.add(max(lost, key=lambda name: lost[name]))
    if not harmful and resources:
        harmful = {
            name for name, each in summary.resources.items() if each["min"] < 0 or each["max"] == 0
        }
    if not harmful:
        return None
    return guess | {"resources": {n: text for n, text in resources.items() if n not in harmful}}


def survey(
    path: str, assume: bool = False, tell: Tell = silent
) -> tuple[TraceSettings, TraceSummary]:
    """Read a trace without an experiment. With `assume`, an ambiguity is settled and noted."""
    source = Source(TraceSettings(path=path))
    guess = _first_guess(source)
    notes = source.notes if "format" in guess else []
    while True:
        if "format" not in guess and not guess["resources"].keys() - {_LASTS}:
            guess["resources"] |= {"requests": "1"}
            notes.append("No column looks like a resource, so each request counts as one.")
        settings = TraceSettings(path=path).model_copy(update=guess)
        try:
            summary, _ = evaluate_trace(Source(settings, tell=tell), [], 0, lenient=True)
        except AmbiguityError as doubt:
            if not assume:
                raise
            guess[doubt.key] = doubt.choices[0]
            notes.append(
                f'{doubt.doubt} The file says {doubt.key} = "{doubt.choices[0]}": check it.'
            )
            continue
        revised = _revised_timing(guess, summary) or _revised_resources(guess, summary)
        if revised is None:
            break
        guess = revised
    summary.notes = list(dict.fromkeys(summary.notes + notes))
    summary.require_rows()
    if _LASTS in summary.resources:
        summary.lasts = guess["resources"].pop(_LASTS)
        summary.duration = summary.resources.pop(_LASTS)
    return settings, summary
