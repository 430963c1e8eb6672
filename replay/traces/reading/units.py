"""Numbers with a unit: lengths of time, as seconds, and sizes, as bytes."""

import re
from typing import NamedTuple

import polars as pl

_AMOUNT = r"(?:\d+\.?\d*|\.\d+)"
# In the order in which they are written. A capital M is mega, and a capital D is no unit.
_SECONDS = {
    r"y|(?i:years?)": 365 * 86400.0,
    r"w|(?i:weeks?)": 7 * 86400.0,
    r"d|(?i:days?)": 86400.0,
    r"(?i:h|hrs?|hours?)": 3600.0,
    r"m|(?i:mins?|minutes?)": 60.0,
    r"(?i:s|secs?|seconds?)": 1.0,
    r"ms|(?i:msecs?|milliseconds?)": 1e-3,
    "[u\N{GREEK SMALL LETTER MU}]s|(?i:usecs?|microseconds?)": 1e-6,
    r"ns|(?i:nsecs?|nanoseconds?)": 1e-9,
}
_LENGTH = (
    "^(?P<minus>-)?"
    + "".join(rf"(?:(?P<u{n}>{_AMOUNT}) ?(?:{unit}),? ?)?" for n, unit in enumerate(_SECONDS))
    + rf"(?:\+?(?P<hours>\d+):(?P<minutes>\d\d):(?P<seconds>{_AMOUNT}))?$"
)
# Slurm adds c or n to memory that is asked for each CPU or node.
_SIZE = (
    rf"^(?P<amount>{_AMOUNT}) ?(?P<prefix>[kmgtKMGTP])?(?P<binary>i)?"
    r"(?P<bytes>[Bb](?:ytes?)?)?(?P<each>[cn])?$"
)
_POWERS = {"k": 1, "m": 2, "g": 3, "t": 4, "p": 5}
_BARE_M = rf"^{_AMOUNT} ?m$"


class Units(NamedTuple):
    """What the units of one column mean."""

    of_time: bool = False
    milli: bool = False  # whether m is a thousandth, as Kubernetes counts CPUs
    thousand: int = 1024  # what K, M and G are powers of, without an i

    @property
    def reading(self) -> str:
        """For a note."""
        if self.of_time:
            return "are lengths of time, read as seconds"
        if self.milli:
            return "end in m, read as thousandths"
        return f"are sizes, read as bytes with 1M = {self.thousand}\N{SUPERSCRIPT TWO}"


def _plain(cells: pl.Series) -> pl.Series:
    """In one spelling. 1,024M stays as it is, and so unread, as its comma could be either mark."""
    cells = cells.str.normalize("NFKC").str.strip_chars().str.replace_all(r"\s+", " ")
    cells = cells.str.strip_chars('"').str.replace_all("(s)", "s", literal=True)
    cells = cells.str.replace_all(r"(\d),(\d\d?|\d{4,})(\D|$)", "${1}.${2}${3}")
    cells = cells.str.replace(r"^(\d+)\+(\d+:)", "${1}d ${2}")  # HTCondor
    iso = cells.str.contains(r"^P(\d+[WD])*(T([\d.]+[HMS])+)?$").fill_null(False)
    return cells.str.replace_all("[PT]", "").str.to_lowercase().zip_with(iso, cells)


def _are_lengths(cells: pl.Series) -> pl.Series:
    return cells.str.contains(_LENGTH) & cells.str.contains(r"\d ?\p{L}")


def _are_sizes(cells: pl.Series) -> pl.Series:
    """A size needs a prefix: 7B is more likely the name of a model."""
    return cells.str.extract_groups(_SIZE).struct.field("prefix").is_not_null()


def have_units(cells: pl.Series) -> pl.Series:
    cells = _plain(cells)
    return _are_lengths(cells) | _are_sizes(cells)


def units_of(name: str, cells: pl.Series) -> Units | None:
    """None without any. 5m means what the other cells' units suggest, or else the name does."""
    cells = _plain(cells.drop_nulls())
    bare_m = cells.str.contains(_BARE_M)
    lengths, sizes = (int((are(cells) & ~bare_m).sum()) for are in (_are_lengths, _are_sizes))
    if lengths > sizes:
        return Units(of_time=True)
    if sizes:  # a column that has Gi knows the difference
        return Units(thousand=1000 if cells.str.contains(r"\d ?\wi").any() else 1024)
    if not bare_m.any():
        return None
    if re.search(r"(?i)time|dur|elapsed|wait|latency|delay|wall|(\b|_)age\b", name):
        return Units(of_time=True)
    return Units(milli=not re.search(r"(?i)mem|heap|disk|storage", name))


def parse(cells: pl.Series, units: Units) -> pl.Series:
    """Float64, or null where a cell has no unit of that kind."""
    cells = _plain(cells)
    if units.of_time:
        return _seconds(cells)
    if units.milli:
        return cells.str.extract(rf"^({_AMOUNT}) ?m$").cast(pl.Float64) / 1000
    fields = cells.str.extract_groups(_SIZE).struct.unnest()
    prefix, bytes_ = pl.col("prefix"), pl.col("bytes")
    power = prefix.str.to_lowercase().replace_strict(_POWERS, default=0, return_dtype=pl.Int64)
    thousand = pl.when((prefix == "k") & bytes_.is_null()).then(1000).otherwise(units.thousand)
    base = pl.when(pl.col("binary").is_null()).then(thousand).otherwise(1024).cast(pl.Float64)
    return fields.select(pl.col("amount").cast(pl.Float64) * base**power).to_series()


def _seconds(cells: pl.Series) -> pl.Series:
    fields = cells.str.extract_groups(_LENGTH).struct.unnest()

    def total(factors: dict[str, float]) -> pl.Expr:
        parts = (pl.col(name).cast(pl.Float64) * factor for name, factor in factors.items())
        return pl.sum_horizontal(parts)

    worded = total({f"u{n}": seconds for n, seconds in enumerate(_SECONDS.values())})
    clock = total({"hours": 3600.0, "minutes": 60.0, "seconds": 1.0})
    # Python and pandas write an hour before 0 as -1 day, 23:00:00.
    length = pl.when(pl.col("minus").is_null()).then(worded).otherwise(-worded) + clock
    return fields.select(pl.when(pl.lit(_are_lengths(cells))).then(length)).to_series()


def end_in_m(cells: pl.Series) -> pl.Series:
    return _plain(cells).str.contains(_BARE_M).fill_null(False)


def are_for_each(cells: pl.Series) -> pl.Series:
    """Which are Slurm's sizes for each CPU or each node."""
    return cells.str.contains(r"\d[KMGT][cn]\s*$").fill_null(False)
