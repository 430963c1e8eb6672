"""A part: runs that finished together, as the bytes of a Parquet file. Workers make these."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from policies.helpers.arrays import Floats, Integers
from replay.common import parquet

_NUMBERS = ("v_mix", "v_fixed", "v_hindsight", "bound_gap", "first_come", "surplus")
_TIMES = ("first_time", "last_time")  # of the trace's bulk, over which a capacity's `used` counts
_BY_NAME = ("budget", "oracle_price", "oracle_mixture", "peak")  # `budget` has capacities too
_CURVES = ("accrued", "reward", "used", "price", "mixture", "time", "in_use")
_OF_WAITS = {
    **dict.fromkeys(("wait_mean", "wait_p95", "wait_max", "slowdown"), pl.Float64),
    **dict.fromkeys(("waiting", "wait_quantiles", "size_jobs"), pl.List(pl.Float64)),
    **{
        f"{by}_wait_{what}": pl.List(pl.Float64)
        for by in ("size", "group")
        for what in ("mean", "max")
    },
}
# A column that doesn't apply to a run is left out of its part.
COLUMNS: dict[str, Any] = {
    "run_id": pl.String,
    **dict.fromkeys((*_NUMBERS, *_TIMES), pl.Float64),
    **dict.fromkeys(("accepted", "solves", "blocked", "unrewarded", "start"), pl.Int64),
    **dict.fromkeys((*_BY_NAME, *_CURVES, "group_reward"), pl.List(pl.Float64)),
    **dict.fromkeys(("step", "group_arrivals", "group_admitted"), pl.List(pl.Int64)),
    **dict.fromkeys(("group", "context"), pl.List(pl.String)),
    "v_no_context": pl.Float64,
    # `context_admitted` and `context_oracle` have an entry for each class and configuration.
    **dict.fromkeys(("context_arrivals", "context_admitted"), pl.List(pl.Int64)),
    **dict.fromkeys(("context_oracle", "overspent"), pl.List(pl.Float64)),
    # These have an entry for each group and resource.
    **dict.fromkeys(("group_asked", "group_received"), pl.List(pl.Float64)),
    "wait_so_far": pl.List(pl.Float64),
    "expired": pl.Int64,
    "logged_utilisation": pl.List(pl.Float64),
    **{prefix + name: kind for name, kind in _OF_WAITS.items() for prefix in ("", "logged_")},
}


class Part(NamedTuple):
    run_ids: list[str]
    data: bytes


def _column(name: str, values: list[Any]) -> pl.Series:
    """Arrays of one column have one length, as a part's runs have one horizon."""
    if isinstance(values[0], np.ndarray):
        return pl.Series(name, np.array(values)).cast(COLUMNS[name])
    return pl.Series(name, values, COLUMNS[name])


def packed(records: Sequence[dict[str, Any]]) -> Part:
    if not records:
        return Part([], b"")
    frame = pl.DataFrame([_column(name, [each[name] for each in records]) for name in records[0]])
    return Part(
        frame["run_id"].to_list(), parquet.packed(frame, compression="lz4", statistics=False)
    )


def rows_of(column: pl.Series, width: int) -> Floats:
    """A column of lists, each of whole rows of that width, as one array."""
    return np.reshape(column.explode(empty_as_null=False).to_numpy(), (-1, width))


def rows_or_nan(records: pl.DataFrame, name: str, counts: Integers, width: int) -> Floats:
    """Likewise, with `counts` rows for each record: NaN where an earlier release stored none."""
    rows = np.full((counts.sum(), width), np.nan)
    if name in records.columns:
        is_stored = records[name].is_not_null().to_numpy().repeat(counts)
        rows[is_stored] = rows_of(records[name].drop_nulls(), width)
    return rows
