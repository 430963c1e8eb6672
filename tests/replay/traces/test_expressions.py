import re
from contextlib import suppress
from datetime import datetime

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policies.helpers.errors import InputError
from replay.traces.expressions import Expression, Scope
from replay.traces.sql import stages

ROWS = pl.DataFrame(
    {
        "x": [1.5, -2.0, None],
        "y": [3.0, 4.0, 5.0],
        "end": [7.0, 8.0, 9.0],
        "a b": [1.0, 0.0, 1.0],
        "s": ["it's", "select(1) -- \\", None],
        "t": [datetime(2024, 1, day) for day in (1, 2, 3)],
        "u": [datetime(2024, 1, day, 1) for day in (1, 2, 3)],
    },
    schema_overrides=dict.fromkeys("tu", pl.Datetime("ns")),
)
KINDS = dict.fromkeys(ROWS.columns, "number") | {"s": "text", "t": "date", "u": "date"}


def value(text, rows=ROWS, kinds=KINDS):
    return Expression.parse("key", text, Scope(kinds)).evaluate(rows.to_dict(), len(rows)).to_list()


@pytest.mark.parametrize(
    "text",
    [
        "-x * -y + - 2 / 4 % 3 - (x)",
        "y // 2 + POWER(y, 2) + ln(y) + LOG(2, y) + PI() + ROUND(x, 1) + CEIL(x) + 1e-3",
        'LEAST(x, "a b", `a b`) /* why */ + GREATEST(x, 1) -- so',
        "CASE WHEN x > 0 AND NOT y IN (1, 2) THEN end WHEN x IS NULL THEN 0 ELSE end END",
        "CASE s WHEN 'it''s' THEN 1 ELSE 2 END + IF(x <> 1, 1, 0) + COALESCE(NULLIF(x, -2), 9)",
        "y NOT BETWEEN 1 + 1 AND 3 OR x IS DISTINCT FROM 2 AND x <=> y",
        "CAST(y AS DECIMAL(5, 2)) + y::INT8 + TRY_CAST(s AS DOUBLE PRECISION)",
        "s LIKE 'it%' OR s ILIKE '%SELECT(%' OR s ~ '^i' OR s !~* 'X' OR s ^@ 'i' OR s = '\\'",
        "LENGTH(UPPER(s) || 'x') + POSITION('t' IN s) + LENGTH(SUBSTRING(s FROM 2 FOR 2))",
        "TRIM(BOTH 'i' FROM s)",
        "y::INT & 1 | 4",
        "y = ANY(ARRAY[3, 4]) OR STRING_TO_ARRAY(s, 't')[1] = 'i'",
        "EXTRACT(DAY FROM t) + DATE_PART('hour', u)",
        "u - t > INTERVAL '30 minutes' AND t + INTERVAL '1 day' > u",
        "CAST(u - t AS BIGINT)",
        "STRFTIME(t, '%Y-%m-%d') = '2024-01-02'",
        "TRUE",
    ],
)
def test_what_polars_makes_of_one_row_is_kept(text):
    assert value(text) == ROWS.with_columns(v=pl.sql_expr(text))["v"].to_list()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('0 / "a b" / "a b" >= 0', [True, None, True]),
        ("SQRT(x) BETWEEN 1 AND 1e999 OR y > 4", [True, None, True]),
        ("IF(1 < LN(x) + 1, 1, 0)", [1, 0, 0]),
        ('LEAST(0 / "a b", 1)', [0, float("nan"), 0]),
        ("GREATEST(SQRT(x), y)", [3, float("nan"), 5]),
        ("FLOOR(y * 49 / 49) + CAST(y * 49 / (7 * 7) AS INT)", [6, 8, 10]),
        ("(y * 49 / POWER(7, 2)) = y AND y * 49 / -49 IN (-3, -4, -5)", [True] * 3),
        ("ROUND(y - 4.5) + ROUND(0.125 + 0 * y, 2)", [-1.87, -0.87, 1.13]),
        ("COALESCE(CAST(s AS DOUBLE), LOWER(s)::INT, y)", [3, 4, 5]),
        ("(1 < y) = (y < 5) AND y > 3 = TRUE", [False, True, False]),
    ],
)
def test_what_databases_give(text, expected):
    assert value(text) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize("text", ["1 < y < 5", "IF(9 >= y + 1 > x, 1, 0)", "x = y = 3"])
def test_chained_comparisons_are_refused(text):
    with pytest.raises(InputError, match="BETWEEN"):
        value(text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("y * (u - t) / 3600", [3, 4, 5]),
        ("u - t > 3000", [True] * 3),
        ("COALESCE(u, t) - (t + y)", [3597, 3596, 3595]),
        ("t - '2024-01-01'", [0, 86400, 172800]),
        ("t >= '2024-01-02 08:00:00+08:00'", [False, True, True]),
        ("t BETWEEN DATE '2024-01-02' AND '2 Jan 2024 3:00 PM PST'", [False, True, False]),
    ],
)
def test_dates(text, expected):
    assert value(text) == expected


@pytest.mark.parametrize(
    "text",
    [
        "y IN (/**/SELECT v FROM read_csv('{}'))",
        "y IN (--\nsElEcT v FROM read_csv('{}'))",
        "y IN (FROM read_csv('{}'))",
        "y IN (WITH a AS (FROM read_csv('{}')) TABLE a)",
        "s = E'\\'' OR y IN (SELECT v FROM read_csv('{}')) --'",
        "s = $$'$$ OR y IN (SELECT v FROM read_csv('{}')) --'",
        "s = " + "'" * 3 + "a'b" + "'" * 3 + " OR y IN (SELECT v FROM read_csv('{}')) --'",
        '"sum"(y)',
        "`sum` /**/ (y)",
        "any_value(y)",
        "y - first_value(y) OVER ()",
        "count(*)",
        "unnest(ARRAY[1, 2, 3])",
        "random()",
        "t < now()",
        "t < CURRENT_DATE",
        "y) + (y",
    ],
)
def test_what_reaches_past_its_row_never_gets_that_far_in_polars(text, monkeypatch):
    def watched(sql):
        bare = re.sub(r"'[^']*'", "", sql)
        assert not re.search(r"(?i)read_csv|sum|_value|count|unnest|random|now|current", bare)
        return real(sql)

    real = pl.sql_expr
    monkeypatch.setattr(pl, "sql_expr", watched)
    with pytest.raises(InputError):
        value(text.format("secret.csv"))


def test_a_long_chain_is_cut_into_shallow_stages_and_keeps_every_bit():
    numbers = np.random.default_rng(0).lognormal(0, 5, (3, 1440))
    rows = pl.DataFrame(numbers, [str(n) for n in range(1440)], orient="row")
    kinds, names = dict.fromkeys(rows.columns, "number"), [f'"{n}"' for n in rows.columns]
    assert value(" + ".join(names), rows, kinds) == numbers.cumsum(axis=1)[:, -1].tolist()
    assert value(f"GREATEST({', '.join(names)})", rows, kinds) == numbers.max(axis=1).tolist()
    assert value(" OR ".join(f"y = {n} AND y BETWEEN 0 AND 4" for n in range(900))) == [
        True,
        True,
        False,
    ]
    assert value(f"CASE y {' '.join(f'WHEN {n} THEN {2 * n}' for n in range(900, 3, -1))} END") == [
        None,
        8,
        10,
    ]
    steps = Expression.parse("key", " + ".join(names), Scope(kinds)).steps
    assert max(len(step.meta.root_names()) for step in steps.values()) <= 13


@pytest.mark.parametrize(
    "text",
    ["y + " * 100_000 + "y", "(" * 500 + "y" + ")" * 500, "y" + "::INT" * 9000, "- " * 9000 + "y"],
    ids=["length", "brackets", "casts", "signs"],
)
def test_past_the_limits(text):
    with pytest.raises(InputError, match="the limit of") as raised:
        value(text)
    assert len(str(raised.value)) < 500


terms = st.recursive(
    st.sampled_from(["x", "y", "2", "1e-1", '"a b"']),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", " * ", " / ", " - -"]), inner).map("".join),
        inner.map("({})".format),
        st.tuples(inner, inner).map(lambda pair: "LEAST({}, {})".format(*pair)),
        st.tuples(inner, inner).map(
            lambda p: "CASE WHEN {0} > 1 OR y < {1} THEN {1} ELSE {0} END".format(*p)
        ),
    ),
    max_leaves=12,
)


@settings(max_examples=150)
@given(terms)
def test_stages_change_no_value(text):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stages, "_AT_A_TIME", 2)
        patch.setattr(stages, "_STAGED_FROM", 6)
        ours = value(text)
    theirs = ROWS.with_columns(v=pl.sql_expr(text))["v"].to_list()
    np.testing.assert_allclose(np.array(ours, float), np.array(theirs, float), rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("8*1024*1024*1024", 2**33),
        ("1e10 / POWER(10, 10)", 1),
        ("POWER(2, -2) + POW(2, 64)", 2.0**64),
        ("2000000000 + 2000000000", 4e9),
        ("(HOUR(u) + 100) * 3600", 363_600),
        ("LENGTH(s) - 10", -6),
        ("(x > 9) - (y > 1)", -1),
        ("y::INT * 1000000000", 3e9),
        ("CASE WHEN x > 0 THEN 65536 ELSE 1 END * 65536 * 65536 * 65536 * 65536", 2.0**80),
        ("100000000000000000000000 / 7", 1e23 / 7),
        ("1" + "0" * 50 + " * y", 3 * 1e50),
        ("18446744073709551615 - 18446744073709551614", 1),
        ("(y::INT * 2 + 1) & 5", 5),
        ("LENGTH(LEFT(s, LENGTH(s) - 1) || (1 + 1))", 4),
    ],
)
def test_whole_numbers_never_wrap(text, expected):
    assert value(text)[0] == expected


def test_random_arithmetic_is_pythons():
    random = np.random.default_rng(0)
    constants = [1, 2, 7, 1000, 1024, 65_536, 2**31 - 1, 10**10, 2**63, 10**25, 0.5, 1e-9, 2.5e12]

    def made(depth):
        if not depth or random.random() < 0.2:
            return str([*constants, "y"][random.integers(len(constants) + 1)])
        if random.random() < 0.1:
            return f"POWER({made(0)}, {random.integers(-3, 4)})"
        signs = random.choice(["+", "*", "/", "* -"], random.integers(1, 3))
        terms = "".join(f" {sign} {made(depth - 1)}" for sign in signs)
        return f"({made(depth - 1)}{terms})"

    checked = 0
    for text in (made(3) for _ in range(400)):
        # Where terms cancel, whole numbers are exact and floats are not, and either is right.
        floats = re.sub(r"(?<![\w.-])(\d+)(?![\d.e])", r"\1.0", text)
        with suppress(ZeroDivisionError, OverflowError):
            exact, rounded = (eval(each, {"POWER": pow, "y": 3.0}) for each in (text, floats))
            if exact == pytest.approx(rounded, rel=1e-12, abs=0):
                assert value(text)[0] == pytest.approx(exact, rel=1e-9, abs=0), text
                checked += 1
    assert checked > 350


def test_a_seeded_fuzz_gives_values_or_clear_errors():
    operands = "x y s t u end 1 0 2.5 'a' '2024-01-02' é "
    signs = "' \" ` ( ( ) ) [ ] , + - * / % = < :: . -- /* */ \\ $ ; "
    words = "CASE WHEN THEN ELSE END AND OR NOT IN IS NULL BETWEEN AS INT DATE INTERVAL"
    pieces = (operands + signs + words + " CAST( LEAST(").split()
    random, worked = np.random.default_rng(0), 0
    for _ in range(6000):
        try:
            worked += len(value(" ".join(random.choice(pieces, random.integers(1, 7))))) == 3
        except InputError:
            continue
    assert worked > 100
