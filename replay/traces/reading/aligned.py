"""Tables whose columns are aligned by spaces, as SWF, sacct and kubectl write them."""

import re
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

SEPARATOR = "\x1f"  # what the spaces between cells become
_COMMENT = r"^\s*[#;%]"
_RULER = r"^\s*[-=]{2,}(\s+[-=]{2,})+\s*$"


def is_comment(line: str) -> bool:
    return re.match(_COMMENT, line) is not None


def ruler_of(lines: list[str]) -> str:
    return next((line for line in lines if re.match(_RULER, line)), "")


@dataclass(frozen=True)
class Aligned:
    starts: tuple[int, ...]  # of the columns, where a ruler of dashes shows them
    commented_header: int | None  # its line

    @classmethod
    def of(cls, head: list[str]) -> "Aligned":
        ruler = ruler_of(head[:50])
        starts = tuple(dashes.start() for dashes in re.finditer(r"\S+", ruler))
        first = next(at for at, line in enumerate(head) if line.strip() and not is_comment(line))
        above = head[first - 1].strip() if first else ""
        cells = _cells(pl.Series([above[1:], head[first]])).str.count_matches(SEPARATOR)
        has_names = above.startswith("#") and cells[0] == cells[1] and re.search(r"\d", head[first])
        return cls(starts, first if has_names else None)

    def delimited(self, text: str, first_line: int) -> str:
        """The same lines with SEPARATOR between their cells. Comments and rulers become blank."""
        lines = text.split("\n")
        if self.commented_header and 0 <= (at := self.commented_header - first_line) < len(lines):
            lines[at] = lines[at].replace("#", " ", 1)
        series = pl.Series(lines, dtype=pl.String)
        series = series.set(series.str.contains(f"{_COMMENT}|{_RULER}"), "")
        if not self.starts:
            return "\n".join(_cells(series))
        # By position, so that a cell may be empty or hold spaces.
        spans = [(start, stop - start) for start, stop in pairwise((0, *self.starts[1:], 2**30))]
        cells = [pl.lit(series).str.slice(start, size).str.strip_chars() for start, size in spans]
        return "\n".join(pl.select(pl.concat_str(cells, separator=SEPARATOR)).to_series())


def _cells(lines: pl.Series) -> pl.Series:
    joined = lines.str.replace_all(r"(\d{4}-\d\d-\d\d) (\d\d:\d\d)", "${1}T${2}")
    return joined.str.strip_chars().str.replace_all(r"\s+", SEPARATOR)
