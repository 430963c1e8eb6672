"""Making a store hold each finished run of a results folder exactly once.

The store itself is the only record of what is logged. A run counts once it is FINISHED. One that
was cut off is logged again with the same timestamps, and MLflow drops the points that it has.
"""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import polars as pl
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run

from cluster.tracking import charts, colours
from cluster.tracking.direct import DirectWriter
from cluster.tracking.entries import PREFIX, Entries, Entry, run_key
from cluster.tracking.retries import RetryingClient, one_line
from cluster.tracking.store import experiment_id, open_store, search
from cluster.tracking.uri import Destination, sqlite_file
from policies.helpers.errors import InputError
from replay.results import statistics
from replay.results.folder import MANIFEST, REPORTS, ResultsFolder

_ATTACHED = *REPORTS, MANIFEST
SUMMARISED = "spucb.summarised"  # a sweep's tag for the `state_of` its folder at that time
_TRANSACTION = 32  # runs
_AT_ONCE = 4  # runs on their way to a server
_IN_SIGHT = 100  # the latest summaries of an experiment, from whose colours a new one's differs


class _StoredRun(NamedTuple):
    run_id: str
    started: int
    status: str
    key: str
    kind: str
    name: str
    sweep: str | None  # of a summary


def state_of(folder: ResultsFolder) -> str:
    """A digest of the runs that its summaries are the means of."""
    runs = (
        folder.run_list().join(folder.finished(), on="run_id").select("run_id", "label", "attempt")
    )
    content = f"{folder.manifest()['format']} {runs.sort(pl.all()).write_csv()}"
    return hashlib.sha256(content.encode()).hexdigest()[:24]


def _known(run: Run) -> _StoredRun:
    info, tags = run.info, run.data.tags
    key, kind, sweep = tags["spucb.key"], tags["spucb.kind"], tags.get("spucb.sweep")
    return _StoredRun(
        info.run_id, info.start_time, info.status, key, kind, info.run_name or "", sweep
    )


class Tracker:
    """Logs one folder to one store. After an error, make a new one: it rereads the store."""

    def __init__(
        self,
        folder: ResultsFolder,
        to: Destination,
        tick: Callable[[], object] = lambda: None,
        on_pause: Callable[[Exception], object] = lambda _: None,
    ) -> None:
        """`tick` is called for each run that the store already has."""
        self._folder = folder
        self._manifest = folder.manifest()
        self._identity = folder.identity()
        self._run_list = folder.run_list()
        self._client = RetryingClient(open_store(to.uri), on_pause)
        self._entries = Entries(self._manifest, self._run_list)
        name = to.experiment or self._manifest["experiment"]["name"]
        self.experiment = experiment_id(self._client, name)
        self.view: str | None = None
        context = InputTag("mlflow.data.context", "replay")
        self._inputs = [DatasetInput(Dataset(**self._entries.dataset()), [context])]
        self._known: dict[str, _StoredRun] = {}
        for known in map(_known, self._stored_runs()):
            tick()
            if not self._is_logged(known.key):
                self._known[known.key] = known
        self._direct = DirectWriter.open(to.uri)
        self._at_once = 1 if sqlite_file(to.uri) else _AT_ONCE
        self._parts: set[Path] = set()
        self._logged_runs: set[str] = set()  # their keys
        self._entries.prefix = self._prefix()
        self.sweep: str = self._log(self._entries.sweep(folder.path.resolve().name))
        self._follow_attempts(folder.finished())
        keys = map(self._entries.key, self._run_list.iter_rows(named=True))
        self._logged_runs.update(filter(self._is_logged, keys))

    def _follow_attempts(self, runs: pl.DataFrame) -> None:
        """Delete the earlier attempts of those `runs` that were played again."""
        attempts, again = self._entries.attempts, runs.filter(pl.col("attempt") > 0)
        for row in self._run_list.join(again, on="run_id").iter_rows(named=True):
            attempts[row["run_id"]] = max(row["attempt"], attempts.get(row["run_id"], 0))
            for attempt in range(row["attempt"]):
                if outdated := self._known.pop(key := run_key(row, attempt), None):
                    self._retire(outdated)
                self._logged_runs.discard(key)

    @property
    def logged(self) -> int:
        """How many runs of the run list the store has."""
        return len(self._logged_runs)

    def _prefix(self) -> str:
        """What leads the names of this sweep's runs: from an experiment's second on, its folder."""
        if known := self._known.get(self._entries.sweep_key):
            tags = self._client.get_run(known.run_id).data.tags
            numbered = re.match(r"#\d+|", known.name)  # as earlier releases named them
            return f"{tags.get(PREFIX, numbered and numbered[0])} ".lstrip()
        earlier = self._client.search_runs([self.experiment], "tags.`spucb.kind` = 'sweep'")
        taken = {run.data.tags.get(PREFIX) for run in earlier}
        name = self._folder.path.resolve().name[:40]
        names = itertools.chain([name], (f"{name} ({n})" for n in itertools.count(2)))
        return next(f"{each}: " for each in names if f"{each}:" not in taken) if earlier else ""

    def _retire(self, run: _StoredRun) -> None:
        """Delete a run. Where we may only edit it, it is marked, and no view shows it."""
        try:
            self._client.delete_run(run.run_id)
        except InputError:
            self._client.update_run(run.run_id, name=f"outdated: {run.name}")
            self._client.set_tag(run.run_id, "spucb.kind", "outdated")
            self._client.set_tag(run.run_id, "spucb.key", f"outdated {run.key}")

    def _stored_runs(self, condition: str = "") -> Iterator[Run]:
        """This folder's runs, newest first, so that the oldest of any duplicates counts."""
        ours = f"tags.`spucb.folder` = '{self._identity}'{condition}"
        return search(self._client, [self.experiment], ours)

    def _is_logged(self, key: str) -> bool:
        return key in self._known and self._known[key].status == "FINISHED"

    def _tags(self, entry: Entry) -> dict[str, str]:
        """Summaries are top-level runs, since the UI charts a nested run only if unfolded."""
        link = {"run": "mlflow.parentRunId", "summary": "spucb.sweep"}.get(entry.kind)
        return {
            "spucb.folder": self._identity,
            "spucb.key": entry.key,
            "spucb.kind": entry.kind,
            "spucb.data": "synthetic" if self._manifest["synthetic"] else "trace",
            **entry.tags,
            **({link: self.sweep} if link else {}),
        }

    def _log(self, entry: Entry) -> str:
        client = self._client
        if entry.key not in self._known:
            run = client.create_run(self.experiment, tags=self._tags(entry), run_name=entry.name)
            self._known[entry.key] = _known(run)
        known = self._known[entry.key]
        if known.status != "FINISHED":
            metrics = [Metric(key, value, known.started, step) for key, value, step in entry.points]
            params = [Param(key, value) for key, value in entry.params.items()]
            client.log_batch(known.run_id, metrics, params)
            client.log_inputs(known.run_id, self._inputs)
            if entry.kind != "sweep":
                client.set_terminated(known.run_id)
                self._known[entry.key] = known._replace(status="FINISHED")
        return known.run_id

    def _log_all(self, entries: Iterator[Entry], go_on: Callable[[], bool]) -> bool:
        """Log finished runs, asking `go_on` after each. Returns whether all were logged."""
        with ThreadPoolExecutor(self._at_once) as threads:
            size = _TRANSACTION if self._direct else 4 * self._at_once
            while group := list(itertools.islice(entries, size)):
                if self._direct:
                    self._insert(self._direct, group)
                going = True
                done = (map if self._direct else threads.map)(self._log, group)
                for entry, _ in zip(group, done, strict=True):
                    if entry.kind == "run":
                        self._logged_runs.add(entry.key)
                    going &= go_on()
                if not going:
                    return False
        return True

    def _insert(self, direct: DirectWriter, entries: list[Entry]) -> None:
        new = [(entry, self._tags(entry)) for entry in entries if entry.key not in self._known]
        for (entry, _), run_id in zip(new, direct.insert(self.sweep, new), strict=True):
            self._known[entry.key] = _StoredRun(
                run_id, 0, "FINISHED", entry.key, entry.kind, entry.name, self.sweep
            )

    def catch_up(self, go_on: Callable[[], bool]) -> None:
        """Log the runs of the parts that are new, asking `go_on` as they are done."""
        if not (parts := [part for part in self._folder.parts() if part not in self._parts]):
            return
        finished = self._folder.finished(parts)
        self._follow_attempts(finished)
        stored = self._run_list.join(finished, on="run_id", maintain_order="left")
        new = [
            row["attempt"] == self._entries.attempts.get(row["run_id"], 0)
            and not self._is_logged(self._entries.key(row))
            for row in stored.iter_rows(named=True)
        ]
        for batch in self._folder.batches(stored.filter(pl.Series(new, dtype=pl.Boolean))):
            if not self._log_all(self._entries.runs(batch.runs, batch.series), go_on):
                return
        self._parts.update(parts)

    def summarise(self, tick: Callable[[], object]) -> str | None:
        """Add the summaries, their charts and the report. Returns why the report failed to go."""
        # A run whose new attempt failed is deleted too.
        self._follow_attempts(self._folder.asked_again())
        self._follow_attempts(self._folder.finished())
        entries = list(self._entries.summaries(self._folder))
        self._colour(entries)
        self._log_all(iter(entries), lambda: not tick())
        names = {entry.key: entry.name for entry in entries}
        for known in self._known.values():
            if known.kind != "summary" or known.sweep != self.sweep:
                continue
            if known.key not in names:
                # It is the mean of other seeds than are now asked for.
                self._retire(known)
            elif known.name != names[known.key]:  # as something else now differs
                self._client.update_run(known.run_id, name=names[known.key])
        self._client.set_tag(self.sweep, SUMMARISED, state_of(self._folder))
        with suppress(InputError):  # who may log to an experiment may not always tag it
            view = charts.view_state(
                f"tags.`spucb.sweep` = '{self.sweep}'", self._entries.headline(), len(entries)
            )
            self._client.set_experiment_tag(self.experiment, charts.TAG + self.sweep, view)
            self.view = self.sweep
        try:
            self._attach(tick)
        except Exception as error:
            return one_line(error, self._client.tracking_uri)
        return None

    def _colour(self, summaries: list[Entry]) -> None:
        """A policy at a setting keeps its colour when seeds are added."""

        def case(params: dict[str, str]) -> tuple[str | None, ...]:
            return tuple(map(params.get, statistics.CASE))

        client, experiments = self._client, [self.experiment]
        own = search(client, experiments, f"tags.`spucb.sweep` = '{self.sweep}'")
        earlier = {case(run.data.params): run.data.tags.get(colours.TAG) for run in own}
        others = search(client, experiments, charts.SUMMARIES)
        taken = [run.data.tags.get(colours.TAG) for run in itertools.islice(others, _IN_SIGHT)]
        wishes = {entry.key: earlier.get(case(entry.params)) for entry in summaries}
        chosen = colours.distinct(wishes, taken)
        for entry in summaries:
            entry.tags[colours.TAG] = chosen[entry.key]
            if entry.key in self._known and wishes[entry.key] != chosen[entry.key]:
                client.set_tag(self._known[entry.key].run_id, colours.TAG, chosen[entry.key])

    def _attach(self, tick: Callable[[], object]) -> None:
        folder = self._folder.path
        for path in filter(Path.exists, (folder / name for name in _ATTACHED)):
            self._client.log_artifact(self.sweep, str(path))
            tick()
        if (folder / "report.html").exists():
            self._client.log_artifacts(self.sweep, str(folder / "figures"), "figures")

    def conclude(self) -> None:
        if (self._folder.path / "failures.txt").exists():
            self.close("FAILED")
        else:
            self.close(
                "FINISHED" if self._folder.runs().height == self._run_list.height else "KILLED"
            )

    def close(self, status: str) -> None:
        """Leave nothing RUNNING.

        A child that is still RUNNING was either cut off and is no longer asked for, or is a
        duplicate left by a request that timed out but was carried out.
        """
        self._client.set_terminated(self.sweep, status)
        for known in list(map(_known, self._stored_runs(" and attributes.status = 'RUNNING'"))):
            self._client.set_terminated(known.run_id, "KILLED")
            if known.kind != "sweep" or known.key == self._entries.sweep_key:
                self._retire(known)
