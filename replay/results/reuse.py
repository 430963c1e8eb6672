"""Which stored runs a sweep may reuse: only those that met the requests which it reads now.

A run's id covers the bytes of its trace, but not how a release reads them. So a folder records, for
each id, a digest of the values that were read. If the values have changed, the run gets a new id,
and its old row stays in the parts.

Earlier releases recorded no such digest. Their runs are checked once, against the benchmarks of
their settings and by playing a few of them again.
"""

import hashlib
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

from replay.results.folder import ResultsFolder
from replay.scenarios.optima import Optima
from replay.scenarios.scenario import Setting
from replay.sweeps.batch import Job, RunBatch
from replay.sweeps.measuring import measure_all
from replay.sweeps.sweep import Sweep

_REPLAYED = 3  # runs of each policy and horizon
_OTHER = "other"  # the digest that is recorded for a run that failed its check

Record = dict[str, Any]


def run_list_for(
    sweep: Sweep, folder: ResultsFolder, again: bool, say: Callable[[str], None]
) -> pl.DataFrame:
    """The sweep's runs, each with the id that it has in this folder."""
    run_list = sweep.run_list()
    if not folder.holds_results():
        return run_list
    stored = folder.finished()
    spellings = [run_list]
    if sweep.earlier_digest != sweep.digest:
        spellings.append(sweep.run_list(sweep.earlier_digest))
    if sweep.trace and not again:
        unchecked = pl.concat(spellings).unique("run_id", keep="first", maintain_order=True)
        unchecked = unchecked.join(stored, on="run_id", maintain_order="left")
        unchecked = unchecked.join(
            folder.requests(), on="run_id", how="anti", maintain_order="left"
        )
        if unchecked.height:
            _check(sweep, folder, unchecked, say)

    requests = sweep.trace.requests if sweep.trace else ""
    others = folder.requests().filter(pl.col("requests") != requests)["run_id"].implode()
    ids = run_list["run_id"]
    if (given_up := ids.is_in(others)).any():
        ids = pl.Series([_renamed(each, requests) for each in ids]).zip_with(given_up, ids)
    for earlier in (each["run_id"] for each in spellings[1:]):
        usable = earlier.is_in(stored["run_id"].implode()) & ~earlier.is_in(others)
        ids = earlier.zip_with(usable & ~ids.is_in(stored["run_id"].implode()), ids)
    return run_list.with_columns(run_id=ids)


def _renamed(run_id: str, requests: str) -> str:
    return hashlib.sha256(f"{run_id} {requests}".encode()).hexdigest()[: len(run_id)]


def _check(
    sweep: Sweep, folder: ResultsFolder, runs: pl.DataFrame, say: Callable[[str], None]
) -> None:
    assert sweep.trace is not None
    say(f"Checking once that {runs.height:,} runs of an earlier release met the same requests.")
    records = [record for batch in folder.records(runs) for record in batch.to_dicts()]
    # Only the first release's parts have no dash in their names, and it read traces its own way.
    alike: dict[tuple[bool, int], list[Record]] = {}
    for record in records:
        alike.setdefault(("-" in record["part"], record["horizon"]), []).append(record)
    same = {each["run_id"] for own in alike.values() for each in _on_the_same_requests(sweep, own)}
    ids = runs["run_id"]
    folder.record_requests(ids, [sweep.trace.requests if each in same else _OTHER for each in ids])
    if stale := runs.height - len(same):
        say(
            f"{stale:,} of them did not: {sweep.trace.name} was read differently then. They are "
            f"played again, and their old rows stay in {folder.path / 'parts'}."
        )


def _setting(record: Record) -> Setting:
    return Setting(record["seed"], record["rho"], record["horizon"])


def _on_the_same_requests(sweep: Sweep, records: list[Record]) -> list[Record]:
    """`records` are of one release and horizon. If one run differs, all runs of its window do."""
    scenario = sweep.scenario
    schedule = any(sweep.policies[each["label"]].clairvoyant for each in records)
    known = measure_all(scenario, sweep.rows, dict.fromkeys(map(_setting, records)), schedule)
    changed = {
        scenario.start_of(_setting(each))
        for each in records
        if not _same_benchmarks(each, known[_setting(each)])
    }
    records = [each for each in records if scenario.start_of(_setting(each)) not in changed]

    # Benchmarks see no estimates, groups or history, nor a configuration that is never the best.
    replayed, differing = Counter[str](), set()
    for record in records:
        replayed[label := record["label"]] += 1
        if replayed[label] <= _REPLAYED:
            job = Job(record["run_id"], sweep.policies[label], _setting(record))
            result = RunBatch(scenario, sweep.rows, [job], known).play()
            if not (result.records and _same_curves(record, result.records[0])):
                differing.add(label)
    # A user's policy may not be reproducible, which says nothing about the other policies.
    if any(sweep.policies[label].code is None for label in differing):
        return []
    return [each for each in records if each["label"] not in differing]


def _close(stored: Any, now: Any, tolerance: float = 1e-8) -> bool:
    """Equal up to rounding, which differs between CPUs."""
    return np.shape(stored) == np.shape(now) and np.allclose(stored, now, rtol=tolerance, atol=0)


def _same_benchmarks(record: Record, known: Optima) -> bool:
    tolerance = 1e-8 + (known.bound_gap or 0.0)
    return (
        _close(record["budget"], known.limits)
        and _close(record["v_mix"], known.v_mix, tolerance)
        and _close(record["v_hindsight"], known.v_hindsight, tolerance)
        and (known.first_come is None or _close(record["first_come"], known.first_come))
    )


def _same_curves(record: Record, now: Record) -> bool:
    numbers = [name for name in ("reward", "used", "time", "group_arrivals") if name in now]
    same_groups = record.get("group") == now.get("group")
    return same_groups and all(_close(record[name], now[name]) for name in numbers)
