"""The Polars SQL expressions of an experiment file. Each sees one row at a time."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import polars as pl

from policies.helpers.errors import InputError, suggest
from replay.traces.reading import numbers, units
from replay.traces.reading.names import Finder, simplified
from replay.traces.reading.schema import DTYPES, Kind
from replay.traces.sql import syntax
from replay.traces.sql.conventions import ONES
from replay.traces.sql.stages import AS_NUMBER, STAGE, Stages

# Among text, these mean that there is no value. NA and None don't: Namibia, and a choice.
_NULL_WORDS = {"NULL", "null", "Null", "\\N", "<NA>", "#N/A", "N/A", "n/a", "NaN", "nan"}
AS_TEXT = "\N{SECTION SIGN}text "  # like AS_NUMBER
_FAILURES = (pl.exceptions.PolarsError, pl.exceptions.PanicException)


def quoted(name: str) -> str:
    """A name as an expression must write it: in double quotes, unless it parses as itself."""
    with suppress(InputError):
        if re.fullmatch(r"[A-Za-z]\w*", name) and name.upper() != "END":
            stages = Stages(syntax.parse(f"({name} * 1)"), lambda _: None, lambda _: False)
            if [each.meta.root_names() for each in stages.steps.values()] == [[name]]:
                return name
    return '"' + name.replace('"', '""') + '"'


def column_of(reading: str) -> str:
    """A column that is read in two ways has a prefix before its name for the second."""
    return reading.removeprefix(AS_NUMBER).removeprefix(AS_TEXT)


_NAME = r"""(?<![\w"])(\w++|"[^"]{1,200}")"""


def compared_with_text(text: str) -> set[str]:
    """The simplified names that `text` compares with a string, whatever their cells look like."""
    pattern = rf"""(?i){_NAME}\s*+(?:=+|!=|<>|(?:not\s++)?(?:i?like|when|in\s*+\())\s*+'"""
    return {simplified(name) for name in re.findall(pattern, text)}


def handled_as_text(text: str) -> set[str]:
    """The simplified names that `text` passes to a text function or operator."""
    functions = "|".join(syntax.TEXT_FUNCTIONS)
    patterns = (
        rf"\b(?:{functions})\s*+\(\s*+{_NAME}",
        rf"{_NAME}\s*+(?:\|\||!?~|\^@|(?:not\s++)?(?:rlike|regexp|similar)\b|,\s*+')",
        rf"{_NAME}\s*+(?:::|as\s)\s*+(?:text|string|varchar|char)",
        rf"(?:\|\||'\s*+(?:=+|!=|<>|in\s|from\s))\s*+{_NAME}",
    )
    return {simplified(name) for each in patterns for name in re.findall(f"(?i){each}", text)}


def _shortened(text: str) -> str:
    return text if len(text) <= 200 else f"{text[:160]} ... {text[-30:]}"


@dataclass(frozen=True)
class Scope:
    """What the names in an expression may mean."""

    columns: Mapping[str, Kind]  # as they are read
    numeric: Collection[str] = ()  # those read as text that mostly hold numbers
    hiding: Collection[str] = ()  # the experiment's own names, which take precedence over columns


@dataclass(frozen=True, eq=False)
class Expression:
    key: str  # where the experiment has it, for messages
    text: str
    steps: dict[str, pl.Expr]  # see `Stages`
    inputs: dict[str, str]  # a name as written, and the column or resource that it means

    @classmethod
    def parse(cls, key: str, text: str, scope: Scope, label: bool = False) -> "Expression":
        """A column that stands alone as a `label` keeps its spelling, so that 3.10 is not 3.1."""
        own, columns = Finder(scope.hiding), Finder(scope.columns)

        def column_meant(name: str) -> str | None:
            return None if own.find(name) else columns.find(name)

        def type_of(name: str) -> pl.DataType | None:
            column = column_meant(name)
            return None if column is None else DTYPES[scope.columns[column]]

        def meaning(name: str) -> str:
            if (column := column_of(name)) != name:
                return name.removesuffix(column) + meaning(column)
            if (found := own.find(name) or columns.find(name)) is None:
                known = [*scope.hiding, *scope.columns]
                raise InputError(
                    f"{key}: there is no column '{name[:200]}'. {suggest(name, known)}"
                )
            return found

        bare = text.strip()
        is_name = bare.casefold() in map(str.casefold, [*scope.hiding, *scope.columns])
        if is_name and not re.fullmatch(r"[\d.]+", bare):
            return cls._of_a_name(key, text, meaning(bare), scope, label)
        try:
            items = syntax.parse(unicodedata.normalize("NFC", text))
            if len(items) == 1 and (name := syntax.name_of(items[0])) and column_meant(name):
                return cls._of_a_name(key, text, meaning(name), scope, label)
            steps = Stages(items, type_of, lambda name: column_meant(name) in scope.numeric).steps
        except InputError as error:
            raise InputError(f"{key}: '{_shortened(text)}' {error}") from None
        names = (name for step in steps.values() for name in step.meta.root_names())
        inputs = {name: meaning(name) for name in names if name not in steps and name != ONES}
        return cls(key, text, steps, inputs)

    @classmethod
    def _of_a_name(cls, key: str, text: str, name: str, scope: Scope, label: bool) -> "Expression":
        if name not in scope.hiding:
            if label and scope.columns[name] in ("number", "long", "boolean"):
                name = AS_TEXT + name
            elif not label and name in scope.numeric:
                name = AS_NUMBER + name
        return cls(key, text, {STAGE: pl.col("value")}, {"value": name})

    @property
    def shown(self) -> str:
        return _shortened(self.text)

    def _given(self, column: pl.Series) -> pl.Series:
        if column.dtype != pl.String:
            return column
        nulls = [each for each in _NULL_WORDS if f"'{each}'" not in self.text]
        return column.set(column.is_in(nulls).fill_null(False), None)

    def evaluate(self, columns: Mapping[str, pl.Series], height: int) -> pl.Series:
        known = {name: self._given(columns[meant]) for name, meant in self.inputs.items()}
        reads = {name: set(step.meta.root_names()) for name, step in self.steps.items()}
        readers = Counter(name for names in reads.values() for name in names)
        if ONES in readers:
            known[ONES] = pl.Series(np.ones(height))
        try:
            for name, step in self.steps.items():
                inputs = {each: known[each] for each in reads[name]}
                frame = pl.DataFrame(inputs) if inputs else pl.DataFrame(height=height)
                known[name] = frame.with_columns(step.alias(name))[name]
                readers.subtract(reads[name])
                for spent in (each for each in reads[name] if not readers[each]):
                    del known[spent]
        except _FAILURES as error:
            texts = [meant for meant in self.inputs.values() if columns[meant].dtype == pl.String]
            cure = f"The column {texts[0]} holds text, not numbers" if texts else "Check its types"
            cause = _shortened(str(error).partition("\n")[0])
            raise InputError(f"{self.key}: '{self.shown}' fails: {cause}. {cure}.") from None
        return known[name]

    def numbers(self, columns: Mapping[str, pl.Series], height: int) -> pl.Series:
        values = self.evaluate(columns, height)
        if values.dtype == pl.Duration:
            return values.dt.total_seconds(fractional=True)
        if values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null):
            return values.cast(pl.Float64)
        cure = "For seconds, take one date from another" if values.dtype.is_temporal() else None
        if values.dtype == pl.String:  # as when a CASE has a number in one branch
            cells = numbers.tidy(values)
            parsed = numbers.parse(cells, True, lambda _: ".")
            if own := units.units_of(self.text, cells):
                parsed = parsed.fill_null(units.parse(cells, own))
            if parsed.null_count() == cells.null_count():
                return parsed
            values = cells.filter(parsed.is_null())
        example = str(next(iter(values.drop_nulls()), ""))[:60]
        numbering = f"CASE WHEN ... = '{example}' THEN 1 ELSE ... END"
        cure = cure or f"Give each such value a number: {numbering}"
        raise InputError(
            f"{self.key}: '{self.shown}' gives values like '{example}', not numbers. {cure}."
        )

    def truths(self, columns: Mapping[str, pl.Series], height: int) -> pl.Series:
        values = self.evaluate(columns, height)
        if values.dtype != pl.Boolean:
            raise InputError(f"{self.key}: '{self.shown}' is no condition. Write one, like x > 0.")
        return values
