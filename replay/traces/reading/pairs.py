"""Cells that list amounts by key, as Slurm's cpu=4,mem=8G,gres/gpu=1. Each key becomes a column."""

import re

import polars as pl

from replay.traces.reading import numbers

_KEY = r"[A-Za-z][\w/:.-]*"
_CUT = "+"  # ends a cell for which sacct's column was too narrow
_MOST_KEYS = 24
_GPU = "gres/gpu"


def keys_of(cells: pl.Series) -> list[str]:
    """The keys that have amounts, if these cells are such lists."""
    if cells.dtype != pl.String or not cells.str.contains("=", literal=True).any():
        return []
    cells = numbers.tidy(cells).drop_nulls()
    if not cells.str.contains(rf"^{_KEY}=[^,=\s]*(,{_KEY}=[^,=\s]*)*(,[^,=]*\+)?$").all():
        return []
    items = cells.str.split(",").explode(empty_as_null=False).str.split_exact("=", 1)
    keys, values = items.struct.unnest().get_columns()
    found = keys.filter(numbers.look_like_numbers(values)).unique(maintain_order=True).to_list()
    if "cpu" in found and _GPU not in found:  # jobs with GPUs may come later in the file
        found.append(_GPU)
    return found if len(found) <= _MOST_KEYS else []


def column_name(column: str, key: str) -> str:
    return re.sub(r"\W+", "_", f"{column}_{key}")


def values_of(cells: pl.Series, key: str) -> pl.Series:
    """As text. A list without the key has none of it, unless that list was cut short."""
    cells = numbers.tidy(cells.cast(pl.String))
    values = cells.str.extract(rf"(?:^|,){re.escape(key)}=([^,+]+)(?:,|$)")
    if key == _GPU:  # which some sites count only by type
        values = values.fill_null(cells.str.extract(rf"{_GPU}:[^,=]+=([^,+]+)(?:,|$)"))
    whole = (~cells.str.ends_with(_CUT)).fill_null(False)
    return values.set(values.is_null() & whole, "0")
