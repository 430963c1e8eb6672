"""Numbers as people spell them."""

from collections.abc import Callable, Iterable

import polars as pl

from replay.traces.reading import units

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "unknown", "\\n", "-"]
NUMBER = r"^[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?|(?i:inf(?:inity)?))$"
# Days, hours, minutes and seconds, as Slurm writes them. Alone, 12:30 could be hours or minutes.
_CLOCK = r"^(?:(?:(?P<days>\d+)-)?(?P<hours>\d+):)?(?P<minutes>\d+):(?P<seconds>\d\d(?:[.,]\d+)?)$"
_OPEN_CLOCK = r"^\d+:\d\d$"
EXACT = 2**53  # whole numbers from here on don't all fit in a float
_GROUPED = {
    ",": r"^[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?$",
    ".": r"^[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?$",
}
_TRUTHS = {"true": True, "false": False}
_OTHER = {".": ",", ",": "."}


def tidy(cells: pl.Series) -> pl.Series:
    """Trimmed, without the quotes that JSON left, and with every spelling of 'missing' as null."""
    cells = cells.str.strip_chars()
    if cells.str.starts_with('"').any():
        cells = cells.str.replace(r'^"([^"]*)"$', "$1")
    return cells.set(cells.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def _bare(cells: pl.Series) -> pl.Series:
    """Without the spaces and apostrophes that group thousands, and with an ASCII minus.

    Slurm cuts the seconds off a long time, as in 14-00:00:+, and writes no memory as 0? or 0n.
    """
    cells = tidy(cells).str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    cells = cells.str.replace(r"^(\d+-\d\d):(?:(\d\d):?\d?|\d?)\+$", "${1}:0${2}:00")
    cells = cells.str.replace(r"^0[?cn]$", "0")
    return cells.str.replace_all(r"[\s'\u2019](\d{3})\b", "$1")


def truths(cells: pl.Series) -> pl.Series:
    """Boolean, or null where a cell is neither true nor false."""
    words = tidy(cells).str.to_lowercase()
    return words.replace_strict(_TRUTHS, default=None, return_dtype=pl.Boolean)


def look_like_numbers(cells: pl.Series) -> pl.Series:
    dotted_date = cells.str.contains(r"^\s*\d{1,4}\.\d{1,2}\.\d+\s*$")
    cells = _bare(cells)
    clock = cells.str.contains(_CLOCK) & ~cells.str.contains(_OPEN_CLOCK)
    return (cells.str.contains(NUMBER) & ~dotted_date) | clock | units.have_units(cells)


def whole(cells: pl.Series) -> pl.Series:
    """Int128, or null where a cell is no whole number."""
    if cells.dtype == pl.String:
        exact = cells.cast(pl.Int128, strict=False)
        if exact.null_count() == cells.null_count():
            return exact
        cells = _bare(cells).str.replace(r"\.0*$", "")
    return cells.cast(pl.Int128, strict=False)


def _clock_seconds(cells: pl.Series) -> pl.Series:
    fields = cells.str.replace(",", ".").str.extract_groups(_CLOCK).struct.unnest().cast(pl.Float64)
    hours = pl.col("days").fill_null(0) * 24 + pl.col("hours").fill_null(0)
    return fields.select((hours * 60 + pl.col("minutes")) * 60 + pl.col("seconds")).to_series()


def decimal_mark(columns: Iterable[pl.Series]) -> str | None:
    """The decimal mark that most cells prove, if any does. 1,234 and 1.234 prove nothing."""
    votes = dict.fromkeys(_OTHER, 0)
    for column in columns:
        cells = _bare(column.filter(column.str.contains("[.,]")))
        for mark in votes:
            last = cells.str.contains(rf"^[+-]?[\d{_OTHER[mark]}]*[{mark}]\d*(?:[eE][+-]?\d+)?$")
            twice = cells.str.contains(_GROUPED[_OTHER[mark]]) & (
                cells.str.count_matches(_OTHER[mark], literal=True) > 1
            )
            votes[mark] += int(((last & ~cells.str.contains(_GROUPED[mark])) | twice).sum())
    return max(votes, key=lambda mark: votes[mark]) if any(votes.values()) else None


def parse(
    cells: pl.Series, points_are_decimal: bool, file_mark: Callable[[pl.Series], str]
) -> pl.Series:
    """Float64, or null where a cell is missing or no number.

    Where the column leaves its decimal mark open, `file_mark` is asked, with the cells in doubt.
    """
    plain = cells.cast(pl.Float64, strict=False)
    clean = plain.null_count() == cells.null_count()
    if clean and (points_are_decimal or not cells.str.contains(".", literal=True).any()):
        return plain.fill_nan(None) if plain.is_nan().any() else plain
    cells = _bare(cells)
    clocks = _clock_seconds(cells) if cells.str.contains(":", literal=True).any() else None
    doubtful = cells.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$").fill_null(False)
    if points_are_decimal:
        doubtful &= cells.str.contains(",", literal=True).fill_null(False)
    mark = decimal_mark([cells]) or (file_mark(doubtful) if doubtful.any() else ".")
    grouping = _OTHER[mark]
    ungrouped = cells.str.replace_all(grouping, "", literal=True)
    cells = ungrouped.zip_with(cells.str.contains(_GROUPED[grouping]).fill_null(False), cells)
    values = cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    if values.null_count() > cells.null_count():
        values = values.fill_null(truths(cells).cast(pl.Float64))
    return values if clocks is None else values.fill_null(clocks)
