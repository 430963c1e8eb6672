"""Regret so far, and the three causes of a run's regret. docs/results.md defines them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from replay.results.parts import rows_of, rows_or_nan

CAUSES = {
    "regret_choice": "choice of configuration",
    "regret_admission": "admission",
    "regret_unspent": "unspent budget",
}


def is_charged_evenly(manifest: Mapping[str, Any]) -> bool:
    """Whether its curves are those of before format 3, with step * v_mix as the benchmark."""
    return bool(manifest["format"] < 3)


def curves_and_causes(
    records: pl.DataFrame, resources: int, timed: bool
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`benchmark` and `regret` for each point of the series, and the `CAUSES` for each run."""
    points = records["step"].list.len().to_numpy().astype(np.int64)
    lasts, accrued = points.cumsum() - 1, rows_or_nan(records, "accrued", points, 1)[:, 0]
    reward, step = (rows_of(records[name], 1)[:, 0] for name in ("reward", "step"))
    whole = (records["horizon"] * records["v_mix"]).to_numpy()
    causes = np.full((len(CAUSES), records.height), np.nan)
    if timed:
        benchmark = accrued * whole.repeat(points)
        regret = benchmark - reward
    else:
        price, budget, used = (
            rows_of(records[name], resources) for name in ("oracle_price", "budget", "used")
        )
        budget_worth = (price * budget).sum(axis=1)
        used_worth = (price.repeat(points, axis=0) * used).sum(axis=1)
        best, kept = whole - budget_worth, reward - used_worth  # surpluses
        unspent, elapsed = budget_worth - used_worth[lasts], step / step[lasts].repeat(points)
        best_so_far = accrued * best.repeat(points)
        benchmark = best_so_far + budget_worth.repeat(points) * elapsed
        regret = best_so_far - kept + unspent.repeat(points) * elapsed
        if "surplus" in records.columns:
            chosen = records["surplus"].to_numpy()
            causes = np.array([best - chosen, chosen - kept[lasts], unspent])
            causes[:, np.isnan(chosen)] = np.nan
    benchmark[lasts], regret[lasts] = whole, whole - reward[lasts]  # the same, but for rounding
    curves = pl.DataFrame({"benchmark": benchmark, "regret": regret}, nan_to_null=True)
    return curves, pl.DataFrame(dict(zip(CAUSES, causes, strict=True)), nan_to_null=True)
