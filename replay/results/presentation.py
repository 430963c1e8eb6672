"""How results are named, coloured and rounded, the same in every place that shows them."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

_COLOURS = (
    *("#1f77b4", "#ff7f0e", "#2ca02c", "#d62728", "#9467bd"),
    *("#8c564b", "#e377c2", "#7f7f7f", "#bcbd22", "#17becf"),
)

PALETTE = 500
_LIMITS = 4  # that a sentence lists
NO_QUEUE = "This experiment has no queue: a request that doesn't fit is lost."


def colour(number: int) -> str:
    """Matplotlib's usual ten, and then others. Past `PALETTE` of them, they come round again."""
    return _COLOURS[number] if number < len(_COLOURS) else _palette()[number % PALETTE]


@cache
def _palette() -> list[str]:
    """Each further colour is the one that looks least like those before it."""
    grid = np.array(list(product(range(20, 231, 15), repeat=3)))
    # Brightness, and red against green, and yellow against blue: roughly how the eye tells them.
    seen = np.array([[0.45, 0.9, 0.15], [0.7, -0.7, 0.0], [0.25, 0.25, -0.5]]).T
    grid = grid[abs(grid @ seen[:, 0] - 175) < 115]  # neither near black nor near white
    chosen = list(_COLOURS)
    nearest = np.full(len(grid), np.inf)
    for number in range(PALETTE):
        if number == len(chosen):
            chosen.append("#" + bytes(grid[nearest.argmax()].tolist()).hex())
        latest = np.array(list(bytes.fromhex(chosen[number][1:])))
        nearest = np.minimum(nearest, np.linalg.norm((grid - latest) @ seen, axis=1))
    return chosen


def title(manifest: Mapping[str, Any]) -> str:
    return f"{manifest['experiment']['name']}{' (synthetic data)' if manifest['synthetic'] else ''}"


def listed(items: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def ratio(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.4f}"


def percent(share: float | None, sign: str = "") -> str:
    return "n/a" if share is None else f"{share:{sign}.1%}"


def amount(value: float) -> str:
    """To four digits or so, and without an exponent unless it is huge or tiny."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def count(mean: float) -> str:
    """Of requests in one run, which is a mean if the seeds differ."""
    return f"{mean:,.0f}" if mean >= 10 else f"{mean:.2g}"


def limits(row: Mapping[str, Any], factor: float = 1.0) -> str:
    """A row's capacities and budgets in their own amounts, such as "64 gpu, 512 mem".

    With a `factor` they are an estimate, and get three digits.
    """

    def scaled(value: float) -> float:
        return value if factor == 1 else float(f"{factor * value:.3g}")

    amounts = [
        f"{amount(scaled(value))} {column.removeprefix(kind)}"
        for kind in ("capacity/", "budget/")
        for column, value in row.items()
        if column.startswith(kind)
    ]
    return ", ".join(amounts[:_LIMITS] + ["..."] * (len(amounts) > _LIMITS))


def excess(share: float) -> str:
    """A share of overspending, which must not be rounded to nothing."""
    return "none" if not share else f"{share:.2%}" if share >= 1e-4 else "<0.01%"


def interval(row: Mapping[str, Any], name: str) -> str:
    """A mean of a summary row, ± half its 95% interval if the seeds differ."""
    mean, high = row[name], row[f"{name}_high"]
    if mean is None:
        return "n/a"
    reach = 0.0 if high is None else high - mean
    size = max(abs(mean), reach)
    if name in ("cr", "difference", "gain") or (name == "v_mix" and 0.1 <= size < 10):
        style, least = (".1%", 1e-3) if name == "gain" else (".4f", 1e-4)
    elif 1e-3 <= size < 1e9:
        decimals = max(1, 2 - math.floor(math.log10(size)))
        style, least = f",.{decimals}f", 10.0**-decimals
    else:
        style, least = ".3g", 0.0
    shown = format(mean, f"+{style}" if name.endswith(("difference", "gain")) else style)
    if reach <= 1e-12 * abs(mean):
        return shown
    return f"{shown} ± {reach:{style}}" if reach >= least / 2 else f"{shown} ± <{least:{style}}"


def setting(rho: float, horizon: int) -> str:
    return f"rho {rho:g}, T {horizon:,}"


def _parsed(label: str) -> tuple[str, list[str]]:
    """What names the policy, and each key=value."""
    stem, colon, rest = label.rpartition(":")
    if not (colon and "=" in rest):
        return label, []
    return stem, ["".join(pair.split()) for pair in rest.split(",") if pair.strip()]


def given_parameters(labels: Iterable[str]) -> list[str]:
    pairs = chain.from_iterable(_parsed(label)[1] for label in labels)
    return list(dict.fromkeys(pair.partition("=")[0] for pair in pairs if "=" in pair))


class Distinction(NamedTuple):
    """A label in parts. Only a parameter that all of several labels share is left out."""

    policy: str
    own: str  # the parameters that set it apart from other labels of that policy
    common: str  # those that they share

    def named(self, *parameters: str) -> str:
        return ":".join(filter(None, [self.policy, ",".join(filter(None, parameters))]))


def distinctions(labels: Sequence[str]) -> dict[str, Distinction]:
    parsed = {label: _parsed(label) for label in labels}
    shared: dict[str, set[str]] = {}
    for stem, pairs in parsed.values():
        shared[stem] = shared.get(stem, set(pairs)) & set(pairs)
    by_all = set.intersection(*shared.values()) if len(labels) > 1 else set()
    classes = Counter(stem.rpartition(":")[2] for stem in shared)
    found = {}
    for label, (stem, pairs) in parsed.items():
        name = stem.rpartition(":")[2]  # of a user's class, without its file
        own = ",".join(pair for pair in pairs if pair not in shared[stem])
        common = ",".join(pair for pair in pairs if pair in shared[stem] - by_all)
        found[label] = Distinction(name if classes[name] == 1 else stem, own, common)
    if len(set(found.values())) < len(found):
        return {label: Distinction(label, "", "") for label in labels}
    return found


def short_labels(labels: Sequence[str]) -> dict[str, str]:
    return {
        label: each.named(each.own, each.common) for label, each in distinctions(labels).items()
    }


def has_invented_rewards(manifest: Mapping[str, Any]) -> bool:
    """Whether they are still those that `spucb init` made up."""
    return "rewards" in manifest.get("invented", ())


def of_invented_rewards(name: str, manifest: Mapping[str, Any]) -> str:
    """A figure's name, with a mark while the rewards are invented."""
    return f"{name} (invented reward)" if has_invented_rewards(manifest) else name
