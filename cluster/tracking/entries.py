"""What MLflow is told about a run, a summary and a sweep."""

import hashlib
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import polars as pl

from cluster.tracking.charts import Chart
from replay.results import presentation, queue_tables, regret, statistics, tables, waits
from replay.results.folder import ResultsFolder

_FINALS = "reward", "accepted", "solves", "cr_fixed", "cr_hindsight", *tables.BENCHMARKS
_CAPACITY_FINALS = ("gain", "blocked", "priced_out", "no_room", "no_reward", "bound_gap")
_PARAMS = ("policy", "label", "seed", "seeds", "rho", "horizon", "start")
_LONGEST = 6000  # characters in a param
PERCENT = "cr_percent"  # the UI rounds a bar's figure to two decimals
PREFIX = "spucb.prefix"  # a sweep's tag for what begins the names of its runs
_GROUPS = 10  # the largest, whose waits are logged
_BANDS = ("regret_low", "regret_high", "cr_low", "cr_high")

Point = tuple[str, float, int]  # a key, its value and the step


@dataclass(frozen=True)
class Entry:
    """One MLflow run. Its `key` is the same whenever it is logged, which makes that happen once."""

    key: str
    kind: str
    name: str
    params: dict[str, str]
    points: list[Point] = field(default_factory=list)
    tags: dict[str, str] = field(default_factory=dict)


def _digest(*facts: Any) -> str:
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()[:24]


def safe_keys(names: Iterable[str]) -> dict[str, str]:
    """MLflow keys for users' names: other characters become _, and no two names get one key."""
    keys = {name: re.sub(r"[^\w .-]|^\.+", "_", name) for name in names}
    taken = {name for name, key in keys.items() if name == key}
    for name, key in keys.items():
        while key != name and key in taken:
            key += "_"
        keys[name] = key
        taken.add(key)
    return keys


def _keys(kind: str, keys: Mapping[str, str]) -> dict[str, str]:
    return {f"{kind}/{name}": f"{kind}/{key}" for name, key in keys.items()}


def run_key(row: Mapping[str, Any], attempt: int) -> str:
    facts = row["run_id"], row["label"]
    return _digest(*facts, attempt) if attempt else _digest(*facts)


class Entries:
    def __init__(self, manifest: dict[str, Any], run_list: pl.DataFrame) -> None:
        self._manifest = manifest
        self.sweep_key = _digest(manifest["digest"])
        self.attempts: dict[str, int] = {}  # by run id, of runs that were played again
        self.prefix = ""  # of every name
        self._distinctions = presentation.distinctions(list(manifest["parameters"]))
        self._varied = [name for name in statistics.SETTING if run_list[name].n_unique() > 1]
        resources = safe_keys(manifest["resources"])
        held = {name: resources[name] for name in tables.capacities(manifest)}
        # The key of each column: of the series, and of the runs.
        self._series = {"regret": "regret", "cr": "cr"}
        self._series |= _keys("price", resources)
        self._series |= _keys("mixture", safe_keys(manifest["configurations"]))
        self._finals = {name: name for name in _FINALS}
        self.is_older = regret.is_charged_evenly(manifest)
        if not self.is_older:
            self._finals |= {name: name for name in (*regret.CAUSES, PERCENT)}
        if tables.has_classes(manifest):
            self._finals["v_no_context"] = "v_no_context"
        if tables.is_late(manifest):
            spent = {name: resources[name] for name in tables.budgets(manifest)}
            self._finals |= _keys("overspent", spent)
        # Runs that earlier releases logged lack the first tag, and charge their curves evenly.
        self._marks = {"spucb.curves": "charged evenly" if self.is_older else "so far"}
        if parts := manifest.get("invented"):
            self._marks["spucb.invented"] = presentation.listed(parts)
        if held:
            self._series["time"] = "time"
            for kind in ("utilisation", "busy", "in_use"):
                self._series |= _keys(kind, held)
            self._finals |= {name: name for name in _CAPACITY_FINALS}
            self._finals |= _keys("capacity", held) | _keys("peak", held)
        self._is_queued = queue_tables.is_queued(manifest)
        if self._is_queued:
            self._series |= {name: name for name in ("waiting", "wait_mean")}
            self._finals |= {name: name for name in ("wait_p95", "wait_max", "slowdown", "expired")}

    def key(self, row: Mapping[str, Any]) -> str:
        return run_key(row, self.attempts.get(row["run_id"], 0))

    def headline(self) -> list[Chart]:
        """The charts to open on."""
        if self._is_queued:
            units = "Waits are in seconds" * (self._manifest.get("second") == 1)
            bars = [Chart("BAR", key, units) for key in ("wait_mean", "wait_max", "slowdown")]
            lines = ["wait_by_percentile", "waiting", "wait_by_size_per_mille"]
            lines += [key for key in self._series.values() if key.startswith("busy/")]
            return bars + [Chart("LINE", key) for key in lines]
        finals, causes = [Chart("BAR", "cr" if self.is_older else PERCENT)], list[str]()
        if "gain" in self._finals:
            is_invented = presentation.has_invented_rewards(self._manifest)
            finals.append(Chart("BAR", "gain", "The gain is in an invented reward" * is_invented))
            causes = ["priced_out", "no_room"]
        elif not (self.is_older or tables.is_late(self._manifest)):
            causes = list(regret.CAUSES)
        others = [key for key in self._series.values() if key.startswith(("price/", "busy/"))]
        why = [Chart("LINE", "regret"), *(Chart("BAR", key) for key in causes)]
        return finals + why + [Chart("LINE", key) for key in ("cr", *others)]

    def _name(self, row: Mapping[str, Any]) -> str:
        """What differs comes first, as the UI cuts names short."""
        label = self._distinctions.get(row["label"], presentation.Distinction(row["label"], "", ""))
        setting = {"rho": f"rho {row['rho']:g}", "horizon": f"T {row['horizon']}"}
        varied = [setting.pop(name) for name in self._varied]
        which = f"seed {row['seed']}" if "seed" in row else "mean"
        parts = [
            label.own[:90],
            *varied,
            label.named(label.common)[:90],
            which,
            ", ".join(setting.values()),
        ]
        return self.prefix + " | ".join(filter(None, parts))

    def sweep(self, folder: str) -> Entry:
        """Its params are those that more seeds or policies leave as they are."""
        manifest = self._manifest
        params = {
            name: ", ".join(manifest[name])[:_LONGEST] for name in ("resources", "configurations")
        }
        tags = {f"spucb.version.{name}": version for name, version in manifest["versions"].items()}
        tags["mlflow.note.content"] = "Any report, its figures and the summary are under Artifacts."
        tags[PREFIX] = self.prefix.strip()
        name = self.prefix + presentation.title(manifest)
        if not self.prefix and folder != manifest["experiment"]["name"]:
            name = f"{folder[:40]} | {name}"
        return Entry(self.sweep_key, "sweep", name[:250], params, tags=tags)

    def dataset(self) -> dict[str, str]:
        trace = self._manifest["trace"] or {}
        name = re.split(r"[/\\]", trace.get("name", "").rstrip("/"))[-1][:200] or "scenario"
        synthetic = self._manifest["synthetic"] and "synthetic" not in name
        return {
            "name": f"{name} (synthetic)" if synthetic else name,
            "digest": trace.get("digest", self._manifest["digest"])[:32],
            "source_type": "local",
            "source": json.dumps({"uri": trace.get("name", "synthetic")}),
            "profile": json.dumps({"num_rows": trace["kept"]} if trace else {}),
        }

    def _params(self, row: Mapping[str, Any]) -> dict[str, str]:
        params = {name: row[name] for name in _PARAMS if name in row}
        own = self._manifest["parameters"].get(row["label"], {})
        for name, key in safe_keys(own).items():
            params[f"policy.{key}" if key in _PARAMS else key] = own[name]
        return {key: "default" if v is None else str(v)[:_LONGEST] for key, v in params.items()}

    def _points(self, curves: pl.DataFrame, extra: Iterable[str] = ()) -> list[Point]:
        steps = curves["step"].to_list()
        return [
            (key, value, step)
            for column, key in (self._series | {name: name for name in extra}).items()
            for value, step in zip(curves[column].to_list(), steps, strict=True)
            if value is not None and math.isfinite(value)
        ]

    def _last_points(self, row: Mapping[str, Any]) -> list[Point]:
        row = {**row, PERCENT: row["cr"] and 100 * row["cr"]}
        finals = ((key, row.get(column)) for column, key in self._finals.items())
        return [(key, value, row["horizon"]) for key, value in finals if value is not None]

    def runs(self, runs: pl.DataFrame, series: pl.DataFrame) -> Iterator[Entry]:
        curves = series.partition_by("run_id", "label", as_dict=True)
        for row in statistics.with_shares(runs).iter_rows(named=True):
            points = self._points(curves[row["run_id"], row["label"]])
            points += self._last_points(row)
            tags = {"spucb.run_id": row["run_id"], **self._marks}
            yield Entry(self.key(row), "run", self._name(row), self._params(row), points, tags)

    def summaries(self, folder: ResultsFolder) -> Iterator[Entry]:
        """Mean and interval curves for each policy and setting, which the UI can't compute."""
        runs = folder.runs()
        members = runs.partition_by(statistics.CASE, as_dict=True)
        summary, all_curves = statistics.summarise(runs), statistics.mean_curves(folder.series())
        details: dict[Any, list[Point]] = defaultdict(list)
        if self._is_queued:
            summary, all_curves = waits.with_logged(summary), waits.with_logged(all_curves, "step")
            details = _details_of_waits(folder)
        means = summary.rows_by_key(statistics.CASE, named=True, include_key=True)
        for case, curves in all_curves.group_by(statistics.CASE, maintain_order=True):
            if case not in means:  # the log has no waits there
                continue
            row, mean = curves.row(0, named=True), means[case][0]
            points = self._points(curves, _BANDS) + self._last_points(mean) + details[case]
            if case not in members:  # as logged
                points.append(("wait_mean", mean["wait_mean"], row["horizon"]))
            own = members.get(case, runs.filter(rho=row["rho"], horizon=row["horizon"]))
            run_ids = sorted(own["run_id"])
            attempts = [self.attempts[each] for each in run_ids if each in self.attempts]
            kind = "mean" if self.is_older else "mean so far"
            key = _digest(row["label"], kind, *run_ids, *attempts)
            yield Entry(
                key, "summary", self._name(row), self._params(row), points, dict(self._marks)
            )


def _details_of_waits(folder: ResultsFolder) -> dict[Any, list[Point]]:
    """By policy and setting: the distribution, and the figures of each size and large group."""
    points: dict[Any, list[Point]] = defaultdict(list)

    def add(row: Mapping[str, Any], key: str, value: float | None, step: float) -> None:
        if value is not None:
            points[tuple(row[name] for name in statistics.CASE)].append((key, value, round(step)))

    quantiles, sizes = folder.table("waits"), folder.table("sizes")
    assert quantiles is not None and sizes is not None
    for row in waits.with_logged(statistics.by_quantile(quantiles), "quantile").to_dicts():
        if row["quantile"] <= 0.99:
            add(row, "wait_by_percentile", row["wait"], 100 * row["quantile"])
    for row in waits.with_logged(statistics.by_size(sizes), "size").to_dicts():
        add(row, "wait_by_size_per_mille", row["wait_mean"], 1000 * row["size"])
    if (groups := folder.groups()) is None:
        return points
    totals = statistics.by_group(groups).drop_nulls("group")
    largest = (
        totals.group_by("group").agg(pl.sum("arrivals")).top_k(_GROUPS, by=["arrivals", "group"])
    )
    names = safe_keys(name[:100] for name in largest["group"].sort())
    work = [name for name in totals.columns if name.startswith(("asked/", "received/"))][:6]
    kinds = {name: name for name in ("wait_mean", "wait_max")}
    kinds |= {name: key[:100] for name, key in safe_keys(work).items()}
    shown = waits.with_logged(totals.join(largest, on="group", how="semi"), "group")
    for row, (column, kind) in product(shown.to_dicts(), kinds.items()):
        add(row, f"group_{kind}/{names[row['group'][:100]]}", row[column], row["horizon"])
    return points
