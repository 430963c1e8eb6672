"""Making a store hold each finished run of a results folder exactly once.

The store itself is the only record of what is logged. A run counts once it is FINISHED. One that
was cut off is logged again with the same timestamps, and MLflow drops the points that it has.
"""

import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run

from cluster.tracking.direct import DirectWriter
from cluster.tracking.entries import Entries, Entry, run_key
from cluster.tracking.store import experiment_id, open_store
from replay.results.folder import ResultsFolder

_ATTACHED = (
    "report.html",
    "summary.csv",
    "summary.tex",
    "paired.csv",
    "failures.txt",
    "sweep.json",
)
_TRANSACTION = 32  # runs
_PAGE = 250  # runs


class _Known(NamedTuple):
    run_id: str
    started: int
    status: str
    key: str
    kind: str
    sweep: str | None  # of a summary


def _known(run: Run) -> _Known:
    info, tags = run.info, run.data.tags
    return _Known(
        info.run_id,
        info.start_time,
        info.status,
        tags["spucb.key"],
        tags["spucb.kind"],
        tags.get("spucb.sweep"),
    )


class Logbook:
    """After any error, make a new one: it looks again at what the store really has."""

    def __init__(
        self, folder: ResultsFolder, uri: str, tick: Callable[[], object] = lambda: None
    ) -> None:
        """`tick` is called for each run that the store already has."""
        self._folder = folder
        self._manifest = folder.manifest()
        self._plan = folder.plan()
        self._client = open_store(uri)
        self._entries = Entries(self._manifest)
        self.experiment = experiment_id(self._client, self._manifest["experiment"]["name"])
        self._inputs = [
            DatasetInput(
                Dataset(**self._entries.dataset()), [InputTag("mlflow.data.context", "replay")]
            )
        ]
        self._known: dict[str, _Known] = {}
        for known in map(_known, self._survey()):
            tick()
            if not self._is_logged(known.key):
                self._known[known.key] = known
        self._direct = DirectWriter.open(uri)
        self._parts: set[Path] = set()
        self.sweep: str = self._log(self._entries.sweep())
        self.logged = sum(self._is_logged(run_key(row)) for row in self._plan.iter_rows(named=True))

    def _survey(self, condition: str = "") -> Iterator[Run]:
        """The runs that came from this folder, newest first, so that of twins the oldest counts."""
        ours = f"tags.`spucb.folder` = '{self._manifest['id']}'{condition}"
        token = None
        while True:
            page = self._client.search_runs(
                [self.experiment], ours, max_results=_PAGE, page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def _is_logged(self, key: str) -> bool:
        return key in self._known and self._known[key].status == "FINISHED"

    def _tags(self, entry: Entry) -> dict[str, str]:
        """Summaries aren't nested: the UI charts only what is unfolded, and they are to compare."""
        link = {"run": "mlflow.parentRunId", "summary": "spucb.sweep"}.get(entry.kind)
        return {
            "spucb.folder": self._manifest["id"],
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

    def _log_finished(self, entries: list[Entry]) -> None:
        if self._direct:
            new = [(entry, self._tags(entry)) for entry in entries if entry.key not in self._known]
            for (entry, _), run_id in zip(new, self._direct.insert(self.sweep, new), strict=True):
                self._known[entry.key] = _Known(
                    run_id, 0, "FINISHED", entry.key, entry.kind, self.sweep
                )
        for entry in entries:
            self._log(entry)

    def catch_up(self, go_on: Callable[[], bool]) -> None:
        """Log the runs of the parts that are new, asking `go_on` after each."""
        if not (parts := [part for part in self._folder.parts() if part not in self._parts]):
            return
        stored = self._plan.join(self._folder.finished(parts), on="run_id", maintain_order="left")
        new = [not self._is_logged(run_key(row)) for row in stored.iter_rows(named=True)]
        for runs, series in self._folder.batches(stored.filter(pl.Series(new, dtype=pl.Boolean))):
            entries = self._entries.runs(runs, series)
            while group := list(itertools.islice(entries, _TRANSACTION if self._direct else 1)):
                self._log_finished(group)
                self.logged += len(group)
                if not go_on():
                    return
        self._parts.update(parts)

    def conclude(self, tick: Callable[[], object]) -> None:
        """Add the summaries and the report, and end the sweep's run."""
        folder = self._folder
        current = set()
        runs = folder.runs()
        for entry in self._entries.summaries(runs, folder.series()):
            self._log_finished([entry])
            current.add(self._known[entry.key].run_id)
            tick()
        for known in self._known.values():
            if (
                known.kind == "summary"
                and known.sweep == self.sweep
                and known.run_id not in current
            ):
                self._client.delete_run(known.run_id)  # of other seeds than are now asked for
        if (folder.path / "report.html").exists():
            self._client.log_artifacts(self.sweep, str(folder.path / "figures"), "figures")
        for path in filter(Path.exists, (folder.path / name for name in _ATTACHED)):
            self._client.log_artifact(self.sweep, str(path))
            tick()
        if (folder.path / "failures.txt").exists():
            self.close("FAILED")
        else:
            self.close("FINISHED" if runs.height == self._plan.height else "KILLED")

    def close(self, status: str) -> None:
        """Leave nothing RUNNING.

        A child that is so now was cut off and is not asked for, or is the twin left by a request
        that timed out and was carried out all the same.
        """
        self._client.set_terminated(self.sweep, status)
        for known in list(map(_known, self._survey(" and attributes.status = 'RUNNING'"))):
            self._client.set_terminated(known.run_id, "KILLED")
            if known.kind != "sweep" or known.key == self._entries.sweep().key:
                self._client.delete_run(known.run_id)
