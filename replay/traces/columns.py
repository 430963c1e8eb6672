"""A table's first rows, as a guess sees them: each column's name, and its values."""

import re
from functools import cached_property

import numpy as np
import polars as pl

from policies.helpers.arrays import Floats
from replay.traces import times
from replay.traces.reading import numbers, units
from replay.traces.source import Source

# Each is matched against whole words of a name.
ARRIVES = r"arriv\w*|submi\w*|subtime|creat(ed?|ion)\w*|queued|[cq]time"
STARTS = r"start(ed|s|time)?|begins?|began"
ENDS = r"end(ed|s|time)?|finish\w*|stop(ped)?|delet\w*|complet(ed|ion)|depart\w*"
CLOCK = r"time(stamp)?|date(time)?|ts|t|at|when|zeit|datum|epoch"
DURATIONS = (
    r"duration|dur|elapsed(raw)?|runtime|wall(time|clock)|lifetime|dauer"
    r"|(run|exec\w*|wall|service) time|wall clock"
)
LIMITS = r"(time ?)?limit(raw)?|estimated?|req(uest(ed)?)?|reqtime|asked"
_WAITS = r"wait\w*|latency|delay|lead|response"
_TIME = f"{CLOCK}|{ARRIVES}|{STARTS}|{ENDS}"
_NOT_A_TIME = rf"{DURATIONS}|{_WAITS}|\w*limit\w*|proc\w*|cpu|gpu|total|to|per|ids?|tokens?|count"
_LABELS = (
    r"(job|task|user|node|uu|(req)?[pug])?ids?|no|nr|number|index|idx|unnamed|hash\w*|key|code|name"
    r"|priority|status|state|type|class|kind|user|group|agent|company|queue|partition|job|task|port"
    r"|year|month|week|day|hour|version|seed|site|project|account|ec|rc|exit\w*|signal|flags?"
)
_AMOUNTS = r"\w*(cpu|gpu|core|node|mem|byte|token|size|len)\w*|[kmgt]i?b|num|count"
OWNERS = tuple(
    rf"(\w+ )?{each}( ?(name|id))?" for each in ("user", "owner", "account", "project", "group")
)
MONEY = r"\w*costs?|spen[dt]|price|dollars?|usd|eur(os?)?|cents|bill(ed)?|charged?|fees?|credits?"
_SECONDS = {
    r"ns|nanos\w*": 1e-9,
    r"us|micros\w*": 1e-6,
    r"ms|millis\w*": 1e-3,
    r"s|secs?|seconds?": 1.0,
    r"mins?|minutes?": 60.0,
    r"h|hrs?|hours?": 3600.0,
    r"days?": 86400.0,
}


def words(name: str) -> str:
    return " ".join(re.findall(r"[A-Z]{2,}s?(?![a-z])|[A-Z]?[a-z]+|[^\W_]", name)).lower()


def says(name: str, pattern: str) -> bool:
    return re.search(rf"\b(?:{pattern})\b", words(name)) is not None


def _is_named_a_label(name: str) -> bool:
    parts = words(name).split(" ")
    return parts[0] in ("id", "exit") or re.fullmatch(_LABELS, parts[-1]) is not None


def share(truths: np.ndarray, *among: Floats) -> float:
    """Of the rows in which all of `among` have values; 0 without any."""
    known = np.all([np.isfinite(each) for each in among], axis=0)
    return float(truths[known].mean()) if known.any() else 0.0


class Columns:
    def __init__(self, source: Source) -> None:
        self._schema = schema = source.schema
        self.names = source.guessable
        self.dated = [name for name in self.names if schema.kind(name) == "date"]
        self.numeric = [name for name in self.names if self._holds_numbers(name)]
        rows = source.first_rows(self.dated + self.numeric)
        self.raw = {name: times.as_numbers(column) for name, column in rows.items()}
        # Without placeholders.
        self.values = {n: np.where(times.placeholders(v), np.nan, v) for n, v in self.raw.items()}

    def _cells(self, name: str) -> pl.Series:
        cells = self._schema.sample[self._schema.positions[name]]
        return numbers.tidy(cells).drop_nulls() if cells.dtype == pl.String else cells

    def _known(self, name: str) -> Floats:
        return self.values[name][np.isfinite(self.values[name])]

    def _holds_numbers(self, name: str) -> bool:
        """Hexadecimal ids don't count, though some look like 0123 or 4e56."""
        if self._schema.kind(name) not in ("number", "long"):
            return False
        cells = self._cells(name)
        if cells.dtype != pl.String:
            return True
        if says(name, LIMITS):  # beside words such as UNLIMITED
            return True
        cells = cells.filter(~units.have_units(cells))
        odd = cells.str.contains(r"^(?i)(0\d+|\d+e\d\d+|[\da-f]*[a-df][\da-f]*)$")
        unread = len(cells) - numbers.look_like_numbers(cells).sum()
        return not odd.any() and unread <= 0.1 * len(self._cells(name))

    def distinct(self, name: str) -> int:
        return self._cells(name).n_unique()

    def unread(self) -> dict[str, str]:
        """An example from each column of text that looks like amounts, or is named like times."""
        texts = {n: self._cells(n) for n in self.names if self._schema.kind(n) == "text"}
        amount = r"^[$€£]\s?[\d.,]+$|^[\d.,]+\s?(%|\p{L}[\p{L}/]*)$|^\d+:\d\d$"

        def pattern(name: str) -> str:
            is_timing = says(name, rf"{DURATIONS}|{_TIME}|\w*time\w*|latency")
            return r"\d" if is_timing else amount

        return {
            name: cells[0]
            for name, cells in texts.items()
            if cells.dtype == pl.String and not _is_named_a_label(name)
            if 2 * cells.str.contains(pattern(name)).sum() > len(cells)
        }

    def is_label(self, name: str) -> bool:
        if self._schema.kind(name) == "long" or _is_named_a_label(name):
            return True
        values = self._known(name)
        counts_rows = len(values) > 5 and (np.diff(values) > 0).all()
        return bool(counts_rows) and re.fullmatch(r"column_\d+", name) is not None

    def holds_ids(self, name: str) -> bool:
        """By its values. Large amounts are round if they were asked for, and if they were measured
        they differ in size and seldom repeat.
        """
        values = self._known(name)
        if says(name, f"{_AMOUNTS}|{MONEY}") or (values != np.round(values)).any():
            return False
        nobody = np.isin(values, times.LARGEST)
        distinct = np.unique(values[~nobody & (values > 0)])
        if len(distinct) < 2 - nobody.any() or distinct[0] < 1000:
            return bool(nobody.any()) and not len(distinct)
        is_round = (distinct % 10 == 0) | (distinct % 8 == 0)
        if is_round.mean() > 0.5 or distinct[-1] >= 10 * distinct[0]:
            return False
        counts_up = len(values) > 5 and (np.diff(values) > 0).all()
        return bool(2 * len(distinct) <= len(values) or counts_up or distinct[0] >= 1e12)

    def is_in_seconds(self, name: str) -> bool:
        """Whether its cells are lengths of time by their type, their colons or their units."""
        cells = self._cells(name)
        if cells.dtype != pl.String:
            return cells.dtype == pl.Duration
        own = units.units_of(name, cells)
        return own.of_time if own else cells.str.contains(":", literal=True).any()

    def is_a_length(self, name: str) -> bool:
        """Of time."""
        named = says(name, rf"{DURATIONS}|time(limit(raw)?)?|reqtime|latency|asked")
        return (named or self.is_in_seconds(name)) and name not in self.time_columns

    def unit(self, name: str) -> float | None:
        """The seconds in one unit of a time or a length of time, if anything shows that."""
        if name in self.dated or self.is_in_seconds(name):
            return 1.0
        if name in self.time_columns and (seconds := times.seconds_in_a_unit(self.values[name])):
            return seconds
        is_slurms = words(name) == "timelimit" and "id_job" in self.names  # its table of jobs
        if is_slurms or says(name, "timelimit raw"):
            return 60.0
        return next((seconds for unit, seconds in _SECONDS.items() if says(name, unit)), None)

    def is_absolute(self, name: str) -> bool:
        """Whether it holds dates or Unix times."""
        return name in self.dated or times.ticks_in_a_second(self.values[name]) is not None

    def is_named_a_duration(self, name: str) -> bool:
        if words(name) == "run":  # unless it numbers the runs
            return not self.is_in_order(name) and len(np.unique(self._known(name))) > 10
        return says(name, DURATIONS) and not says(name, f"{LIMITS}|cpu|gpu")

    def is_in_order(self, name: str) -> bool:
        steps = np.diff(self._known(name))
        return len(steps) > 1 and bool((steps < 0).mean() <= 0.05)

    def _is_a_time(self, name: str) -> bool:
        """Whether it holds points in time. Those vary more than a column of codes does."""
        values = self._known(name)
        distinct = len(np.unique(values))
        if distinct < min(2, len(self.values[name])) or says(name, _NOT_A_TIME):
            return False
        if self.is_absolute(name):
            return says(name, _TIME) or (
                (self.is_in_order(name) and 2 * distinct > len(values) > 5)
                and not _is_named_a_label(name)
            )
        if self.is_in_order(name):
            return says(name, _TIME)
        coded = 3 * distinct <= len(values) and values.max() < 100
        named = says(name, f"{ARRIVES}|{STARTS}|{ENDS}") or re.fullmatch(CLOCK, words(name))
        return bool(named) and not coded

    @cached_property
    def time_columns(self) -> list[str]:
        """The columns of points in time, dates first."""
        return self.dated + [name for name in self.numeric if self._is_a_time(name)]

    def varies(self, name: str) -> bool:
        return len(np.unique(self._known(name))) >= min(2, len(self.values[name]))

    def follows(self, later: str, earlier: str) -> bool:
        """Whether `later` is on the same clock as `earlier`, and tends to come after it."""
        if (later in self.dated) != (earlier in self.dated):
            return False
        ours, theirs = self.values[later], self.values[earlier]
        if later not in self.dated and times.ticks_in_a_second(ours) != times.ticks_in_a_second(
            theirs
        ):
            return False
        return share(ours >= theirs, ours, theirs) >= 0.9 and share(ours > theirs, ours, theirs) > 0
