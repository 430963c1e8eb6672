"""Dates and times as people spell them. Those without a zone are taken as UTC."""

import re
from collections.abc import Callable

import polars as pl

from policies.helpers.errors import InputError
from replay.traces.reading.numbers import tidy

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_MONTH = rf"(?:{_MONTHS})[a-z]*"
_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)?"
    r"\s*(?:(?P<half>[ap])\.?m\.?)?\s*(?P<zone>z|[a-z]{2,4}[tck])?"
    r"(?:(?P<sign>[+-])(?P<zone_hour>\d\d?):?(?P<zone_minute>\d\d)?)?(?:\s*utc)?"
)
_DATE = (
    r"^(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    rf"(?P<a>\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?[-/.\s年]+"
    rf"(?P<b>\d{{1,2}}|{_MONTH})(?:st|nd|rd|th)?[-/.,\s月]+"
    rf"(?P<c>\d{{1,4}})[日.]?(?:(?:[t\s,:_]|at)+{_CLOCK})?$"
)
YEARS = 1700, 2250  # that nanoseconds in 64 bits reach. Any other is a placeholder.
_ISO = "%Y-%m-%d %H:%M:%S%.f"
# Hours east of UTC. If a name means another zone, every row is shifted alike, which is harmless.
_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0.0),
    **{"pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "cst": -6, "cdt": -5, "est": -5, "edt": -4},
    **{"bst": 1, "west": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "msk": 3, "ist": 5.5},
    **{"hkt": 8, "sgt": 8, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}


def _fields(cells: pl.Series) -> pl.DataFrame:
    text = tidy(cells).str.to_lowercase()
    text = text.str.replace(r"^(\d{4})(\d\d)(\d\d)[t\s_-](\d\d):?(\d\d):?", "$1-$2-$3 $4:$5:")
    text = text.str.replace(r"^(\w{3} \w{3} +\d+) ([\d:.]+)(.*) (\d{4})$", "$1 $4 $2$3")  # ctime
    text = text.str.replace(r"^(\d\d?:\d\d:\d\d)", "1970-01-01 $1")
    return text.str.extract_groups(_DATE).struct.unnest()


def look_like_dates(cells: pl.Series) -> pl.Series:
    return _fields(cells)["a"].is_not_null()


def _whole(name: str) -> pl.Expr:
    return pl.col(name).cast(pl.Int64, strict=False)


def _order_is_open() -> pl.Expr:
    return (
        (pl.col("a").str.len_chars() <= 2) & _whole("a").is_not_null() & _whole("b").is_not_null()
    )


def date_order(cells: pl.Series) -> str | None:
    """Whether the day or the month comes first, if a cell proves it."""
    fields = _fields(cells).filter(_order_is_open())
    days, months = fields.select((_whole("a") > 12).sum(), (_whole("b") > 12).sum()).row(0)
    if days == months:
        return None
    return "day-first" if days > months else "month-first"


def in_unknown_zones(cells: pl.Series) -> pl.Series:
    """Which cells name a zone that `parse` takes for UTC, for want of knowing it."""
    lettered = cells.str.contains(r"(?i)\d\s*[a-z]{3,5}\b").fill_null(False)
    if not lettered.any():
        return lettered
    fields = _fields(cells)
    return (~fields["zone"].is_in(list(_ZONES)) & fields["sign"].is_null()).fill_null(False)


def literal(text: str) -> str | None:
    """A date that an expression spells, in ISO 8601 and UTC. None if it is none."""

    def refuse(_: pl.Series) -> str:
        raise InputError(f"has the date '{text}', which is ambiguous. Write it like '2024-01-31'.")

    cells = pl.Series([text])
    if not re.search(r"\d{4}", text) or not look_like_dates(cells)[0]:
        return None
    instant = parse(cells, lambda doubtful: date_order(cells) or refuse(doubtful))
    return instant.dt.to_string("%Y-%m-%dT%H:%M:%S%.9f")[0]


def parse(cells: pl.Series, file_order: Callable[[pl.Series], str]) -> pl.Series:
    """Datetime in nanoseconds, or null where a cell is missing or no date.

    For dates like 01/02/2024, `file_order` is asked, with the cells in doubt.
    """
    if cells.str.contains(r"^(19|20)\d\d-").all():
        iso = cells.str.to_datetime(_ISO, time_unit="ns", strict=False)
        if iso.null_count() == cells.null_count():
            return iso
    fields = _fields(cells)
    doubtful = fields.select(_order_is_open().fill_null(False)).to_series()
    month_first = bool(doubtful.any()) and file_order(doubtful) == "month-first"

    numbered = {name: number for number, name in enumerate(_MONTHS.split("|"), 1)}
    a, b = (
        pl.coalesce(_whole(part), pl.col(part).str.head(3).replace_strict(numbered, default=None))
        for part in "ab"
    )
    year_first = (pl.col("a").str.len_chars() == 4) & _whole("a").is_not_null()
    month_leads = _whole("a").is_null() | (_order_is_open() & month_first)
    year = pl.when(year_first).then(a).otherwise(_whole("c"))
    short = ~year_first & (pl.col("c").str.len_chars() <= 2)  # and so not the year 0001
    year += pl.when(~short).then(0).when(year < 69).then(2000).otherwise(1900)
    month = pl.when(month_leads).then(a).otherwise(b)
    day = pl.when(year_first).then(_whole("c")).when(month_leads).then(b).otherwise(a)
    date = pl.format("{}-{}-{}", year, month, day).str.to_date("%Y-%m-%d", strict=False)

    hour, minute, second, zone_hour, zone_minute = (
        _whole(part).fill_null(0)
        for part in ("hour", "minute", "second", "zone_hour", "zone_minute")
    )
    sound = (hour <= 24) & (minute < 60) & (second <= 60) & year.is_between(*YEARS)
    half = pl.col("half")
    hour = pl.when(half.is_null()).then(hour).otherwise(hour % 12 + 12 * (half == "p"))
    zone = (zone_hour * 60 + zone_minute) * pl.when(pl.col("sign") == "-").then(-1).otherwise(1)
    minutes_east = {name: int(60 * hours) for name, hours in _ZONES.items()}
    named = pl.col("zone").replace_strict(minutes_east, default=0, return_dtype=pl.Int64)
    zone = pl.when(pl.col("sign").is_null()).then(named).otherwise(zone)
    seconds = date.cast(pl.Int64) * 86400 + (hour * 60 + minute - zone) * 60 + second
    nanos = pl.col("fraction").str.head(9).str.pad_end(9, "0").cast(pl.Int64).fill_null(0)
    instant = pl.when(sound).then(seconds * 10**9 + nanos).cast(pl.Datetime("ns"))
    return fields.select(instant).to_series()
