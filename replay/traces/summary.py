"""What a user is told of a trace: its rows and amounts, and what looks wrong about them."""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError
from replay.common.bulk import Bulk
from replay.traces.times import UNIX_SECONDS

_NEVER_ENDS = 1e12  # the duration that the docs advise for a request that never ends
_NOT_STORED = (
    *("lost_to", "lacking", "groups", "contexts", "earlier_digest", "bulk", "longest_estimate"),
    *("capacities", "doubts", "second", "logged_wait", "owner"),
)


@dataclass
class TraceSummary:
    name: str
    digest: str  # of the files
    member: str | None  # of the archive
    format: str | None
    synthetic: bool
    earlier_digest: str = ""  # as earlier releases computed it
    requests: str = ""  # a digest of the values that were read from them
    kept: int = 0
    dropped: Counter[str] = field(default_factory=Counter)  # by the first reason that applies
    # The same counts, by the experiment's key that had no value.
    lost_to: Counter[str] = field(default_factory=Counter)
    lacking: dict[str, str] = field(default_factory=dict)  # by such a key, its first reason
    time: str | None = None
    span: tuple[float, float] | None = None  # of the kept rows' times
    bulk: Bulk | None = None
    dated: bool = False  # whether those are seconds since 1970
    second: float | None = None  # how long one is in their units, if anything shows that
    resources: dict[str, dict[str, float]] = field(default_factory=dict)  # min, mean, sd, max
    lasts: str | None = None  # the duration's expression
    duration: dict[str, float] | None = None  # its min, mean, sd and max
    longest_estimate: float = 0.0
    capacities: dict[str, float] = field(default_factory=dict)  # that the file's header gives
    # Guesses, for an experiment with a queue.
    logged_wait: str | None = None
    owner: str | None = None
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)  # those of the notes that are about guesses
    groups: dict[str | None, int] = field(default_factory=dict)  # each one's code in the table
    contexts: dict[str | None, int] = field(default_factory=dict)  # likewise, of all kept rows

    def for_the_manifest(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in _NOT_STORED}

    @property
    def stragglers(self) -> int:
        """How many kept rows lie far before or after the bulk."""
        return self.kept - (self.bulk.last - self.bulk.first + 1) if self.bulk else 0

    def note_on_stragglers(self, conditions: list[str]) -> str:
        """`conditions` are those of the `where` in force, which a new one replaces."""
        assert self.bulk and self.span and self.time

        def literal(time: float, rounded: Callable[[float], int]) -> str:
            if not self.dated:
                return repr(time).removesuffix(".0")
            return f"'{datetime.fromtimestamp(rounded(time), UTC):%Y-%m-%d %H:%M:%S}'"

        start, end = literal(self.bulk.start, math.floor), literal(self.bulk.end, math.ceil)
        places, conditions = [], [f"({each})" for each in conditions]
        if early := self.bulk.first:
            places.append(f"{early:,} row(s) lie far before the others, which begin at {start}")
            conditions.append(f"{self.time} >= {start}")
        if late := self.stragglers - early:
            places.append(f"{late:,} row(s) lie far after the others, which end at {end}")
            conditions.append(f"{self.time} <= {end}")
        where = json.dumps(" AND ".join(conditions), ensure_ascii=False)
        return (
            f"{', and '.join(places)}. They are played, but a default capacity and the utilisation "
            f"go by the span of the others. To drop them, put under [trace]: where = {where}"
        )

    def lacking_outcomes(self) -> str | None:
        """What to say if most rows were dropped for want of one configuration's numbers."""
        keys = [key for key in self.lacking if key.startswith("configuration[")]
        if sum(self.lost_to[key] for key in keys) <= self.kept:
            return None
        reasons = "; ".join(
            f"{key} in {self.lost_to[key]:,} rows, as {self.lacking[key]}" for key in keys[:6]
        )
        return (
            "A replay needs every configuration's outcome for each request, not only that of the "
            f"one which served it. Missing are {reasons}. Measure or estimate the other outcomes, "
            "or name the column that says which served each row, with trace.served_by."
        )

    def require_rows(self) -> None:
        if self.kept:
            return
        if lacking := self.lacking_outcomes():
            raise InputError(f"{self.name} has no usable rows. {lacking}")
        reasons = "; ".join(f"{count:,}: {why}" for why, count in self.dropped.items())
        advice = " ".join([*self.notes, "Check the file, trace.time and trace.where."])
        raise InputError(f"{self.name} has no usable rows. Dropped were {reasons}. {advice}")

    def warnings_on_durations(self, some: Floats) -> Iterator[str]:
        """`some` are durations from all over the trace."""
        assert self.duration is not None
        some = some[some != _NEVER_ENDS]
        if not self.bulk or not some.any() or (span := self.bulk.end - self.bulk.start) <= 0:
            return
        beside = f"beside the {span:,.6g} from the first arrival to the last"
        units = "Check that trace.duration is in the units of trace.time; for dates, seconds."
        middle, longest = np.median(some), self.duration["max"]
        longest = some.max() if longest == _NEVER_ENDS else longest
        if middle > span:
            yield (
                f"The durations look too long: half are {middle:,.6g} or more, {beside}. So "
                f"little is ever given back. {units}"
            )
        elif longest > (10 if longest > UNIX_SECONDS[0] else 100) * span:
            yield (
                f"The longest duration is {longest:,.6g}, {beside}. If its start or end is a "
                "placeholder, leave such rows out with trace.where."
            )
        elif self.kept * self.duration["mean"] < span / 20:
            yield (
                f"The durations look too short: their mean is {self.duration['mean']:,.6g}, "
                f"{beside}. So the {self.kept:,} requests hardly ever overlap. {units}"
            )
