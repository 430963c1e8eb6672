"""Tests of paired differences, corrected for their number."""

import numpy as np
import polars as pl
from scipy.special import stdtr, stdtrit

from policies.helpers.arrays import Floats

LEVEL = 0.05


def holm(p: Floats) -> Floats:
    """Holm's adjusted p-values. A NaN is no test, and stays."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    adjusted = np.full(len(p), np.nan)
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted


def with_p(pairs: pl.DataFrame, name: str) -> pl.DataFrame:
    """With a column `p`: of the two-sided t-test that goes with each interval, corrected for all
    the rows. It is null where the seeds are one sample.
    """
    mean, high = (pairs[each].cast(pl.Float64).to_numpy() for each in (name, f"{name}_high"))
    freedom = pairs["seeds"].to_numpy() - 1
    errors = (high - mean) / stdtrit(freedom, 0.975)
    errors[errors <= 1e-12 * np.abs(mean)] = np.nan
    p = holm(2 * stdtr(freedom, -np.abs(mean) / errors))
    return pairs.with_columns(p=pl.Series(p, nan_to_null=True))
