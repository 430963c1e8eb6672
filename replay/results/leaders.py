"""Which policy is ahead in a setting, if the evidence is enough to name one."""

from collections.abc import Mapping
from typing import Any

import polars as pl

from replay.results.tables import is_resampled
from replay.scenarios.windows import SPREAD

Row = dict[str, Any]


def seeds_change_requests(manifest: Mapping[str, Any]) -> bool:
    experiment = manifest["experiment"]
    if "trace" not in experiment or any(each["noise"] for each in experiment["configuration"]):
        return True
    if is_resampled(manifest):
        return True
    window = experiment["trace"].get("window")
    return window == "shuffled" or (window in SPREAD and experiment["horizon"] != ["all"])


def contenders(summary: pl.DataFrame, manifest: Mapping[str, Any]) -> list[Row]:
    """Of one setting's rows: the learner with the highest mean CR, and all whose intervals overlap
    with its own. One seed of random requests has no interval, and so rules nobody out.
    """
    learners = summary.filter(pl.col("policy") != "oracle").drop_nulls("cr")
    if learners.is_empty():
        return []
    doubt = float("inf") if seeds_change_requests(manifest) else 0.0
    best, *others = learners.sort("cr", descending=True, maintain_order=True).to_dicts()
    low = best["cr"] - doubt if best["cr_low"] is None else best["cr_low"]
    highs = (row["cr"] + doubt if row["cr_high"] is None else row["cr_high"] for row in others)
    return [best, *(row for row, high in zip(others, highs, strict=True) if high >= low)]


def leader(summary: pl.DataFrame, manifest: Mapping[str, Any]) -> Row | None:
    """The only contender, if there is just one."""
    found = contenders(summary, manifest)
    return found[0] if len(found) == 1 else None
