"""The results folder. docs/results.md describes its format.

The parts are the record: each holds runs that finished together, and none is ever changed.
`runs.parquet` and `series.parquet` are views of them, for the runs that the last command asked for.
"""

import hashlib
import json
import math
import platform
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from itertools import chain, compress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from policies.helpers.errors import InputError
from replay.common import parquet
from replay.common.atomic import replacing, write_bytes
from replay.results import tables

if TYPE_CHECKING:
    from replay.sweeps.sweep import Sweep

FORMAT = 2
_LIBRARIES = ("spucb-replay", "numpy", "numba", "scipy", "polars", "pyarrow", "ray", "mlflow")
_DERIVED = (
    "runs.parquet",
    "series.parquet",
    "failures.txt",
    "report.html",
    "summary.csv",
    "summary.tex",
    "paired.csv",
)
_BATCH = 2000  # runs in memory at a time


def _version(library: str) -> str:
    try:
        return version(library)
    except ModuleNotFoundError:  # our own code, when a Ray job ships it without installing it
        return "not installed"


class ResultsFolder:
    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._parts = self.path / "parts"
        self._run_ids: dict[str, pl.Series] = {}  # by part, which never changes

    def manifest(self) -> dict[str, Any]:
        """What the last command was asked to do."""
        path = self.path / "sweep.json"
        try:
            manifest: dict[str, Any] = json.loads(path.read_bytes())
            newer = manifest["format"] > FORMAT
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{self.path} holds no results. Name the folder that `spucb run` wrote, "
                "which is results/NAME unless --out was given."
            ) from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{path} can't be read ({error}). Restore it, or delete it and run the sweep "
                "again; finished runs are reused."
            ) from None
        if newer:
            raise InputError(
                f"{self.path} has results of format {manifest['format']}, and this release reads "
                f"up to {FORMAT}. Upgrade spucb-replay, or choose another folder with --out."
            )
        return manifest

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Be the only writer. The system lifts the lock when the process ends, however it does."""
        lock = FileLock(self.path / ".lock")
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"Another command is using {self.path}. Wait for it, or choose another --out."
            ) from None
        except (PermissionError, FileExistsError, NotADirectoryError) as error:
            raise InputError(
                f"Can't write results to {self.path}: {error.strerror}. Choose another --out."
            ) from None
        try:
            yield
        finally:
            lock.release()

    def begin(self, sweep: "Sweep", plan: pl.DataFrame) -> None:
        """Record a new command. Finished runs stay, asked for or not."""
        if (self.path / "sweep.json").exists():
            identity = self.manifest()["id"]
            self._check_same_reading(sweep)
        elif not self._parts.is_dir() and (
            theirs := [name for name in (*_DERIVED, "figures") if (self.path / name).exists()]
        ):
            raise InputError(
                f"{self.path} has a {theirs[0]} that isn't ours. Choose another --out."
            )
        else:
            identity = uuid.uuid4().hex
        self._parts.mkdir(exist_ok=True)
        for stale in [*self.path.glob(".*.draft"), *self._parts.glob(".*.draft")]:
            stale.unlink()
        planned = parquet.packed(plan)
        plan_path = self._parts / f"{hashlib.sha256(planned).hexdigest()[:16]}.plan"
        write_bytes(plan_path, planned)
        experiment = sweep.experiment.model_copy(update={"policies": list(sweep.policies)})
        trace = None
        if sweep.trace:
            trace = asdict(sweep.trace) | {"dropped": dict(sweep.trace.dropped)}
            del trace["lost_to"]
        manifest = {
            "format": FORMAT,
            "id": identity,
            "experiment": json.loads(
                experiment.model_dump_json(exclude_none=True), parse_constant=str
            ),
            "digest": sweep.digest,
            "synthetic": sweep.trace is None or sweep.trace.synthetic,
            "trace": trace,
            "resources": sweep.scenario.resources,
            "capacities": list(compress(sweep.scenario.resources, sweep.scenario.held)),
            "notes": sweep.notes,
            "configurations": sweep.scenario.configurations,
            "parameters": {label: spec.parameters for label, spec in sweep.policies.items()},
            "plan": plan_path.name,
            "versions": {"python": platform.python_version()}
            | {n: _version(n) for n in _LIBRARIES},
        }
        for name in _DERIVED:
            (self.path / name).unlink(missing_ok=True)
        write_bytes(self.path / "sweep.json", json.dumps(manifest, indent=1, default=repr).encode())
        for older in set(self._parts.glob("*.plan")) - {plan_path}:
            older.unlink()

    def _check_same_reading(self, sweep: "Sweep") -> None:
        """A run's id covers the trace's bytes, but not an earlier release's misreading of them."""
        manifest, now = self.manifest(), sweep.trace
        if now is None or manifest["digest"] != sweep.digest:
            return
        then = manifest["trace"]
        means = (
            (then["resources"][name]["mean"], own["mean"]) for name, own in now.resources.items()
        )
        if then["kept"] != now.kept or not all(math.isclose(old, new) for old, new in means):
            raise InputError(
                f"The runs in {self.path} come from an earlier release, which misread {now.name}. "
                "They are left as they are. Choose another --out."
            )

    def plan(self) -> pl.DataFrame:
        path = self._parts / self.manifest()["plan"]
        try:
            return pl.read_parquet(path.read_bytes())
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(f"{path} is missing or damaged. Run the sweep again.") from None

    def add(self, records: Sequence[dict[str, Any]]) -> None:
        if records:
            frame = pl.DataFrame(pa.Table.from_pylist(list(records)))
            frame = frame.cast({name: tables.RECORD[name] for name in frame.columns})
            name = f"{uuid.uuid4().hex}.parquet"
            write_bytes(self._parts / name, parquet.packed(frame))
            self._run_ids[name] = frame["run_id"]

    def parts(self) -> list[Path]:
        return sorted(self._parts.glob("*.parquet"))

    def finished(self, parts: Sequence[Path] | None = None) -> pl.DataFrame:
        """The `run_id` and `part` of every stored run. A damaged part counts as not done."""
        found = [pl.DataFrame(schema={"run_id": pl.String, "part": pl.String})]
        for part in self.parts() if parts is None else parts:
            if part.name not in self._run_ids:
                try:
                    self._run_ids[part.name] = pl.read_parquet(part.read_bytes())["run_id"]
                except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                    continue
            found.append(self._run_ids[part.name].to_frame().with_columns(part=pl.lit(part.name)))
        return pl.concat(found).unique("run_id", keep="first")

    def batches(
        self, wanted: pl.DataFrame | None = None
    ) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
        """The runs and series of finished rows of the plan. `wanted` has those, with their part."""
        manifest = self.manifest()
        if wanted is None:
            wanted = self.plan().join(self.finished(), on="run_id", maintain_order="left")
        for rows in wanted.iter_slices(_BATCH):
            stored = pl.concat(
                pl.read_parquet((self._parts / part).read_bytes()).with_columns(part=pl.lit(part))
                for part in rows["part"].unique()
            )
            records = rows.join(stored, on=["run_id", "part"], maintain_order="left")
            yield tables.unfold(records, manifest)

    def publish(self) -> pl.DataFrame:
        """Write `series.parquet` and then `runs.parquet`, and return the runs."""
        manifest = self.manifest()
        no_runs, no_series = tables.empty(manifest)
        runs = [no_runs]
        with (
            replacing(self.path / "series.parquet") as file,
            pq.ParquetWriter(file, no_series.to_arrow().schema, compression="zstd") as writer,
        ):
            for batch, series in self.batches():
                runs.append(batch)
                writer.write_table(series.to_arrow())
        write_bytes(self.path / "runs.parquet", parquet.packed(published := pl.concat(runs)))
        return published

    def _view(self, name: str, which: int) -> pl.LazyFrame:
        manifest = self.manifest()
        if (self.path / "runs.parquet").exists():
            try:
                (stored := pl.scan_parquet(self.path / name, glob=False)).collect_schema()
            except (OSError, pl.exceptions.PolarsError):
                pass  # the parts have it all
            else:
                return stored
        empty = tables.empty(manifest)
        return pl.concat(pair[which] for pair in chain([empty], self.batches())).lazy()

    def runs(self) -> pl.DataFrame:
        return self._view("runs.parquet", 0).collect()

    def series(self) -> pl.LazyFrame:
        return self._view("series.parquet", 1)


def load_results(folder: str | PathLike[str]) -> pl.DataFrame:
    """A row for each finished run that the last command on `folder` asked for."""
    return ResultsFolder(folder).runs()
