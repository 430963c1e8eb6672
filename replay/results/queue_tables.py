"""What a queue adds to the tables. A column of the log's own waits begins with logged_."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from replay.sweeps.waits import QUANTILES, SIZES

FIGURES = "wait_mean", "wait_p95", "wait_max", "slowdown"
LOGGED = "logged_"


def is_queued(manifest: Mapping[str, Any]) -> bool:
    return "queue" in manifest["experiment"]


def has_logged_waits(manifest: Mapping[str, Any]) -> bool:
    return is_queued(manifest) and "wait" in manifest["experiment"].get("trace", {})


def has_rewards(manifest: Mapping[str, Any]) -> bool:
    return bool(manifest["experiment"]["configuration"])


def _both(
    records: pl.DataFrame, manifest: Mapping[str, Any], **stored: str
) -> dict[str, pl.Series]:
    """Those stored columns, with the entries of any lists in a row, and their logged twins."""
    prefixes = ["", LOGGED] if has_logged_waits(manifest) else [""]
    columns = {p + name: records[p + each] for p in prefixes for name, each in stored.items()}
    return {name: _flat(each) for name, each in columns.items()}


def _flat(column: pl.Series) -> pl.Series:
    return (column.explode(empty_as_null=False) if column.dtype == pl.List else column).fill_nan(
        None
    )


def of_runs(records: pl.DataFrame, manifest: Mapping[str, Any]) -> dict[str, pl.Series]:
    columns = _both(records, manifest, **{name: name for name in FIGURES})
    if has_logged_waits(manifest):
        for name in manifest["capacities"]:
            own = records["logged_utilisation"].list.get(manifest["resources"].index(name))
            columns[f"{LOGGED}utilisation/{name}"] = _flat(own)
    return {"expired": records["expired"], **columns}


def of_series(records: pl.DataFrame, manifest: Mapping[str, Any]) -> dict[str, pl.Series]:
    return _both(records, manifest, waiting="waiting") | {
        "wait_mean": _flat(records["wait_so_far"])
    }


def of_groups(records: pl.DataFrame, manifest: Mapping[str, Any]) -> dict[str, pl.Series]:
    return _both(records, manifest, wait_mean="group_wait_mean", wait_max="group_wait_max")


def _for_each(runs: pl.DataFrame, name: str, values: np.ndarray) -> pl.DataFrame:
    return runs.join(pl.DataFrame({name: values}), how="cross", maintain_order="left_right")


def waits(runs: pl.DataFrame, records: pl.DataFrame, manifest: Mapping[str, Any]) -> pl.DataFrame:
    """A row for each run and quantile."""
    columns = _both(records, manifest, wait="wait_quantiles")
    return _for_each(runs, "quantile", QUANTILES).with_columns(**columns)


def sizes(runs: pl.DataFrame, records: pl.DataFrame, manifest: Mapping[str, Any]) -> pl.DataFrame:
    """A row for each run and class of size."""
    stored = {name: f"size_{name}" for name in ("jobs", "wait_mean", "wait_max")}
    return _for_each(runs, "size", SIZES).with_columns(**_both(records, manifest, **stored))
