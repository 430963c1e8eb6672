"""How results are named, coloured and rounded, the same in every place that shows them."""

import math
from collections.abc import Mapping
from typing import Any

_COLOURS = "#1f77b4 #ff7f0e #2ca02c #d62728 #9467bd #8c564b #e377c2 #7f7f7f #bcbd22 #17becf"


def colour(policy: int) -> str:
    """By a policy's place in the sweep. These are Matplotlib's usual ten."""
    return _COLOURS.split()[policy % 10]


def title(manifest: Mapping[str, Any]) -> str:
    return f"{manifest['experiment']['name']}{' (synthetic data)' if manifest['synthetic'] else ''}"


def ratio(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.4f}"


def interval(row: Mapping[str, Any], name: str) -> str:
    """A mean of a summary row, ± half its 95% interval if it has one."""
    mean, high = row[name], row[f"{name}_high"]
    if mean is None:
        return "n/a"
    parts = [mean] if high is None else [mean, high - mean]
    size = max(map(abs, parts))
    if name == "cr":
        style = ".4f"
    elif 1e-3 <= size < 1e9:
        style = f",.{max(1, 2 - math.floor(math.log10(size)))}f"
    else:
        style = ".3g"
    return " ± ".join(format(part, style) for part in parts)


def run_name(row: Mapping[str, Any]) -> str:
    """For a row of the runs, or of the summary."""
    which = f"seed {row['seed']}" if "seed" in row else "mean"
    return f"{row['label'][:180]} | {which} | rho {row['rho']:g}, T {row['horizon']}"
