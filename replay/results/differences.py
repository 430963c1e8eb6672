"""What differs between sweeps, and whether they met the same requests."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from replay.results import tables

# The keys of [trace] that decide which rows a seed replays, and in which order.
_ROWS = ("format", "time", "where", "rows", "start", "window", "member", "served_by")
_SHOWN_OTHERWISE = ("description", "invented", "seeds", "horizon", "configuration")
_ABSENT = "-"
_LONGEST = 80  # characters in a cell


def requests_of(manifest: Mapping[str, Any]) -> str:
    """Equal for sweeps in which a seed and a horizon bring the same requests, in the same order.

    What those requests earn and use, and the limits, may still differ.
    """
    experiment = manifest["experiment"]
    if not manifest["trace"]:
        laws = [{**each, "name": None} for each in experiment["configuration"]]
        return json.dumps([laws, experiment.get("arrival_rate")], sort_keys=True)
    rows = [experiment["trace"].get(key) for key in _ROWS]
    return json.dumps([manifest["trace"]["digest"], manifest["trace"]["kept"], rows])


def _flattened(prefix: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _flattened(f"{prefix}.{key}" if prefix else key, inner)
    elif isinstance(value, list):
        yield prefix, ", ".join(_plain(each) for each in value)
    else:
        yield prefix, _plain(value)


def _plain(value: Any) -> str:
    return repr(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _ranges(seeds: Sequence[int]) -> str:
    """As --seeds takes them."""
    spans: list[list[int]] = []
    for seed in sorted(set(seeds)):
        if spans and seed == spans[-1][1] + 1:
            spans[-1][1] = seed
        else:
            spans.append([seed, seed])
    return ",".join(f"{low}-{high}" if high > low else str(low) for low, high in spans)


def _facts(manifest: Mapping[str, Any], runs: pl.DataFrame, by_name: bool) -> dict[str, str]:
    experiment = manifest["experiment"]
    facts = dict(_flattened("", {k: v for k, v in experiment.items() if k not in _SHOWN_OTHERWISE}))
    facts.pop("trace.path", None)
    facts["seeds"] = _ranges(runs["seed"].to_list())
    facts["horizon"] = ", ".join(map(str, runs["horizon"].unique().sort()))
    facts["policies"] = ", ".join(sorted(experiment["policies"]))
    facts["configurations"] = ", ".join(manifest["configurations"])
    if trace := manifest["trace"]:
        facts["trace"] = trace["digest"]
        facts.setdefault("trace.window", "first")
        facts.setdefault("trace.speedup", "1")
    else:
        facts["trace"] = "synthetic draws"
    for each in experiment["configuration"] if by_name else []:
        own = {key: value for key, value in each.items() if key != "name"}
        facts |= _flattened(f"configuration {each['name']}", own)
    return facts


def differences(
    manifests: Sequence[Mapping[str, Any]], runs: Sequence[pl.DataFrame]
) -> dict[str, list[str]]:
    """For each thing that differs, its value in each sweep."""
    alike = len({frozenset(each["configurations"]) for each in manifests}) == 1
    facts = [_facts(*each, by_name=alike) for each in zip(manifests, runs, strict=True)]
    found = {}
    for key in dict.fromkeys(key for each in facts for key in each):
        if len(set(values := [each.get(key, _ABSENT) for each in facts])) > 1:
            found[key] = values
    if "trace" in found:
        found["trace"] = [_trace(each) for each in manifests]
    if "policies" in found:  # only those that some sweep lacks
        labels = [each["experiment"]["policies"] for each in manifests]
        shared = set(labels[0]).intersection(*labels)
        own = [", ".join(label for label in each if label not in shared) for each in labels]
        found["policies"] = [f"also {each}" if each and shared else each or _ABSENT for each in own]
    found |= _changed_code(manifests, runs)
    return {key: [_cut(value) for value in values] for key, values in found.items()}


def _trace(manifest: Mapping[str, Any]) -> str:
    if not (trace := manifest["trace"]):
        return "synthetic draws"
    return f"{trace['name'].rpartition('/')[2]} ({trace['kept']:,} rows, {trace['digest'][:6]})"


def _changed_code(
    manifests: Sequence[Mapping[str, Any]], runs: Sequence[pl.DataFrame]
) -> dict[str, list[str]]:
    """Policies whose runs have other ids on one scenario: their code or their version differs."""
    if len({each["digest"] for each in manifests}) > 1:
        return {}
    run = [name for name in tables.RUN_LIST if name != "run_id"]
    found: dict[str, list[str]] = {}
    for number, theirs in enumerate(runs):
        both = runs[0].select(*tables.RUN_LIST).join(theirs.select(*tables.RUN_LIST), on=run)
        for label in both.filter(pl.col("run_id") != pl.col("run_id_right"))["label"].unique():
            found.setdefault(f"the code of {label}", [_ABSENT] * len(runs))[number] = "changed"
    return found


def _cut(text: str) -> str:
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."
