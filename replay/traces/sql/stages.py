"""Turning an expression into Polars expressions, none of them deep.

Polars takes time cubic in an expression's depth, and crashes on a very deep one. So a long chain
is worked out from the left, a few operands at a time, which changes no bit. Arithmetic on dates
gets stages of its own, in which a difference becomes seconds.

Polars lets whole numbers wrap, in as few as 8 bits. Here they are widened to 128 bits, which keeps
long ids exact, and become floats wherever that might not be enough.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise

import polars as pl

from replay.traces.reading import dates
from replay.traces.sql import conventions
from replay.traces.sql.syntax import (
    COMPARISONS,
    KEYWORDS,
    Group,
    Item,
    NotSqlError,
    TooDeepError,
    name_of,
    string_of,
    tokens,
    word,
)

STAGE = "\N{SECTION SIGN}stage "  # leads the name of an intermediate column
AS_NUMBER = "\N{SECTION SIGN}number "  # and that of a column of text, read as numbers
_AT_A_TIME = 12  # operands
_STAGED_FROM = 40  # the depth, counted in tokens, at which a bracket gets a stage
_DEEPEST = 250
_SUMS, _PRODUCTS = ("+", "-"), ("*", "/", "%", "//", "||")
_CLAUSES = (",", "WHEN", "THEN", "ELSE", "AS", "->")
_TAKE_DURATIONS = ("EXTRACT", "DATE_PART", "CAST", "TRY_CAST")
_DECIMAL = re.compile(r"\d+\.\d*|\.\d+|\d{31,}")
_PAST_64_BITS = re.compile(r"\d{19,30}")  # or nearly
_POWERS = ("POW", "POWER")
_OF_NUMBERS = (*_POWERS, "LEAST", "GREATEST", "ABS", "SQRT", "LN", "LOG", "LOG2", "LOG10", "ROUND")

Items = list[Item]
TypeOf = Callable[[str], pl.DataType | None]  # of a name as written, if it is a column's


def _depth(items: Items) -> int:
    """More than the depth of the tree that Polars will make."""
    deepest = length = inner = 0
    for item in items:
        if item == ",":
            length = inner = 0
        length += 1
        if isinstance(item, Group):
            inner = max(inner, _depth(item.items))
        deepest = max(deepest, length + inner)
    return deepest


def _compiled(items: Items) -> pl.Expr:
    if _depth(items) > _DEEPEST:
        raise TooDeepError
    # Polars reads 1.5 as a decimal of few places, and 1.5e0 as a float.
    sql = " ".join(f"{each}e0" if _DECIMAL.fullmatch(each) else each for each in tokens(items))
    try:
        return pl.sql_expr(f"({sql})")  # in brackets, or the "cpu" of "0.5 cpu" would be an alias
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise (TooDeepError if "recursion" in str(error) else NotSqlError) from None


def _cast(items: Items, type_name: str) -> Items:
    return ["CAST", Group("(", [*items, "AS", type_name])]


def _is_whole(kind: pl.DataType | None) -> bool:
    return kind is not None and (kind.is_integer() or kind == pl.Boolean)


def _split(items: Items, parts_at: Callable[[Item, Items], bool]) -> tuple[list[Items], Items]:
    """The operands, and the operators between them. `parts_at` also sees the operand so far."""
    operands: list[Items] = [[]]
    operators: Items = []
    for item in items:
        if parts_at(item, operands[-1]):
            operators.append(item)
            operands.append([])
        else:
            operands[-1].append(item)
    return operands, operators


def _is_conjunction(item: Item, so_far: Items) -> bool:
    if word(item) != "AND":
        return False
    words = [word(each) for each in so_far]
    return words.count("BETWEEN") <= words.count("AND")


def _binds_loosely(item: Item, so_far: Items) -> bool:
    if isinstance(item, Group) or item in (*_SUMS, *_PRODUCTS, "::", "."):
        return False
    return word(item) in KEYWORDS or not (item[0].isalnum() or item[0] in "_'\"`.")


def _is_sum(item: Item, so_far: Items) -> bool:
    return item in _SUMS and bool(so_far) and so_far[-1] not in (*_SUMS, *_PRODUCTS)


# From the loosest operators to the tightest, and whether a long chain of them is cut up.
_LEVELS: list[tuple[Callable[[Item, Items], bool], bool]] = [
    (lambda item, _: word(item) in _CLAUSES, False),
    (lambda item, _: word(item) == "OR", True),
    (_is_conjunction, True),
    (_binds_loosely, False),
    (_is_sum, True),
    (lambda item, _: item in _PRODUCTS, True),
]


class Stages:
    """`steps` are the intermediate columns by name, in order, and last the expression's value."""

    def __init__(self, items: Items, type_of: TypeOf, numeric: Callable[[str], bool]) -> None:
        """`numeric` tells of a column of text whether most of its cells are numbers."""
        self.steps: dict[str, pl.Expr] = {}
        self._types: dict[str, pl.DataType | None] = {}
        self._type_of, self._numeric = type_of, numeric
        every = list(tokens(items))
        self._has_dates = any(self._is_date_column(each) for each in every)
        self._can_stage = "->" not in every  # or a part may name a lambda's variable
        self._may_be_nan = self._can_stage and any(word(e) in conventions.PARTIAL for e in every)
        items = conventions.with_exact_division(conventions.with_safe_casts(items))
        self._stage(_compiled(self._rewritten(items, "INTERVAL" not in map(word, every))))

    def _is_date_column(self, item: Item) -> bool:
        name = name_of(item)
        return name is not None and self._type_of(name) == pl.Datetime

    def _type(self, expr: pl.Expr) -> pl.DataType | None:
        names = expr.meta.root_names()
        schema = {
            name: self._types.get(name) or self._type_of(name) or pl.Float64 for name in names
        }
        with suppress(pl.exceptions.PolarsError, pl.exceptions.PanicException):
            return pl.LazyFrame(schema=schema).select(expr).collect_schema().dtypes()[0]
        return None

    def _stage(self, expr: pl.Expr) -> Items:
        name = f"{STAGE}{len(self.steps)}"
        self.steps[name] = expr
        self._types[name] = self._type(expr)
        return [f'"{name}"']

    def _rewritten(self, items: Items, in_seconds: bool, after: str = "") -> Items:
        """With `in_seconds`, a difference of dates is a number, and not an interval.

        For what stands in brackets, `after` is the word before them.
        """
        items = list(items)
        neighbours = [",", *items, ","]
        for at, item in enumerate(items):
            if isinstance(item, Group):
                keeps = word(neighbours[at]) in _TAKE_DURATIONS or neighbours[at + 2] == "::"
                items[at] = self._group(item, in_seconds and not keeps, word(neighbours[at]))
        items = self._with_usual_functions(items)
        if self._has_dates:
            items = self._with_dates(items)
        items = self._chained(list(self._with_numbers(items, after)), 0, in_seconds)
        if after in _POWERS and "," in items:
            return _cast(items[: items.index(",")], "DOUBLE") + items[items.index(",") :]
        return items

    def _with_usual_functions(self, items: Items) -> Items:
        """ROUND takes a tie away from 0, and LEAST and GREATEST of NaN are NaN."""
        rewritten: Items = []
        for item in items:
            function = word(rewritten[-1]) if rewritten and self._can_stage else ""
            is_extreme = function in ("LEAST", "GREATEST") and self._may_be_nan
            if isinstance(item, Group) and (is_extreme or function == "ROUND"):
                arguments, _ = _split(item.items, lambda each, _: each == ",")
                if (usual := self._usual_call(function, arguments)) is not None:
                    rewritten[-1:] = [Group("(", self._stage(usual))]
                    continue
            rewritten.append(item)
        return rewritten

    def _usual_call(self, function: str, arguments: list[Items]) -> pl.Expr | None:
        kinds = [self._type_of_items(each) if each else None for each in arguments]
        if pl.Float64 not in kinds or not all(kind and kind.is_numeric() for kind in kinds):
            return None
        if function != "ROUND":
            return conventions.extreme(function, list(map(self._as_column, arguments)))
        places = "".join(tokens(arguments[1])) if len(arguments) == 2 else "0"
        if len(arguments) > 2 or not re.fullmatch(r"\d\d?", places):
            return None
        return _compiled(arguments[0]).round(int(places), "half_away_from_zero")

    def _as_column(self, items: Items) -> pl.Expr:
        return _compiled(self._stage(_compiled(items).cast(pl.Float64)))

    def _comparable(self, items: Items) -> Items:
        """Polars takes NaN for the largest number. Compared with anything, it has no value."""
        if not any(map(self._is_partial, tokens(items))):
            return items
        if self._type_of_items(items) != pl.Float64:
            return items
        return [Group("(", self._stage(_compiled(items).fill_nan(None)))]

    def _is_partial(self, token: str) -> bool:
        return word(token) in conventions.PARTIAL or name_of(token) in self.steps

    def _group(self, group: Group, in_seconds: bool, after: str) -> Group:
        items = self._rewritten(group.items, in_seconds, after if group.opener == "(" else "")
        if group.opener == "CASE":
            return self._short_case(items)
        return Group(group.opener, items)

    def _short_case(self, items: Items) -> Group:
        """All but the first few WHENs go into a CASE of their own, as the ELSE."""
        starts = [at for at, item in enumerate(items) if word(item) == "WHEN"][::_AT_A_TIME]
        if len(starts) < 2:
            return Group("CASE", items)
        subject, rest = items[: starts[0]], items[starts[-1] :]
        for start, stop in reversed(list(pairwise(starts))):
            later = self._stage(_compiled([Group("CASE", subject + rest)]))
            rest = [*items[start:stop], "ELSE", *later]
        return Group("CASE", subject + rest)

    def _chained(self, items: Items, level: int, in_seconds: bool) -> Items:
        if level == len(_LEVELS):
            is_list = len(items) == 1 and isinstance(items[0], Group) and "," in items[0].items
            if _depth(items) >= _STAGED_FROM and not is_list:
                return [Group("(", self._stage(_compiled(items)))]
            return items
        parts_at, is_chain = _LEVELS[level]
        operands, operators = _split(items, parts_at)
        operands = [self._chained(each, level + 1, in_seconds) for each in operands]
        if self._may_be_nan and any(word(each) in (*COMPARISONS, "BETWEEN") for each in operators):
            operands = list(map(self._comparable, operands))
        so_far, *others = operands
        for count, (operator, operand) in enumerate(zip(operators, others, strict=True), 1):
            may_be_dated = self._has_dates and in_seconds and parts_at is _is_sum
            dated = self._sum_of_dates(so_far, operator, operand) if may_be_dated else None
            if dated is not None:
                so_far = self._stage(dated)
                continue
            if is_chain and count % _AT_A_TIME == 0:
                so_far = self._stage(_compiled(so_far))
            so_far += [operator, *self._widened(so_far, operator, operand)]
        return so_far

    def _widened(self, left: Items, operator: Item, right: Items) -> Items:
        """The right operand, in a type in which whole numbers don't wrap."""
        if operator not in (*_SUMS, "*") or not _is_whole(kind := self._type_of_items(right)):
            return right
        other = self._type_of_items(left)
        if not _is_whole(other):
            return right
        return _cast(
            right, "DOUBLE" if operator == "*" and pl.Int128 in (kind, other) else "HUGEINT"
        )

    def _type_of_items(self, items: Items) -> pl.DataType | None:
        if len(items) == 1 and (name := name_of(items[0])) and (kind := self._type_of(name)):
            return kind
        with suppress(NotSqlError):
            return self._type(_compiled(items))
        return None

    def _sum_of_dates(self, left: Items, operator: Item, right: Items) -> pl.Expr | None:
        """Seconds between two dates, or a date so many seconds on. None if the left is no date."""
        if not (left and right) or self._type(date := _compiled(left)) != pl.Datetime:
            return None
        kind = self._type(other := _compiled(right))
        if operator == "-" and kind in (pl.Datetime, pl.Date):
            return (date - other).dt.total_seconds(fractional=True)
        if kind is not None and kind.is_numeric():
            nanos = (other.cast(pl.Float64) * (1e9 if operator == "+" else -1e9)).round()
            return date + nanos.cast(pl.Int64).cast(pl.Duration("ns"))
        return None

    def _with_dates(self, items: Items) -> Items:
        """A date in quotes may be spelled in any way that a cell may."""
        rewritten: Items = []
        for item in items:
            text = string_of(item)
            instant = dates.literal(text) if text and not self._meets_text(rewritten) else None
            if instant is None:
                rewritten.append(item)
                continue
            if rewritten and word(rewritten[-1]) in ("DATE", "TIMESTAMP"):
                rewritten.pop()
            rewritten += [
                "CAST",
                Group("(", [f"'{instant}'", "AS", "TIMESTAMP", Group("(", ["9"])]),
            ]
        return rewritten

    def _meets_text(self, before: Items) -> bool:
        """Whether the string to come is compared with text, or is a pattern for some."""
        if before and word(before[-1]) in ("LIKE", "ILIKE", "||", "~", "INTERVAL"):
            return True
        if len(before) < 2 or before[-1] not in COMPARISONS:
            return False
        is_call = isinstance(before[-2], Group) and len(before) > 2 and name_of(before[-3])
        operand = before[-3:-1] if is_call and word(before[-3]) not in KEYWORDS else before[-2:-1]
        return self._type_of_items(operand) == pl.String

    def _with_numbers(self, items: Items, after_word: str) -> Iterator[Item]:
        """A column that is compared with text somewhere is still a number in arithmetic."""
        around = [",", *items, ",", ","]
        for at, item in enumerate(items):
            name = name_of(item)
            before, after, beyond = around[at], around[at + 2], word(around[at + 3])
            arithmetic = (*_SUMS, "*", "/", "%")
            as_number = before in arithmetic or after in arithmetic
            as_number |= after in COMPARISONS and beyond[:1].isdigit()
            as_number |= after_word in _OF_NUMBERS and before == after == ","
            if name and as_number and not isinstance(after, Group) and self._numeric(name):
                yield '"' + AS_NUMBER + name.replace('"', '""') + '"'
            elif _PAST_64_BITS.fullmatch(word(item)) and after_word != "IN":
                yield from _cast([item], "HUGEINT")  # or Polars would take it for a decimal
            else:
                yield item
