"""Cells that list amounts by key, as Slurm's cpu=4,mem=8G,gres/gpu=1. Each key becomes a column."""

import re
from collections import Counter

import polars as pl

from replay.traces.reading import numbers

_KEY = r"[A-Za-z][\w/:.-]*"
CUT = "+"  # ends a cell for which sacct's column was too narrow
_MOST_KEYS = 24
_GPU = "gres/gpu"


def _is_gres(column: str) -> bool:
    """Older Slurm lists GPUs in a column of their own, as gpu:v100:2, which is empty for none."""
    return re.fullmatch(r"(?i)(alloc|req)\W?gres", column) is not None


def _lists(cells: pl.Series, column: str) -> pl.Series:
    cells = numbers.tidy(cells.cast(pl.String))
    if not _is_gres(column):
        return cells
    cells = cells.fill_null("").str.replace_all(r"\([^)]*\)|PER_\w+:|gres[:/]", "")
    cells = cells.str.replace_all(r"\b7696487\b", "gpu")  # its number in Slurm's database
    cells = cells.str.replace_all(r"(^|,)gpu(:[^,:=]*[A-Za-z][^,:=+]*)?(,|$)", "${1}gpu${2}:1${3}")
    return cells.str.replace_all(r"\bgpu(:[^,:=]+)?[:=](\d+)\b", f"{_GPU}${{1}}=${{2}}")


def keys_of(column: str, cells: pl.Series) -> list[str]:
    """The commonest keys that have amounts, if these cells are such lists."""
    if _is_gres(column):
        return [_GPU]
    if cells.dtype != pl.String or not cells.str.contains("=", literal=True).any():
        return []
    cells = numbers.tidy(cells).drop_nulls()
    are_lists = cells.str.contains(rf"^{_KEY}=[^,=\s]*(,|$)")
    if 2 * are_lists.sum() <= len(cells):
        return []
    cells = cells.filter(are_lists)
    items = cells.str.split(",").explode(empty_as_null=False).str.split_exact("=", 1)
    keys, values = items.struct.unnest().get_columns()
    counts = Counter(keys.filter(numbers.look_like_numbers(values)))
    common = {key for key, _ in counts.most_common(_MOST_KEYS)}
    found = [key for key in counts if key in common]
    # Jobs with GPUs may come later in the file.
    is_slurms = any(key == "cpu" or key.startswith(f"{_GPU}:") for key in counts)
    return [*found, _GPU] if is_slurms and _GPU not in found else found


def column_name(column: str, key: str) -> str:
    return re.sub(r"\W+", "_", f"{column}_{key}")


def values_of(cells: pl.Series, column: str, key: str) -> pl.Series:
    """As text. A list without the key has none of it, unless that list was cut short."""
    cells = _lists(cells, column)
    values = cells.str.extract(rf"(?:^|,){re.escape(key)}=([^,+]+)(?:,|$)")
    if key == _GPU:  # which some sites count only by type
        typed = cells.str.extract_all(rf"{_GPU}:[^,=]+=\d+")
        amounts = typed.list.eval(pl.element().str.extract(r"(\d+)$").cast(pl.Int64, strict=False))
        otherwise = amounts.list.sum().cast(pl.String)
    else:
        otherwise = pl.repeat("0", len(cells), eager=True)
    is_whole = (~cells.str.ends_with(CUT) & (_is_gres(column) | cells.str.contains("="))).fill_null(
        False
    )
    return values.fill_null(otherwise.set(~is_whole, None))
