"""What the values of a column of times give away: their unit, and which are no times at all."""

import numpy as np
import polars as pl
from numpy.typing import NDArray

from policies.helpers.arrays import Floats

UNIX_SECONDS = 3e8, 4.2e9  # the years 1979 to 2103
_TICKS = 1.0, 1e3, 1e6, 1e9  # in a second
_DAY = 86400.0
_DAYS = 29_000, 74_000  # the same years, as spreadsheets count
_YEAR_1900 = -2_208_988_800.0  # where spreadsheets and some databases begin
LARGEST = 2.0**31 - 1, 2.0**32 - 2, 2.0**32 - 1  # what 32 bits hold, for "never"
MANY = 0.1  # the share of the requests from which an oddity is worth a note


def outlast(durations: Floats, estimates: Floats) -> NDArray[np.bool_]:
    """By more than it takes to stop a job at its limit."""
    return durations > 1.2 * estimates


def as_numbers(column: pl.Series) -> Floats:
    """Dates as seconds since 1970, and NaN for no value."""
    if column.dtype == pl.Datetime:
        return (column.dt.epoch("us") / 1e6).to_numpy()
    return column.cast(pl.Float64, strict=False).to_numpy()


def _could_be_placeholders(seconds: Floats) -> NDArray[np.bool_]:
    """Within a day of 0 covers both -1 and the start of 1970 in any time zone."""
    return (np.abs(seconds) <= _DAY) | (seconds <= _YEAR_1900 + _DAY) | np.isin(seconds, LARGEST)


def ticks_in_a_second(values: Floats) -> float | None:
    """If they are Unix times: of that size, and all within a few decades of each other."""
    values = values[:: 1 + len(values) // 4096]
    values = values[np.isfinite(values)]
    for ticks in _TICKS:
        seconds = values[~_could_be_placeholders(values / ticks)] / ticks
        if len(seconds):
            low, middle, high = np.quantile(seconds, [0.05, 0.5, 0.95])
            if UNIX_SECONDS[0] <= middle <= UNIX_SECONDS[1] and high - low < 0.4 * middle:
                return ticks
    return None


def seconds_in_a_unit(values: Floats) -> float | None:
    """Of Unix times, or of a spreadsheet's days, whose long fractions are whole seconds."""
    if ticks := ticks_in_a_second(values):
        return 1 / ticks
    days = values[np.isfinite(values)]
    if not len(days) or days.min() < _DAYS[0] or days.max() > _DAYS[1]:
        return None
    on_the_second = np.abs(days * _DAY - np.round(days * _DAY)) < 1e-2
    return _DAY if on_the_second.all() and (np.round(days, 4) != days).any() else None


def placeholders(values: Floats) -> NDArray[np.bool_]:
    """Which of them stand for no time, among Unix times."""
    ticks = ticks_in_a_second(values)
    return _could_be_placeholders(values / ticks) if ticks else np.zeros(len(values), bool)
