"""Guessing a table's time, duration and estimate. Names propose, and the values must agree."""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from replay.traces import times
from replay.traces.columns import ARRIVES, CLOCK, ENDS, LIMITS, STARTS, Columns, says, share, words
from replay.traces.expressions import quoted

_FACTORS = (60.0, 1e3, 3600.0, 86400.0, 1e6, 1e9)  # between the usual units of time
_OUTLASTING = 0.2  # of the jobs. In the right units, fewer than this outlast their limits.
_UNITS = (1.0, 60.0, 3600.0, 1e-3, 86400.0, 1e-6, 1e-9)  # in seconds, the likeliest first


class Length(NamedTuple):
    """A length of time, in the units of the trace's time."""

    text: str
    values: Floats
    columns: tuple[str, ...]


def guess_timing(
    columns: Columns, notes: list[str]
) -> tuple[str | None, Length | None, Length | None]:
    """The time, the duration and the estimate."""
    time = _arrival(columns)
    duration = _duration(columns, time, notes)
    estimate = _estimate(columns, time, duration, notes) if time and duration else None
    return time, duration, estimate


def guess_wait(columns: Columns, time: str) -> str | None:
    """How long each job waited: its start less its arrival, or a column that is named so."""
    for name in columns.time_columns:
        if says(name, f"{STARTS}|stime") and columns.follows(name, time):
            return f"{quoted(name)} - {quoted(time)}"
    for name in columns.numeric:
        if re.fullmatch(
            r"(queue )?wait(ed|ing)?( ?time)?( (s|secs?|seconds|ms|mins?|h))?", words(name)
        ):
            return _scaled(columns, name, _factor(columns, name, time) or 1.0).text
    return None


def _arrival(columns: Columns) -> str | None:
    """The column of arrivals. Dates beat numbers, then names decide, then the earliest wins.

    A time that follows the start or the end is when the row was logged, whatever its name.
    """

    def rank(name: str) -> tuple[bool, ...]:
        is_later = any(columns.follows(name, other) for other in candidates if other != name)
        is_bare = re.fullmatch(CLOCK, words(name)) is not None
        return (
            name not in columns.dated,
            any(columns.follows(name, other) for other in served if other != name),
            not says(name, ARRIVES),
            is_later and columns.is_absolute(name),
            not says(name, STARTS),
            not is_bare,
        )

    clocks = [n for n in columns.time_columns if columns.is_absolute(n) or columns.is_in_order(n)]
    served = [name for name in clocks if says(name, f"{STARTS}|{ENDS}")]
    candidates = [n for n in columns.time_columns if columns.varies(n) and not says(n, ENDS)]
    return min(candidates, key=rank, default=None)


def _scaled(columns: Columns, name: str, factor: float) -> Length:
    text = quoted(name)
    if factor != 1:
        text += f" * {factor:g}" if factor > 1 else f" / {1 / factor:g}"
    return Length(text, columns.values[name] * factor, (name,))


def _factor(columns: Columns, name: str, time: str | None) -> float | None:
    """The factor that brings a length into the time's units, if both are known."""
    own, theirs = columns.unit(name), columns.unit(time) if time else None
    return float(f"{own / theirs:.12g}") if own and theirs else None


def _ratio(ours: Floats, theirs: Floats) -> float:
    """The median ratio, or NaN."""
    both = (ours > 0) & (theirs > 0)
    return float(np.median(ours[both] / theirs[both])) if both.any() else np.nan


def _agree(ours: Floats, theirs: Floats) -> bool:
    return share(np.abs(ours - theirs) <= 0.02 * np.abs(theirs) + 1e-9, ours, theirs) >= 0.8


def _end_less_start(columns: Columns, time: str) -> Length | None:
    """End minus start. The end is a time after the arrival that isn't named like a start."""

    def is_a_time(name: str) -> bool:
        if name in columns.time_columns or columns.is_absolute(time):
            return True
        both = np.isfinite(values[name] + values[time])
        if both.sum() < 8 or np.ptp(values[name][both]) == 0 or columns.is_label(name):
            return False
        # On a clock of the trace's own, it must keep pace with the arrivals.
        return np.ptp((values[name] - values[time])[both]) < np.ptp(values[time][both]) / 2

    values = columns.values
    others = [name for name in values if name != time and columns.follows(name, time)]
    later = sorted(
        filter(is_a_time, others), key=lambda name: np.nanmedian(values[name] - values[time])
    )
    ends = [name for name in later if not says(name, f"{STARTS}|{ARRIVES}")]
    if not ends:
        return None
    end = next((name for name in ends if says(name, ENDS)), ends[-1])
    starts = [name for name in columns.time_columns if says(name, STARTS) and name != end]
    start = next((name for name in starts if columns.follows(end, name)), time)
    return Length(f"{quoted(end)} - {quoted(start)}", values[end] - values[start], (end, start))


def _duration(columns: Columns, time: str | None, notes: list[str]) -> Length | None:
    lengths = [name for name in columns.numeric if name not in columns.time_columns]
    named = [name for name in lengths if columns.is_named_a_duration(name)]
    # Where there is another, the wall time is often the one that was asked for.
    limits = [n for n in named if any(_limits(columns, n, columns.values[each]) for each in named)]
    named.sort(key=lambda name: (says(name, r"wall\w*"), name in limits))
    between = _end_less_start(columns, time) if time else None
    if between:
        for name in dict.fromkeys(named + [n for n in lengths if columns.is_a_length(n)]):
            stated = _scaled(columns, name, _factor(columns, name, time) or 1.0)
            if _agree(stated.values, between.values):
                return stated._replace(columns=(name, *between.columns))  # a row may lack its end
        is_sure = says(between.columns[0], ENDS)
        if not named or _in_other_units(columns, named[0], between):
            if not (is_sure or named):
                notes.append(f"{between.columns[0]} follows {time}, so it is taken for the end.")
            return between._replace(columns=(*between.columns, *named[:1]))
        stated = _scaled(columns, named[0], _factor(columns, named[0], time) or 1.0)
        if is_sure and not 0.5 <= _ratio(stated.values, between.values) <= 1.02:
            notes.append(f"{named[0]} disagrees with {between.text}, which is taken instead.")
            return between
    if not named:
        return None
    factor = _factor(columns, named[0], time)
    if factor is None and time and (unit := columns.unit(time)) not in (None, 1.0):
        assert unit is not None
        arrivals = columns.values[time]
        span = np.nanmax(arrivals) - np.nanmin(arrivals)
        if unit > 1 and np.nanmedian(columns.values[named[0]]) > span:
            factor = 1 / unit
        if factor or not between:
            taken = "in seconds" if factor else "so too"
            notes.append(
                f"{time} is in units of {unit:g} s, and {named[0]} is taken to be {taken}."
            )
    return _scaled(columns, named[0], factor or 1.0)


def _in_other_units(columns: Columns, name: str, between: Length) -> bool:
    ratio = _ratio(between.values, columns.values[name])
    return any(0.8 < max(ratio, 1 / ratio) / factor < 1.25 for factor in _FACTORS)


def _limits(columns: Columns, name: str, durations: Floats) -> bool:
    """Whether it is above nearly all the durations, and repeats as what users ask for does."""
    values = columns.values[name]
    repeats = 2 * len(np.unique(values)) <= len(values)
    return repeats and share(values > durations, values, durations) >= 0.9


def _likely_factors(columns: Columns, time: str) -> list[float]:
    """From a length in units that nothing shows to the units of the time."""
    if (unit := columns.unit(time)) is None:
        return [1.0, *_FACTORS, *(1 / each for each in _FACTORS)]
    return [1.0, *(float(f"{each / unit:.12g}") for each in _UNITS)]


def _estimate(columns: Columns, time: str, duration: Length, notes: list[str]) -> Length | None:
    """A length that is named like a time limit, in the units that bring it near the duration."""
    others = [
        name for name in columns.numeric if name not in (*columns.time_columns, *duration.columns)
    ]
    asked = [n for n in others if says(n, LIMITS) and columns.is_a_length(n)]
    asked += [n for n in others if re.fullmatch(r"limit|estimate|wall ?(time|clock)", words(n))]
    asked += [n for n in others if says(n, r"wall\w*") and _limits(columns, n, duration.values)]
    for name in dict.fromkeys(asked):
        given = _is_given(columns.raw[name])
        limits = np.where(given, columns.raw[name], np.nan)
        stated, usual = _factor(columns, name, time), _ratio(limits, duration.values)
        # A limit is seldom below the duration, and users ask for up to hundreds of times more.
        factors, most = ([stated], 1e4) if stated else (_likely_factors(columns, time), 500)
        fitting = [each for each in factors if 0.2 <= usual * each <= most]
        if not fitting or given.mean() < 0.5:
            why = "is not of the durations' size" if given.mean() >= 0.5 else "is mostly empty"
            notes.append(f"{name} {why}, so it is no estimate, and policies see true durations.")
            continue
        if not says(name, "estimated?"):  # a limit that many jobs outlast is in other units
            fitting.sort(key=lambda each: _many_outlast(duration.values, limits * each))
        if not stated and fitting[0] != 1:
            notes.append(f"{name} is of the durations' size only times {fitting[0]:g}. Check that.")
        estimate = _scaled(columns, name, fitting[0])._replace(values=limits * fitting[0])
        return estimate if given.all() else without_gaps(estimate)
    return None


def _many_outlast(durations: Floats, limits: Floats) -> bool:
    return share(times.outlast(durations, limits), durations, limits) > _OUTLASTING


def _is_given(limits: Floats) -> NDArray[np.bool_]:
    return (limits > 0) & ~np.isin(limits, times.LARGEST)


def without_gaps(estimate: Length) -> Length:
    """A request without a limit is taken to have the longest, which tells nothing of its stay."""
    if estimate.text.startswith("IF("):
        return estimate
    longest = np.nanmax(estimate.values)
    limit, never = quoted(estimate.columns[0]), ", ".join(f"{each:.0f}" for each in times.LARGEST)
    given = f"{limit} > 0 AND {limit} NOT IN ({never})"
    return estimate._replace(text=f"IF({given}, {estimate.text}, {longest:.15g})")
