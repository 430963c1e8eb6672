"""A part: runs that finished together, as the bytes of a Parquet file. Workers make these."""

import io
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

_NUMBERS = ("v_mix", "v_fixed", "v_hindsight", "bound_gap", "first_come", "first_time")
_BY_NAME = ("budget", "oracle_price", "oracle_mixture", "peak")  # `budget` has capacities too
_CURVES = ("reward", "used", "price", "mixture", "time", "in_use")
# Those that a run has no use for are left out of its part.
COLUMNS = pa.schema(
    {
        "run_id": pa.string(),
        **dict.fromkeys(_NUMBERS, pa.float64()),
        **dict.fromkeys(("accepted", "solves", "blocked", "start"), pa.int64()),
        **dict.fromkeys((*_BY_NAME, *_CURVES, "group_reward"), pa.list_(pa.float64())),
        **dict.fromkeys(("step", "group_arrivals", "group_admitted"), pa.list_(pa.int64())),
        "group": pa.list_(pa.string()),
    }
)


class Part(NamedTuple):
    run_ids: list[str]
    data: bytes


def _column(values: list[Any], kind: pa.DataType) -> pa.Array:
    if not isinstance(values[0], np.ndarray):
        return pa.array(values, kind)
    ends = np.cumsum([0, *map(len, values)])
    return pa.ListArray.from_arrays(ends, pa.array(np.concatenate(values), kind.value_type))


def packed(records: Sequence[dict[str, Any]]) -> Part:
    if not records:
        return Part([], b"")
    columns = {
        name: _column([record[name] for record in records], COLUMNS.field(name).type)
        for name in records[0]
    }
    pq.write_table(
        pa.table(columns), file := io.BytesIO(), compression="zstd", use_dictionary=False
    )
    return Part([record["run_id"] for record in records], file.getvalue())
