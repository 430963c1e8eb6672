"""The commands as functions, with their flags as keywords."""

import warnings
from collections.abc import Iterable
from functools import partial
from itertools import repeat
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from cluster import warm_up
from cluster.driver import RunOptions, SweepListener, run_sweep
from cluster.in_memory import evaluated
from cluster.sweep_error import SweepError
from cluster.tracking import uri
from policies.helpers.errors import InputError
from replay.common.platforms import refuse_windows
from replay.plugins.specs import Spec
from replay.results.going_on import manifest_of, prepare_any
from replay.sweeps import changes
from replay.sweeps.changes import Given
from replay.sweeps.last_trace import from_the_last_trace
from replay.sweeps.sweep import Sweep
from spucb import messages
from spucb.planning import Case, compared, planned


class _WarningListener(SweepListener):
    def note(self, news: str) -> None:
        warnings.warn(news, stacklevel=1)


def run_options(
    experiment: str | PathLike[str],
    out: str | PathLike[str] | None,
    local: bool,
    address: str | None,
    workers: int | None,
    mlflow: uri.Destination | None,
    shared_solver: bool,
    no_report: bool,
    debug: bool,
) -> RunOptions:
    """A sweep that goes on from a results folder stays in it, unless `out` names another."""
    manifest = manifest_of(experiment)
    out = out or (manifest and manifest.parent)
    return RunOptions(
        out, local or debug, address, workers, mlflow, None, shared_solver, not no_report, debug
    )


def where_to_log(
    tracking_uri: str | None, experiment: str | None, no_mlflow: bool
) -> uri.Destination | None:
    if not no_mlflow:
        return uri.destination(tracking_uri, experiment)
    if tracking_uri or experiment:
        flag = "--tracking-uri" if tracking_uri else "--mlflow-experiment"
        raise InputError(f"{flag} and --no-mlflow exclude each other. Give one.")
    return None


def run(
    experiment: str | PathLike[str] = "demo",
    *,
    trace: Any = None,
    policy: Spec | Iterable[Spec] | None = None,
    policies: Iterable[Spec] | None = None,
    add_policy: Spec | Iterable[Spec] | None = None,
    seeds: str | int | Iterable[int] | None = None,
    rho: float | str | Iterable[float] | None = None,
    horizon: int | str | Iterable[int | str] | None = None,
    window: str | None = None,
    rows: str | None = None,
    set: Given = None,
    decisions: bool = False,
    again: bool = False,
    out: str | PathLike[str] | None = None,
    local: bool = False,
    address: str | None = None,
    workers: int | None = None,
    tracking_uri: str | None = None,
    mlflow_experiment: str | None = None,
    no_mlflow: bool = False,
    no_report: bool = False,
    shared_solver: bool = False,
    debug: bool = False,
) -> pl.DataFrame:
    """Run a sweep as `spucb run` does, and return a row for each run.

    `experiment` is a built-in name, a file, or a results folder to go on from. `trace` may be a
    Polars or pandas frame, and a policy a class or an instance. `policy` is the flag's name and
    `policies` the experiment file's; give either. `set` is a dict by dotted key, or a list of
    KEY=VALUE; where that makes several sweeps, the rows gain a column `set/KEY`.

    Notes become warnings. Bad input raises `InputError`. If some runs fail, the others finish and
    `SweepError` is raised; with `debug`, the first error is raised as it is.
    """
    refuse_windows()
    flags = _flags(
        policy, policies, seeds=seeds, rho=rho, horizon=horizon, window=window, rows=rows
    )
    mlflow = where_to_log(tracking_uri, mlflow_experiment, no_mlflow)
    options = run_options(
        experiment, out, local, address, workers, mlflow, shared_solver, no_report, debug
    )
    reading = partial(prepare_any, experiment, trace, add_policy, decisions, **flags)
    with planned(options, reading, set) as cases:
        played = list(map(_played, cases, repeat(again)))
    if len(cases) > 1:
        compared(cases)
    return pl.concat(played, how="diagonal_relaxed")


def _flags(policy: Any, policies: Any, **others: Any) -> dict[str, Any]:
    if policy is not None and policies is not None:
        raise InputError("policy and policies are two names for one thing. Give one.")
    return {"policies": policies if policy is None else policy, **others}


def warn_of(notes: Iterable[str]) -> None:
    """At the line that called the public function."""
    for note in notes:
        warnings.warn(note, stacklevel=4)


def _played(case: Case, again: bool) -> pl.DataFrame:
    warn_of(case.sweep.all_notes)
    finished = run_sweep(case.sweep, case.options, _WarningListener(), again)
    warn_of(finished.caveats)
    if problem := messages.about_mlflow(finished.tracked, finished.runs.height, finished.folder):
        warn_of([problem])
    if finished.failed:
        raise SweepError(messages.failures(finished), finished.runs)
    return _with_changes(finished.runs, case.own)


def _with_changes(runs: pl.DataFrame, own: changes.Changes) -> pl.DataFrame:
    return runs.with_columns(
        pl.lit(each if isinstance(each, int | float) else str(each)).alias(f"set/{key}")
        for key, each in own.items()
    )


def evaluate(
    experiment: str | PathLike[str] = "demo",
    *,
    trace: Any = None,
    policy: Spec | Iterable[Spec] | None = None,
    policies: Iterable[Spec] | None = None,
    add_policy: Spec | Iterable[Spec] | None = None,
    seeds: str | int | Iterable[int] | None = None,
    rho: float | str | Iterable[float] | None = None,
    horizon: int | str | Iterable[int | str] | None = None,
    window: str | None = None,
    rows: str | None = None,
    set: Given = None,
    debug: bool = False,
) -> pl.DataFrame:
    """The rows that `run` returns, played in this process with nothing written or logged."""
    refuse_windows()
    flags = _flags(
        policy, policies, seeds=seeds, rho=rho, horizon=horizon, window=window, rows=rows
    )
    grid = changes.cases(set)
    reading = partial(prepare_any, experiment, trace, add_policy, read=from_the_last_trace, **flags)
    sweeps = [reading(set=each) for each in grid]
    played = list(map(_evaluated, sweeps, changes.varied(grid), repeat(debug)))
    return pl.concat(played, how="diagonal_relaxed")


def _evaluated(sweep: Sweep, own: changes.Changes, debug: bool) -> pl.DataFrame:
    warn_of(sweep.all_notes)
    runs, failures, notes = evaluated(sweep, debug)
    warn_of(notes)
    if failures:
        count = sum(map(len, failures.values()))
        raise SweepError(f"{messages.first_failures(failures)}\n{count:,} run(s) failed.", runs)
    return _with_changes(runs, own)


def compile() -> Path:
    """Compile all that a sweep or a Controller may need, and return the folder that keeps it."""
    return warm_up.compile_all()
