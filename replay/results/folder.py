"""The results folder. docs/results.md describes its format.

The parts are the record: each holds runs that finished together, and none is ever changed. The
tables beside them are views of the runs that the last command asked for, which a *.plan file lists.
Each --again starts a new attempt, whose number leads the names of its parts, and only a run's last
attempt counts. ATTEMPT.again lists the runs that were asked for then. The *.requests files say
which requests each id stands for: see `reuse`.
"""

import hashlib
import json
import os
import platform
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.metadata import version
from itertools import chain, compress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import polars as pl
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from policies.helpers.errors import InputError
from replay.common import parquet
from replay.common.atomic import replacing, write_bytes
from replay.results import tables
from replay.results.parts import Part
from replay.sweeps.invented import invented_parts

if TYPE_CHECKING:
    from replay.sweeps.sweep import Sweep

FORMAT = 4
MANIFEST = "sweep.json"
_LIBRARIES = ("spucb-replay", "numpy", "numba", "scipy", "polars", "pyarrow", "ray", "mlflow")
_SHEETS = "summary.csv", "summary.tex", "paired.csv", "groups.csv", "class_choices.csv", "sizes.csv"
REPORTS = "report.html", *_SHEETS, "failures.txt"
_DERIVED = *(f"{name}.parquet" for name in tables.Tables._fields), *REPORTS
_BATCH = 4096  # runs in memory at a time


def _version(library: str) -> str:
    try:
        return version(library)
    except ModuleNotFoundError:  # our own code, when a Ray job ships it without installing it
        return "not installed"


def _attempt_of(part: str) -> int:
    number, dash, _ = part.partition("-")
    return int(number) if dash and number.isdecimal() else 0


def _writer(file: BinaryIO, like: pl.DataFrame) -> pq.ParquetWriter:
    # Looking for repeats among measured numbers takes most of the time, and finds none.
    repeated = [name for name, kind in like.schema.items() if not kind.is_float()]
    return pq.ParquetWriter(
        file,
        like.to_arrow().schema,
        compression="lz4",
        use_dictionary=repeated,
        write_statistics=False,
    )


def read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        newer = manifest["format"] > FORMAT
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{path.parent if path.name == MANIFEST else path} holds no results. Name the folder "
            "that `spucb run` wrote, which is results/NAME unless --out was given."
        ) from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} can't be read ({error}). Restore it, or delete it and run the sweep "
            "again; finished runs are reused."
        ) from None
    if newer:
        raise InputError(
            f"{path.parent} has results of format {manifest['format']}, and this release reads "
            f"up to {FORMAT}. Upgrade spucb-replay, or choose another folder with --out."
        )
    return manifest


def described(sweep: "Sweep") -> dict[str, Any]:
    """The part of a manifest that doesn't depend on a folder."""
    experiment = sweep.experiment.model_copy(update={"policies": list(sweep.policies)})
    return {
        "format": FORMAT,
        "experiment": json.loads(experiment.model_dump_json(exclude_none=True), parse_constant=str),
        "digest": sweep.digest,
        "synthetic": sweep.trace is None or sweep.trace.synthetic,
        "trace": sweep.trace.for_the_manifest() if sweep.trace else None,
        "resources": sweep.scenario.resources,
        "capacities": list(compress(sweep.scenario.resources, sweep.scenario.held)),
        "notes": sweep.notes,
        "configurations": sweep.scenario.configurations,
        "parameters": {label: spec.parameters for label, spec in sweep.policies.items()},
        "invented": invented_parts(sweep.experiment, sweep.scenario.resources),
        "decisions": sweep.decisions,
    }


class ResultsFolder:
    def __init__(self, path: str | PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self._parts = self.path / "parts"
        self._run_ids: dict[str, list[str]] = {}  # by part, which never changes
        self._attempt = 0

    def manifest(self) -> dict[str, Any]:
        """What the last command was asked to do."""
        return read_manifest(self.path / MANIFEST)

    def _place(self) -> list[str]:
        """Digests of its path and its inode. A move or a restore keeps one, and a copy neither."""
        facts = os.fsencode(self.path.resolve()), b"%d" % self._parts.stat().st_ino
        return [hashlib.sha256(each).hexdigest()[:16] for each in facts]

    def identity(self) -> str:
        """What its runs are known by in MLflow. A copy has its own, and so leaves those alone."""
        manifest, place = self.manifest(), self._place()
        if set(place) & set(manifest.get("place", place)):
            return str(manifest["id"])
        return hashlib.sha256(f"{manifest['id']} {place[0]}".encode()).hexdigest()[:32]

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

    def begin(self, sweep: "Sweep", run_list: pl.DataFrame, again: bool = False) -> None:
        """Record a new command. Finished runs stay, asked for or not."""
        if (self.path / MANIFEST).exists():
            self._parts.mkdir(exist_ok=True)
            identity = self.identity()
        elif not self._parts.is_dir() and (
            theirs := [name for name in (*_DERIVED, "figures") if (self.path / name).exists()]
        ):
            raise InputError(
                f"{self.path} has a {theirs[0]} that isn't ours. Choose another --out."
            )
        else:
            identity = uuid.uuid4().hex
        self._parts.mkdir(exist_ok=True)
        for stale in [*self.path.glob(".*.draft"), *self.path.glob("*/.*.draft")]:
            stale.unlink()
        attempts = [_attempt_of(part.name) for part in self.parts()]
        attempts += [int(each.stem) for each in self._parts.glob("*.again")]
        self._attempt = max(attempts) + again if attempts else 0
        packed = parquet.packed(run_list)
        list_path = self._parts / f"{hashlib.sha256(packed).hexdigest()[:16]}.plan"
        write_bytes(list_path, packed)
        queueing = sweep.scenario.queueing
        scheduler_folder = queueing.scheduler_folder if queueing else None
        manifest = {
            **described(sweep),
            "id": identity,
            "place": self._place(),
            "ran_in": self._way_to(Path()),
            "policy_folders": {
                label: spec.folder and self._way_to(spec.folder)
                for label, spec in sweep.policies.items()
                if spec.code
            },
            "policy_code": {
                label: spec.code.digest for label, spec in sweep.policies.items() if spec.code
            },
            "scheduler_folder": scheduler_folder and self._way_to(scheduler_folder),
            "changed_keys": sweep.changed_keys,
            "second": sweep.trace and sweep.trace.second,
            "plan": list_path.name,
            "versions": {"python": platform.python_version()}
            | {n: _version(n) for n in _LIBRARIES},
        }
        for name in _DERIVED:
            (self.path / name).unlink(missing_ok=True)
        if again and self._attempt:
            write_bytes(
                self._parts / f"{self._attempt}.again", parquet.packed(run_list.select("run_id"))
            )
        if sweep.trace:
            new = run_list.join(self.requests(), on="run_id", how="anti")["run_id"].unique()
            self.record_requests(new, [sweep.trace.requests] * len(new))
        write_bytes(self.path / MANIFEST, json.dumps(manifest, indent=1, default=repr).encode())
        for older in set(self._parts.glob("*.plan")) - {list_path}:
            older.unlink()

    def _way_to(self, folder: Path) -> str:
        """Relative, so that it holds when a project is moved with its results."""
        return os.path.relpath(folder.resolve(), self.path.resolve())

    def holds_results(self) -> bool:
        """Raises if they are of a later release."""
        if (self.path / MANIFEST).exists():
            self.manifest()
        return bool(self.parts())

    def _lists(self, pattern: str) -> Iterator[tuple[Path, pl.DataFrame]]:
        for path in self._parts.glob(pattern):
            try:
                yield path, pl.read_parquet(path.read_bytes())
            except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                raise InputError(
                    f"{path} is damaged. Restore it, or delete it and run the sweep with --again."
                ) from None

    def requests(self) -> pl.DataFrame:
        """Each `run_id` whose `requests` are known, with their digest."""
        none = pl.DataFrame(schema={"run_id": pl.String, "requests": pl.String})
        return pl.concat([none, *(each for _, each in self._lists("*.requests"))])

    def record_requests(self, run_ids: pl.Series, digests: list[str]) -> None:
        if digests:
            table = pl.DataFrame({"run_id": run_ids, "requests": digests})
            write_bytes(self._parts / f"{uuid.uuid4().hex}.requests", parquet.packed(table))

    def asked_again(self) -> pl.DataFrame:
        """The `run_id` of each run that --again has asked for, and its last `attempt`."""
        none = pl.DataFrame(schema={"run_id": pl.String, "attempt": pl.Int64})
        lists = (
            each.with_columns(attempt=pl.lit(int(path.stem), pl.Int64))
            for path, each in self._lists("*.again")
        )
        return pl.concat([none, *lists]).group_by("run_id").max()

    def run_list(self) -> pl.DataFrame:
        path = self._parts / self.manifest()["plan"]
        try:
            return pl.read_parquet(path.read_bytes())
        except (OSError, pl.exceptions.PolarsError):
            raise InputError(f"{path} is missing or damaged. Run the sweep again.") from None

    def add(self, part: Part, decisions: Mapping[str, bytes]) -> None:
        for run_id, data in decisions.items():
            self._decisions(run_id).parent.mkdir(exist_ok=True)
            write_bytes(self._decisions(run_id), data)
        if self._attempt and (self.path / "decisions").exists():
            for run_id in set(part.run_ids) - set(decisions):  # an earlier attempt's may differ
                self._decisions(run_id).unlink(missing_ok=True)
        if part.run_ids:
            name = f"{self._attempt}-{uuid.uuid4().hex}.parquet"
            write_bytes(self._parts / name, part.data)
            self._run_ids[name] = part.run_ids

    def _decisions(self, run_id: str) -> Path:
        return self.path / "decisions" / f"{run_id}.parquet"

    def with_decisions(self) -> list[str]:
        """The ids of the runs whose decisions are stored."""
        return [path.stem for path in self.path.glob("decisions/*.parquet")]

    def parts(self) -> list[Path]:
        return sorted(self._parts.glob("*.parquet"))

    def finished(self, parts: Sequence[Path] | None = None) -> pl.DataFrame:
        """Each stored run's `run_id`, `part` and `attempt`. A damaged part counts as not done."""
        run_ids: list[str] = []
        names: list[str] = []
        for part in self.parts() if parts is None else parts:
            if part.name not in self._run_ids:
                try:
                    stored = pl.read_parquet(part.read_bytes())
                except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
                    continue
                self._run_ids[part.name] = stored["run_id"].to_list()
            run_ids += self._run_ids[part.name]
            names += [part.name] * len(self._run_ids[part.name])
        found = pl.DataFrame(
            {"run_id": run_ids, "part": names}, {"run_id": pl.String, "part": pl.String}
        )
        attempts = {name: _attempt_of(name) for name in set(names)}
        found = found.with_columns(attempt=pl.col("part").replace_strict(attempts).cast(pl.Int64))
        found = found.join(self.asked_again(), on="run_id", how="left", maintain_order="left")
        found = found.filter(pl.col("attempt") >= pl.col("attempt_right").fill_null(0)).drop(
            "attempt_right"
        )
        return found.sort("attempt", maintain_order=True).unique("run_id", keep="last")

    def batches(self, wanted: pl.DataFrame | None = None) -> Iterator[tables.Tables]:
        """The tables of the finished runs, or of those in `wanted`, which has each one's part."""
        manifest = self.manifest()
        if wanted is None:
            wanted = self.run_list().join(self.finished(), on="run_id", maintain_order="left")
        return (tables.unfold(records, manifest) for records in self.records(wanted))

    def records(self, wanted: pl.DataFrame) -> Iterator[pl.DataFrame]:
        """Those rows of a run list, each with its part, joined to what is stored of them."""
        for rows in wanted.iter_slices(_BATCH):
            parts = [
                pl.read_parquet((self._parts / part).read_bytes()).with_columns(part=pl.lit(part))
                for part in rows["part"].unique()
            ]
            stored = pl.concat(parts, how="diagonal")
            yield rows.join(stored, on=["run_id", "part"], maintain_order="left")

    def publish(self) -> pl.DataFrame:
        """Write the tables, `runs.parquet` last, and return the runs."""
        manifest = self.manifest()
        empty = tables.empty(manifest)
        runs = [empty.runs]
        with ExitStack() as stack:
            writers = {}
            for name in tables.names_of(manifest):
                file = stack.enter_context(replacing(self.path / f"{name}.parquet"))
                writers[name] = stack.enter_context(_writer(file, getattr(empty, name)))
            for batch in self.batches():
                runs.append(batch.runs)
                for name, writer in writers.items():
                    writer.write_table(getattr(batch, name).to_arrow())
        published = tables.with_later_columns(pl.concat(runs), manifest)
        write_bytes(self.path / "runs.parquet", parquet.packed(published))
        return published

    def _view(self, name: str) -> pl.LazyFrame:
        manifest = self.manifest()
        if (self.path / "runs.parquet").exists():
            with suppress(OSError, pl.exceptions.PolarsError):  # the parts have it all
                stored = pl.scan_parquet(self.path / f"{name}.parquet", glob=False)
                stored.collect_schema()
                return stored
        batches = chain([tables.empty(manifest)], self.batches())
        return pl.concat(getattr(batch, name) for batch in batches).lazy()

    def table(self, name: str) -> pl.LazyFrame | None:
        """One of the `Tables`, if the sweep has it."""
        return self._view(name) if name in tables.names_of(self.manifest()) else None

    def groups(self) -> pl.LazyFrame | None:
        return self.table("groups")

    def class_choices(self) -> pl.LazyFrame | None:
        return self.table("class_choices")

    def runs(self) -> pl.DataFrame:
        return tables.with_later_columns(self._view("runs").collect(), self.manifest())

    def series(self) -> pl.LazyFrame:
        return self._view("series")


def load_results(folder: str | PathLike[str]) -> pl.DataFrame:
    """A row for each finished run that the last command on `folder` asked for."""
    return ResultsFolder(folder).runs()
