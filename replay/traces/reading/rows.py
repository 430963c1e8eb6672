"""What every kind of file is read into: blocks of raw cells, and what reading had to assume."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from replay.traces.reading import text
from replay.traces.reading.files import TableFile

TOO_MANY_CELLS = "more cells than columns"
TOO_FEW_CELLS = "fewer cells than columns"
TOTALS = "a last row of totals"
DROPPED = TOO_MANY_CELLS, TOO_FEW_CELLS, TOTALS

# The places of the columns that a caller will look at, or None for all. Others may be left empty.
Wanted = Collection[int] | None


class Block(NamedTuple):
    lines: pl.Series  # Int64: the line, or where there are none the row, of each row
    columns: list[pl.Series]  # text, unless the file has types

    @classmethod
    def of_some(cls, lines: pl.Series, columns: dict[int, pl.Series], width: int) -> "Block":
        unread = pl.repeat(None, len(lines), eager=True)
        return cls(lines, [columns.get(at, unread) for at in range(width)])


@dataclass
class Findings:
    """What reading had to skip or assume. The user sees all of it."""

    notes: list[str] = field(default_factory=list)
    oddities: dict[str, tuple[int, str]] = field(default_factory=dict)  # a count, the first place

    def count(self, what: str, number: int, place: str) -> None:
        before, first = self.oddities.get(what, (0, place))
        self.oddities[what] = before + number, first


class Table(ABC):
    """One file. `blocks` can be read any number of times."""

    header: list[str] | None = None
    delimiter: str | None = None
    unit = "line"
    preamble = ""  # the lines above the rows
    verbatim: tuple[str, ...] = ()  # columns that others were parsed from, so of no use to a guess

    def __init__(self, file: TableFile, encoding: str | None) -> None:
        self.file = file
        self.name = file.name
        self._encoding = encoding

    @abstractmethod
    def _read(self, findings: Findings, wanted: Wanted) -> Iterator[Block]: ...

    def blocks(self, findings: Findings, wanted: Wanted = None) -> Iterator[Block]:
        return (block for block in self._read(findings, wanted) if len(block.lines))

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def _text(self, notes: list[str]) -> Iterator[tuple[int, int, bytes]]:
        return text.blocks(self.file.chunks(), self.name, self._encoding, notes)
