"""Where Polars' SQL differs from users' databases, and what is written in its place."""

from collections.abc import Iterator

import polars as pl

from replay.common import limits
from replay.traces.sql.syntax import (
    COMPARISONS,
    FUNCTIONS,
    KEYWORDS,
    Group,
    Item,
    TooDeepError,
    clauses,
    name_of,
    tokens,
    word,
)

ONES = "\N{SECTION SIGN}ones"  # a column of them, which every expression may read
_ROUNDING = ("FLOOR", "CEIL", "CEILING", "ROUND", "TRUNC", "TRUNCATE", "CAST", "TRY_CAST", "MOD")
_STEPS = (*COMPARISONS, "BETWEEN", "IN", "%", "//", "::")
# Those that can make NaN of numbers.
PARTIAL = frozenset(
    {"/", "%", "//", "DIV", "MOD", "SQRT", "POW", "POWER", "LN", "LOG", "LOG2", "LOG10", "LOG1P"}
    | {"ACOS", "ACOSD", "ASIN", "ASIND"}
)


def with_safe_casts(items: list[Item]) -> list[Item]:
    """Polars casts every row, even those that `where` drops, so one that fails is left empty."""
    rewritten: list[Item] = []
    chained = 0
    for before, item, after in zip([",", *items], items, [*items[1:], ","], strict=False):
        if isinstance(item, Group):
            item = Group(item.opener, with_safe_casts(item.items))
        elif word(item) == "CAST" and isinstance(after, Group):
            item = "TRY_CAST"
        chained = chained + 1 if "::" in (before, item) else 0
        if chained > 2 * limits.EXPRESSION_DEPTH:
            raise TooDeepError
        if before == "::" and len(rewritten) > 1 and _ends_a_type(after):
            is_call = isinstance(rewritten[-2], Group) and _is_function(rewritten[-3:-2])
            start = -3 if is_call else -2
            item = Group("(", [*rewritten[start:-1], "AS", item])
            rewritten[start:] = ["TRY_CAST"]
        rewritten.append(item)
    return rewritten


def _ends_a_type(after: Item) -> bool:
    """As it doesn't in DECIMAL(9, 2) or DOUBLE PRECISION."""
    return not isinstance(after, Group) and (not name_of(after) or word(after) in KEYWORDS)


def _is_function(items: list[Item]) -> bool:
    return bool(items) and word(items[0]) in FUNCTIONS


def with_exact_division(items: list[Item], matters: bool = False) -> list[Item]:
    """Polars multiplies by a constant's reciprocal, which can be off in the last bit.

    Where the quotient is rounded or compared, that bit matters, so the divisor becomes a column.
    """
    return [
        item
        for clause in clauses(items)
        for item in _exact(clause, matters or any(word(each) in _STEPS for each in clause))
    ]


def _exact(clause: list[Item], matters: bool) -> Iterator[Item]:
    divisor: list[Item] | None = None
    for before, item, after in zip([",", *clause], clause, [*clause[1:], ","], strict=False):
        if isinstance(item, Group):
            rounded = word(before) in _ROUNDING
            item = Group(item.opener, with_exact_division(item.items, matters or rounded))
        if divisor is None:
            yield item
            divisor = [] if matters and item == "/" else None
            continue
        divisor.append(item)
        if item not in ("+", "-") and not (name_of(item) and isinstance(after, Group)):
            as_column = Group("(", [*divisor, "*", f'"{ONES}"'])
            yield from [as_column] if _is_constant(divisor) else divisor
            divisor = None
    yield from divisor or []


def _is_constant(items: list[Item]) -> bool:
    return all(name_of(each) is None or word(each) in FUNCTIONS for each in tokens(items))


def extreme(function: str, values: list[pl.Expr]) -> pl.Expr:
    """LEAST or GREATEST, which must not hide a NaN."""
    found = pl.min_horizontal(values) if function == "LEAST" else pl.max_horizontal(values)
    undefined = pl.any_horizontal(each.is_nan().fill_null(False) for each in values)
    return pl.when(undefined).then(float("nan")).otherwise(found)
