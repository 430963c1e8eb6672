"""What the commands show: a trace, a sweep under way, and its results."""

import shlex
import time
from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from itertools import chain
from typing import Any, Self

import polars as pl
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from cluster.driver import Finished, Stage, SweepListener
from cluster.tracking import charts
from replay.common.redact import redact
from replay.results import presentation, statistics, waits
from replay.results.caveats import on_shared_rows
from replay.results.queue_tables import is_queued
from replay.sweeps.invented import invented_parts
from replay.sweeps.sweep import Sweep
from replay.traces.summary import TraceSummary
from spucb import messages
from spucb.terminal import say, table, warn

_LABEL = 40  # characters, past which the labels keep only what differs
_LOG_EVERY = 5.0  # seconds between lines of progress where there is no terminal
_PACE_AFTER = 4.0  # seconds
_COMPILING = "Compiling, once on each node"


def show_rows(trace: TraceSummary) -> None:
    kind = (trace.format or "a table of no known format") + (
        ", synthetic" if trace.synthetic else ""
    )
    dropped = trace.dropped.total()
    say(f"Trace: {trace.name} ({kind})")
    say(f"Rows: {trace.kept + dropped:,} read, {trace.kept:,} kept, {dropped:,} dropped")
    for reason, count in trace.dropped.most_common():
        say(f"  {count:>10,}  {reason}")
    for note in trace.notes:
        warn(f"Note: {note}")


def show_trace(trace: TraceSummary) -> None:
    show_rows(trace)
    if trace.time is None or trace.span is None:
        say("Time: none, so file order holds")
    elif trace.dated:
        first, last = (datetime.fromtimestamp(end, UTC).replace(tzinfo=None) for end in trace.span)
        say(f"Time: {trace.time}, from {first} to {last} (a span of {last - first})")
    else:
        start, end = trace.span
        say(
            f"Time: {trace.time}, from {start:,.15g} to {end:,.15g} (a span of {end - start:,.12g})"
        )
    say()
    described = {"resource": trace.resources}
    if trace.lasts and trace.duration:
        described["duration"] = {trace.lasts: trace.duration}
    for kind, moments in described.items():
        rows = [[name, *(f"{x:.6g}" for x in each.values())] for name, each in moments.items()]
        table([kind, "min", "mean", "sd", "max"], rows)


def show_sweeps(sweeps: Sequence[Sweep]) -> None:
    """The first, and whatever else should be known of the others."""
    show_sweep(sweeps[0])
    notes = [each.all_notes for each in sweeps]
    for note in dict.fromkeys(chain(*notes[1:])):
        if note not in notes[0]:
            warn(f"Note: {note}")


def show_sweep(sweep: Sweep) -> None:
    synthetic = sweep.trace is None or sweep.trace.synthetic
    say(f"Experiment: {sweep.experiment.name}{' (synthetic data)' if synthetic else ''}", "bold")
    if parts := invented_parts(sweep.experiment, sweep.scenario.resources):
        say(f"A trial on invented {presentation.listed(parts)}", "bold")
    for note in sweep.notes:
        warn(f"Note: {note}")
    if sweep.trace:
        show_rows(sweep.trace)


class ProgressBar(SweepListener):
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, with_table: bool = True, with_bar: bool = True) -> None:
        console = Console(stderr=True)
        self._with_table = with_table
        self._bar = Progress(
            TextColumn("{task.description}"),
            BarColumn(),
            TaskProgressColumn(),
            TextColumn("{task.fields[runs]}"),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            disable=not (with_bar and console.is_terminal),
        )
        self._task = self._bar.add_task("", total=1.0, runs="")
        self._runs = 0
        self._stage = ""
        self._compiling = self._has_compiled = False
        self._logged = time.monotonic()
        self._origin = self._logged, 0.0  # the time and the share from which the pace is taken

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if not self._bar.disable:
            self._bar.stop()

    def planned(self, runs: int, reused: int) -> None:
        self._runs = runs
        say(f"Runs: {runs:,} to do" + (f", {reused:,} reused from earlier" if reused else ""))
        self._bar.start()

    def stage(self, name: Stage) -> None:
        self._stage = name
        self._describe()

    def compiling(self, under_way: bool) -> None:
        self._compiling = under_way
        self._describe()
        if under_way and self._bar.disable and not self._has_compiled:
            say(_COMPILING, stderr=True)
        self._has_compiled |= under_way

    def _describe(self) -> None:
        self._bar.update(self._task, description=_COMPILING if self._compiling else self._stage)

    def note(self, news: str) -> None:
        warn(news)

    def progress(self, runs: int, share: float) -> None:
        now = time.monotonic()
        if self._compiling or not self._origin[1]:
            self._origin = now, share
        done = f"{runs:,}/{self._runs:,} runs"
        if left := time_left(now - self._origin[0], share - self._origin[1], 1 - share):
            done += f", {left}"
        if share:
            self._stage = "Running"
            self._describe()
        self._bar.update(self._task, completed=min(share, 0.999), runs=done)
        if self._bar.disable and now > self._logged + _LOG_EVERY:
            self._logged = now
            played = f"{share:.0%} of the arrivals played" if share else Stage.MEASURING
            say(f"{_COMPILING if self._compiling else played}, {done}", stderr=True)

    def played(self, manifest: dict[str, Any], runs: pl.DataFrame, caveats: list[str]) -> None:
        if runs.is_empty() or not self._with_table:
            return
        self.__exit__()  # or the bar would be drawn through the table
        _show_summary(manifest, runs)
        say()
        for note in caveats:
            warn(f"Note: {note}")
        self._bar.update(self._task, runs="")
        self._bar.start()


def time_left(seconds: float, done: float, to_do: float) -> str | None:
    """At the pace of the `done` share, once that has taken long enough to tell."""
    if seconds < _PACE_AFTER or done <= 0:
        return None
    left = seconds * to_do / done
    if left < 57.5:
        return f"about {max(5, 5 * round(left / 5))} s left"
    hours, minutes = divmod(round(left / 60), 60)
    return f"about {hours} h {minutes} min left" if hours else f"about {minutes} min left"


def _show_summary(manifest: dict[str, Any], runs: pl.DataFrame) -> None:
    """A table for each setting, so that a row fits in 80 columns."""
    summary = statistics.summarise(runs).sort("horizon", "rho", maintain_order=True)
    labels = summary["label"].unique(maintain_order=True).to_list()
    short = dict(zip(labels, labels, strict=True))
    if max(map(len, labels)) > _LABEL:
        short = presentation.short_labels(labels)
    settings = statistics.by_setting(runs)
    cells, shown = partial(_of_rewards, summary=summary, manifest=manifest), summary
    if is_queued(manifest):
        unit = waits.Unit.of(manifest, summary["wait_mean"])
        cells = partial(waits.cells, summary=summary, manifest=manifest, unit=unit)
        shown = waits.summary_with_logged(summary, manifest)
    for (rho, horizon), part in shown.group_by(statistics.SETTING, maintain_order=True):
        seeds = part["seeds"].unique().sort().to_list()
        count = " to ".join(map(str, dict.fromkeys([seeds[0], seeds[-1]])))
        heading = f"{presentation.setting(rho, horizon)}, {count} seed{'s' * (seeds != [1])}"
        limits = presentation.limits(settings.filter(rho=rho, horizon=horizon).row(0, named=True))
        say(f"\n{heading}: {limits}", "bold")
        rows = [
            {"policy": short.get(each["label"], each["label"])} | cells(each)
            for each in part.to_dicts()
        ]
        table(list(rows[0]), [list(each.values()) for each in rows])
        if "v_mix_high" in part.columns and not is_queued(manifest):
            best = presentation.interval(part.row(0, named=True), "v_mix")
            say(f"The benchmark, v_mix, is {best} for a request.")
    if is_queued(manifest):
        say(f"\n{waits.MEANINGS}{'' if unit.name else waits.UNKNOWN_UNITS}")
    elif statistics.capacities(runs):
        say("\nThe gain is over first-come, and the utilisation is of the busiest resource.")
        say(presentation.NO_QUEUE)
    if shared := on_shared_rows(manifest, runs):
        say(f"\n{shared}\nFor those, give --window disjoint and a horizon that allows it.")


def _of_rewards(
    row: dict[str, Any], summary: pl.DataFrame, manifest: dict[str, Any]
) -> dict[str, str]:
    cells = {"CR ± 95%": presentation.interval(row, "cr")}
    if "gain" in row:
        cells[presentation.of_invented_rewards("gain", manifest)] = presentation.percent(
            row["gain"], "+"
        )
        cells["utilisation"] = presentation.percent(waits.busiest(row))
        for name in ("priced_out", "no_room", *["no_reward"] * bool(summary["no_reward"].sum())):
            cells[name.replace("_", " ")] = presentation.percent(row[name])
    else:
        cells["regret ± 95%"] = presentation.interval(row, "regret")
    if "overspent_worst" in row:
        cells["most overspent"] = presentation.excess(row["overspent_worst"])
    return cells


def show_places(finished: Finished) -> None:
    """Where the results are."""
    if finished.solves:
        rest = ", and the workers did the rest" * (finished.sent < finished.solves)
        say(f"The shared solver took {finished.sent:,} of {finished.solves:,} solves{rest}.")
    if finished.runs.height:
        say(f"Results  {finished.folder / 'runs.parquet'}")
        page, later = finished.folder / "report.html", shlex.quote(str(finished.folder))
        say(f"Report   {page if page.exists() else f'spucb report {later}'}")
    if "runtime_resources" in finished.folder.absolute().parts:
        warn(f"Ray may delete {finished.folder.absolute()}. Give jobs an absolute --out.")
    tracked = finished.tracked
    if problem := messages.about_mlflow(tracked, finished.runs.height, finished.folder):
        warn(problem)
    if tracked and tracked.summarised:
        store = tracked.to.uri
        if store.startswith("http"):
            link = charts.link(redact(store, store), [tracked.experiment], tracked.view)
            say(f"MLflow   {link}")
        else:
            say(f"MLflow   spucb ui{messages.store_flag(store)}")
