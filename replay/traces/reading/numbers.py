"""Numbers as people spell them."""

from collections.abc import Callable, Iterable

import polars as pl

MISSING = ["", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", "-"]
NUMBER = r"^[+-]?(?:(?:\d[\d.,]*|[.,]\d+)(?:[eE][+-]?\d+)?|(?i:inf(?:inity)?))$"
_GROUPED = {
    ",": r"^[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?$",
    ".": r"^[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?$",
}
_OTHER = {".": ",", ",": "."}


def tidy(cells: pl.Series) -> pl.Series:
    """Trimmed, with every spelling of 'missing' as null."""
    cells = cells.str.strip_chars()
    return cells.set(cells.str.to_lowercase().is_in(MISSING).fill_null(False), None)


def _bare(cells: pl.Series) -> pl.Series:
    """Without the spaces and apostrophes that group thousands, and with an ASCII minus."""
    cells = tidy(cells).str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    return cells.str.replace_all(r"[\s'\u2019](\d{3})\b", "$1")


def look_like_numbers(cells: pl.Series) -> pl.Series:
    dotted_date = cells.str.contains(r"^\s*\d{1,4}\.\d{1,2}\.\d+\s*$")
    return _bare(cells).str.contains(NUMBER) & ~dotted_date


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
        return plain.fill_nan(None)
    cells = _bare(cells)
    doubtful = cells.str.contains(r"^[+-]?[1-9]\d{0,2}[.,]\d{3}$").fill_null(False)
    if points_are_decimal:
        doubtful &= cells.str.contains(",", literal=True).fill_null(False)
    mark = decimal_mark([cells]) or (file_mark(doubtful) if doubtful.any() else ".")
    grouping = _OTHER[mark]
    ungrouped = cells.str.replace_all(grouping, "", literal=True)
    cells = ungrouped.zip_with(cells.str.contains(_GROUPED[grouping]).fill_null(False), cells)
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
