"""The Polars SQL expressions of an experiment file. Each sees one row at a time."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

import polars as pl

from policies.helpers.errors import InputError, suggest
from replay.traces.reading.names import find, simplified

_QUOTED = r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`"""
_DECIMAL = re.compile(rf"{_QUOTED}|(?<![\w.])(\d+\.\d*|\.\d+)(?![\w.])")
_DATE_LITERAL = re.compile(r"(?i)(?:\b(?:date|timestamp)\s+)?'(\d{4}-\d\d-\d\d)[ T]?([\d:.]*)'")
_WHOLE_COLUMN = re.compile(
    r"(?i)\b(?:avg|sum|min|max|count|median|first|last|lag|lead|corr|total|stdd?ev\w*|var\w*"
    r"|covar\w*|quantile\w*|\w+_agg|\w*rank|row_number|over|select)\s*\(|\(\s*select\b"
)


def quoted(name: str) -> str:
    """A name as an expression must write it: in double quotes, unless it parses as itself."""
    with suppress(pl.exceptions.PolarsError):
        if re.fullmatch(r"[A-Za-z]\w*", name) and pl.sql_expr(
            f"({name} * 1)"
        ).meta.root_names() == [name]:
            return name
    return '"' + name.replace('"', '""') + '"'


def compared_with_text(text: str) -> set[str]:
    """The simplified names that `text` compares with a string, whatever their cells look like."""
    pattern = r"""(?i)(\w+|"[^"]+")\s*(?:=+|!=|<>|\s(?:not\s+)?(?:i?like|in\s*\())\s*'"""
    return {simplified(name) for name in re.findall(pattern, text)}


@dataclass(frozen=True, eq=False)
class Expression:
    key: str  # where the experiment has it, for messages
    text: str
    expr: pl.Expr
    inputs: dict[str, str]  # a name as written, and the column or resource that it means

    @classmethod
    def parse(
        cls, key: str, text: str, *scopes: Collection[str], dated: Collection[str] = ()
    ) -> "Expression":
        """Names are looked up in each of `scopes` in turn. `dated` are the columns of dates."""

        def meaning(name: str) -> str:
            for scope in scopes:
                if (found := find(name, scope)) is not None:
                    return found
            known = [each for scope in scopes for each in scope]
            raise InputError(f"{key}: there is no column '{name}'. {suggest(name, known)}")

        bare = text.strip()
        is_name = any(bare.casefold() == name.casefold() for scope in scopes for name in scope)
        if is_name and not re.fullmatch(r"[\d.]+", bare):
            return cls(key, text, pl.col("value"), {"value": meaning(bare)})
        if _WHOLE_COLUMN.search(re.sub(_QUOTED, "''", text)):
            raise InputError(
                f"{key}: '{text}' looks at a whole column, but an expression sees one row. "
                "To compare values in a row, use LEAST and GREATEST."
            )
        # Polars reads 1.5 as a decimal of few places, and 1.5e0 as a float.
        sql = _DECIMAL.sub(lambda found: f"{found[1]}e0" if found[1] else found[0], text)
        sql = unicodedata.normalize("NFC", sql)
        expr = _compile(key, text, sql)
        inputs = {name: meaning(name) for name in expr.meta.root_names()}
        if set(inputs.values()) & set(dated):
            expr = _compile(key, text, _DATE_LITERAL.sub(_timestamp, sql))
        return cls(key, text, expr, inputs)

    def evaluate(self, columns: Mapping[str, pl.Series], height: int) -> pl.Series:
        given = {name: columns[meant] for name, meant in self.inputs.items()}
        frame = pl.DataFrame(given or {"row": pl.zeros(height, pl.Int8, eager=True)})
        try:
            return frame.with_columns(self.expr.alias("\0"))["\0"]
        except pl.exceptions.PolarsError as error:
            texts = [meant for meant in self.inputs.values() if columns[meant].dtype == pl.String]
            cure = f"The column {texts[0]} holds text, not numbers" if texts else "Check its types"
            cause = str(error).splitlines()[0]
            raise InputError(f"{self.key}: '{self.text}' fails: {cause}. {cure}.") from None

    def numbers(self, columns: Mapping[str, pl.Series], height: int) -> pl.Series:
        values = self.evaluate(columns, height)
        if values.dtype == pl.Duration:
            return values.dt.total_seconds(fractional=True)
        if not (values.dtype.is_numeric() or values.dtype in (pl.Boolean, pl.Null)):
            example = next(iter(values.drop_nulls()), "")
            raise InputError(
                f"{self.key}: '{self.text}' gives values like '{example}', not numbers. Use a "
                "column of plain numbers, or turn text into numbers with CASE WHEN."
            )
        return values.cast(pl.Float64)

    def truths(self, columns: Mapping[str, pl.Series], height: int) -> pl.Series:
        values = self.evaluate(columns, height)
        if values.dtype != pl.Boolean:
            raise InputError(f"{self.key}: '{self.text}' is no condition. Write one, like x > 0.")
        return values


def _timestamp(found: re.Match[str]) -> str:
    clock = found[2] + "00:00:00"[len(found[2]) :]
    return f"CAST('{found[1]}T{clock}' AS TIMESTAMP(9))"


def _compile(key: str, text: str, sql: str) -> pl.Expr:
    try:
        # Without brackets, Polars would take the "cpu" of "0.5 cpu" for an alias.
        pl.sql_expr(sql)
        return pl.sql_expr(f"({sql}\n)")
    except pl.exceptions.PolarsError:
        raise InputError(
            f"{key}: '{text}' is not a Polars SQL expression. Write arithmetic such as "
            '0.5 * cpu + POWER(mem, 2), and put names like "end" or "cpu use" in double quotes.'
        ) from None
