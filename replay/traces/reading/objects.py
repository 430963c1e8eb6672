"""Tables of records by key: JSON, with an object on each line or many inside one; and PBS logs."""

import json
import re
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import polars as pl

from policies.helpers.errors import InputError
from replay.common import limits
from replay.traces.reading import exports, layout, text
from replay.traces.reading.files import TableFile
from replay.traces.reading.rows import Block, Findings, Table, Wanted

# Numbers stay text, so that none loses a digit.
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
_FAILURES = (ValueError, TypeError, AttributeError, RecursionError)
_BEFORE_THE_FIRST, _BETWEEN = re.compile(r"\s*\[\s*"), re.compile(r"\s*,\s*")
_NEXT = re.compile(r"[\s\x1a]*+(?=.)")

Objects = dict[int, dict[str, str | None]]  # by line or row


class _Records(Table):
    def __init__(self, file: TableFile, encoding: str | None) -> None:
        super().__init__(file, encoding)
        keys: dict[str, Any] = {}
        for objects in self._objects([]):  # all of them: a key may first appear in the last row
            for each in objects.values():
                keys.update(each)
            layout.check_width(len(keys), self.name)
        if not keys:
            raise InputError(f"{self.name} has no rows of data. Check that it was saved whole.")
        self.header = list(keys)

    @abstractmethod
    def _objects(self, notes: list[str]) -> Iterator[Objects]: ...

    def _refusal(self, message: str, notes: list[str]) -> InputError:
        """In Shift JIS or GBK, a letter's second byte may be a backslash, which breaks JSON."""
        if any(text.NOT_UTF_8 in note for note in notes):
            return InputError(
                f"{self.name} is not UTF-8, and is no JSON in Windows-1252. Save it as UTF-8, or "
                'under [trace] name its code page, as in encoding = "cp932".'
            )
        return InputError(message)

    def _read(self, findings: Findings, wanted: Wanted) -> Iterator[Block]:
        keys = self.header or []
        for objects in self._objects(findings.notes):
            columns = {
                at: pl.Series([each.get(key) for each in objects.values()], dtype=pl.String)
                for at, key in enumerate(keys)
                if wanted is None or at in wanted
            }
            yield Block.of_some(pl.Series(list(objects), dtype=pl.Int64), columns, len(keys))


class JsonLines(_Records):
    def _objects(self, notes: list[str]) -> Iterator[Objects]:
        for first, _, data in self._text(notes):
            objects = {}
            for line, source in enumerate(data.decode().split("\n"), first):
                if source.strip():
                    try:
                        objects[line] = _flat(_DECODER.decode(source))
                    except _FAILURES:
                        raise self._refusal(
                            f"{self.place(line)}: not a whole JSON object. Give one on each line, "
                            "or an array of them.",
                            notes,
                        ) from None
            yield objects


class PbsLog(_Records):
    verbatim = exports.PBS_PARTS

    def _objects(self, notes: list[str]) -> Iterator[Objects]:
        notes.append(f"{self.name} is a PBS log of events. Its E records are read, one for a job.")
        found = False
        for first, _, data in self._text(notes):
            jobs = enumerate(map(exports.pbs_job, data.decode().split("\n")), first)
            yield (objects := {line: job for line, job in jobs if job})
            found |= bool(objects)
        if not found:
            raise InputError(
                f"{self.name} is a PBS log of events, and no job ends in it. Name a log that has "
                "E records."
            )


class JsonArray(_Records):
    """Read a piece at a time, as the whole array may be one line."""

    unit = "row"

    def _objects(self, notes: list[str]) -> Iterator[Objects]:
        rest, row, gap = "", 1, _BEFORE_THE_FIRST
        for piece in text.characters(self.file.chunks(), self.name, self._encoding, notes):
            rest, at, objects = rest + piece, 0, {}
            while found := gap.match(rest, at):
                try:
                    record, end = _DECODER.raw_decode(rest, found.end())
                    if isinstance(record, list):
                        record = {f"column_{n}": cell for n, cell in enumerate(record, 1)}
                    objects[row] = _flat(record)
                except _FAILURES:
                    break  # it may go on in the next piece
                at, row, gap = end, row + 1, _BETWEEN
            yield objects
            rest = rest[at:]
            if len(rest) > limits.LINE_BYTES:
                break
        if "".join(rest.split()) not in ("]", "[]"):
            raise self._refusal(
                f"{self.place(row)}: the JSON array is cut or damaged here, or this is no object. "
                "Save it again, with an object for each request.",
                notes,
            )


def are_lines(head: bytes, name: str, encoding: str | None) -> bool:
    """Whether JSON that begins so has an object on its first line, and more lines after it."""
    start = next(text.characters([head[: 4 * limits.LINE_BYTES]], name, encoding, []))
    first, *others = re.split(r"[\r\n]+", start.strip(), maxsplit=1)
    return bool(others) and first.rstrip().endswith("}")


class JsonDocument(_Records):
    """An object around many objects, or objects that take several lines each. Read whole."""

    unit = "row"

    def _objects(self, notes: list[str]) -> Iterator[Objects]:
        source = "".join(text.characters(self.file.chunks(), self.name, self._encoding, notes))
        records, at = [], 0
        try:
            while found := _NEXT.match(source, at):
                record, at = _DECODER.raw_decode(source, found.end())
                records.append(record)
            if len(records) == 1 and (lists := dict(_tables_in(records[0], ""))):
                name = max(lists, key=lambda name: len(lists[name]))
                records = lists[name]
                if len(lists) > 1:
                    notes.append(f"{self.name}: read the list {name}, the longest of {len(lists)}.")
            yield dict(enumerate(map(_flat, records), 1))
        except _FAILURES as error:
            raise self._refusal(
                f"{self.name}, line {getattr(error, 'lineno', 1)}: not a whole JSON object. Give "
                "one on each line, or an array of them.",
                notes,
            ) from None


def _tables_in(value: Any, path: str) -> Iterator[tuple[str, list[Any]]]:
    """By their paths: lists of objects, and objects that hold like objects by their ids."""
    rows = list(value.values()) if isinstance(value, dict) else value
    are_objects = isinstance(rows, list) and rows and all(isinstance(each, dict) for each in rows)
    if are_objects and isinstance(value, list):
        yield path, rows
    elif are_objects and len(rows) > 1 and all(_are_alike(each, rows[0]) for each in rows):
        yield path, [{"id": key} | row for key, row in value.items()]
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _tables_in(inner, f"{path}.{key}" if path else key)


def _are_alike(one: dict[str, Any], other: dict[str, Any]) -> bool:
    return 2 * len(one.keys() & other.keys()) >= max(1, min(len(one), len(other)))


def _flat(record: dict[str, Any], prefix: str = "") -> dict[str, str | None]:
    """Nested objects become columns named outer_inner."""
    cells: dict[str, str | None] = {} if prefix else exports.sacct_fields(record)
    for key, value in record.items():
        name = _sound(prefix + key)
        if isinstance(value, dict):
            cells |= _flat(value, f"{name}_")
        elif isinstance(value, str):
            cells[name] = _sound(value)
        else:
            cells[name] = None if value is None else json.dumps(value)
    return cells


def _sound(string: str) -> str:
    """JSON can spell half a character, which Polars refuses."""
    return string if string.isascii() else string.encode(errors="replace").decode()
