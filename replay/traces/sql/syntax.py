"""Reading an expression into tokens and brackets, and refusing what reaches past its row.

Polars' own parser can't be asked first, as it opens a subquery's files while it parses. It is
given only the tokens that were vetted here, without comments, so the two can't read a text apart.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from policies.helpers.errors import InputError, suggest
from replay.common import limits

_TOKEN = re.compile(
    r"""
      (?P<blank> \s+ | --[^\n]* | /\*.*?\*/ )
    | (?P<open> /\* )
    | [xXbB]'[0-9A-Fa-f]*' | '(?:[^']|'')*+' | "(?:[^"]|"")*+" | `[^`]*+`
    | (?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)
    | \w[\w$#@]*
    | <=> | ->> | \#>> | !?~~?\*? | [<>!=]= | <> | :: | \|\| | // | -> | \#> | \^@ | << | >>
    | [^'"`]
    """,
    re.VERBOSE | re.DOTALL,
)
_ORDERINGS, _EQUALITIES = ("<", "<=", ">", ">="), ("=", "==", "!=", "<>")
COMPARISONS = (*_ORDERINGS, *_EQUALITIES, "<=>")
_CLOSERS = {"(": ")", "[": "]", "CASE": "END"}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Words that part one operand from another, or lead up to a bracket that is no call.
KEYWORDS = _words(
    """
    AND OR XOR NOT WHEN THEN ELSE IS IN LIKE ILIKE RLIKE REGEXP SIMILAR TO ESCAPE BETWEEN AS FROM
    FOR DISTINCT ANY ALL SOME BOTH LEADING TRAILING PLACING
    """
)
# Those of Polars SQL that see one row, and give the same for it every time.
FUNCTIONS = _words(
    """
    ABS CBRT CEIL CEILING DIV ERF ERFC EXP FLOOR LN LOG LOG10 LOG1P LOG2 MOD PI POW POWER ROUND SIGN
    SQRT TRUNC TRUNCATE ACOS ACOSD ASIN ASIND ATAN ATAN2 ATAN2D ATAND COS COSD COT COTD DEGREES
    RADIANS SIN SIND TAN TAND BIT_AND BIT_COUNT BIT_NOT BIT_OR BIT_XOR BITAND BITCOUNT BITNOT BITOR
    BITXOR COALESCE GREATEST IF IFNULL LEAST NULLIF CAST TRY_CAST SAFE_CAST TYPEOF STRUCT BIT_LENGTH
    CHAR_LENGTH CHARACTER_LENGTH CHR CONCAT CONCAT_WS ENDS_WITH INITCAP JSON_EXTRACT_PATH LEFT
    LENGTH LOWER LPAD LTRIM NORMALIZE OCTET_LENGTH OVERLAY POSITION PRINTF REGEXP_EXTRACT
    REGEXP_LIKE REGEXP_MATCHES REGEXP_REPLACE REGEXP_SUBSTR REPLACE REVERSE RIGHT RPAD RTRIM
    SPLIT_PART STARTS_WITH STRING_TO_ARRAY STRPOS SUBSTR SUBSTRING TO_CHAR TRIM UPPER DATE DATE_DIFF
    DATE_PART DATE_TRUNC DATETIME DAY DAYOFMONTH DAYOFWEEK DAYOFYEAR EXTRACT HOUR MAKE_DATE MINUTE
    MONTH QUARTER SECOND STRFTIME STRPTIME TIME TIMESTAMP TO_DATE TO_TIMESTAMP TRY_STRPTIME WEEK
    YEAR APPLY ARRAY_APPLY ARRAY_CONTAINS ARRAY_DOT_PRODUCT ARRAY_FILTER ARRAY_GET
    ARRAY_INNER_PRODUCT ARRAY_LENGTH ARRAY_LOWER ARRAY_MEAN ARRAY_REVERSE ARRAY_SUM ARRAY_TO_STRING
    ARRAY_TRANSFORM ARRAY_UNIQUE ARRAY_UPPER CARDINALITY LIST_APPLY LIST_FILTER LIST_TRANSFORM
    DECIMAL DEC NUMERIC FLOAT CHAR CHARACTER VARCHAR VARYING
    """
)
# Those of them that take text first.
TEXT_FUNCTIONS = _words(
    """
    BIT_LENGTH CHAR_LENGTH CHARACTER_LENGTH CONCAT ENDS_WITH INITCAP LEFT LENGTH LOWER LPAD LTRIM
    NORMALIZE OCTET_LENGTH OVERLAY REGEXP_EXTRACT REGEXP_LIKE REGEXP_MATCHES REGEXP_REPLACE
    REGEXP_SUBSTR REPLACE REVERSE RIGHT RPAD RTRIM SPLIT_PART STARTS_WITH STRING_TO_ARRAY STRPOS
    SUBSTR SUBSTRING TRIM UPPER
    """
)
_OF_A_COLUMN = re.compile(
    r"AVG|SUM|TOTAL|COUNT\w*|(ARG_)?(MIN|MAX)(_BY)?|MEDIAN|(FIRST|LAST|ANY|NTH)(_VALUE)?|LAG|LEAD"
    r"|CORR|STDD?EV\w*|(CO)?VAR\w*|\w*(QUANTILE|PERCENTILE)\w*|\w*AGG|\w*RANK|ROW_NUMBER|NTILE"
    r"|BOOL_\w+|OVER|FILTER"
)
_CLOCKS = _words("CURRENT_DATE CURRENT_TIME CURRENT_TIMESTAMP LOCALTIME LOCALTIMESTAMP")
_BEGIN_A_CLAUSE = _words(", -> AND OR XOR WHEN THEN ELSE")
_QUERIES = _words("SELECT WITH VALUES TABLE FROM")


@dataclass
class Group:
    """What stands in brackets, or between CASE and END."""

    opener: str
    items: list["Item"]

    @property
    def closer(self) -> str:
        return _CLOSERS[self.opener]


Item = str | Group


class NotSqlError(InputError):
    def __init__(self) -> None:
        super().__init__(
            "is not a Polars SQL expression. Write arithmetic such as 0.5 * cpu + POWER(mem, 2), "
            'and put names like "end" or "cpu use" in double quotes.'
        )


class TooDeepError(InputError):
    def __init__(self) -> None:
        super().__init__(
            f"is nested past the limit of {limits.EXPRESSION_DEPTH} brackets, or chains too many "
            "casts or comparisons. Simplify it, or work out a part of it in the trace."
        )


def word(item: Item) -> str:
    """A token in upper case, and for a group, nothing."""
    return item.upper() if isinstance(item, str) else ""


def name_of(item: Item) -> str | None:
    """The name that a token spells, with or without quotes."""
    if isinstance(item, Group):
        return None
    if item[0] in '"`':
        return item[1:-1].replace('""', '"')
    return item if (item[0].isalpha() or item[0] == "_") and "'" not in item else None


def string_of(item: Item) -> str | None:
    return item[1:-1].replace("''", "'") if isinstance(item, str) and item[0] == "'" else None


def tokens(items: list[Item]) -> Iterator[str]:
    for item in items:
        if isinstance(item, Group):
            yield item.opener
            yield from tokens(item.items)
            yield item.closer
        else:
            yield item


def clauses(items: list[Item]) -> Iterator[list[Item]]:
    """The items, cut before each word that begins another value or condition."""
    clause: list[Item] = []
    for item in items:
        words = [word(each) for each in clause] if word(item) == "AND" else []
        in_a_range = "BETWEEN" in words and "AND" not in words[words.index("BETWEEN") :]
        if word(item) in _BEGIN_A_CLAUSE and not in_a_range:
            yield clause
            clause = []
        clause.append(item)
    yield clause


def _lexed(text: str) -> Iterator[str]:
    at = 0
    while at < len(text):
        found = _TOKEN.match(text, at)
        if found is None or found["open"]:  # a quote or a comment that is never closed
            raise NotSqlError
        if not found["blank"]:
            yield found[0]
        at = found.end()


def parse(text: str) -> list[Item]:
    """Its error messages are worded to follow the text of the expression."""
    if len(text) > limits.EXPRESSION_LENGTH:
        raise InputError(
            f"is longer than the limit of {limits.EXPRESSION_LENGTH:,} characters. "
            "Work out a part of it in the trace."
        )
    open_groups = [Group("", [])]
    for token in _lexed(text):
        inner, upper = open_groups[-1], token.upper()
        ends_an_operand = bool(inner.items) and _ends_an_operand(inner.items[-1])
        if upper in _CLOSERS:
            if len(open_groups) > limits.EXPRESSION_DEPTH:
                raise TooDeepError
            open_groups.append(Group(upper, []))
            inner.items.append(open_groups[-1])
        elif inner.opener and upper == inner.closer and (upper != "END" or ends_an_operand):
            open_groups.pop()
        elif token in (")", "]", ";"):
            raise NotSqlError
        else:
            inner.items.append(token)
    if len(open_groups) > 1 or not open_groups[0].items:
        raise NotSqlError
    _vet(open_groups[0].items)
    return open_groups[0].items


def _ends_an_operand(item: Item) -> bool:
    """Where an operand is still expected, END is the name of a column."""
    if isinstance(item, Group):
        return True
    return word(item) not in KEYWORDS and (item[-1].isalnum() or item[-1] in "_'\"`.")


def _vet(items: list[Item]) -> None:
    for clause in clauses(items):
        for one, other in pairwise(each for each in clause if each in COMPARISONS):
            if (one in _ORDERINGS) == (other in _ORDERINGS):
                raise InputError(
                    "chains comparisons, but SQL would compare the first one's truth with the "
                    "last value. Write x BETWEEN 1 AND 5, or 1 < x AND x < 5."
                )
    before: Item = ","
    for item in items:
        if word(item) in _CLOCKS:
            raise InputError(f"uses {item}, which differs from run to run. Write the date out.")
        if word(item) == "SELECT":
            raise InputError("has a subquery, but an expression sees one row and no file.")
        if isinstance(item, Group):
            first = word(item.items[0]) if item.items else ""
            if item.opener == "(":
                _vet_call(before)
                if first in _QUERIES and len(item.items) > 1 and word(before) != "TRIM":
                    raise InputError("has a subquery, but an expression sees one row and no file.")
            _vet(item.items)
        before = item


def _vet_call(before: Item) -> None:
    name = name_of(before)
    if name is None or word(before) in KEYWORDS or name.upper() in FUNCTIONS:
        return
    if _OF_A_COLUMN.fullmatch(name.upper()):
        raise InputError(
            f"uses {name}, which looks at a whole column, but an expression sees one row. "
            "To compare values in a row, use LEAST and GREATEST."
        )
    nearest = suggest(name, sorted(FUNCTIONS)).partition("Choose")[0]
    raise InputError(
        f"is not a Polars SQL expression of one row: {name[:60]} is no function that gives "
        f"the same for a row every time. {nearest}For chance, give a configuration noise."
    )
