"""Where a trace comes from: a path, a frame, the generator, or an earlier download."""

import sys
from os import PathLike, fspath
from pathlib import Path
from typing import Any

import polars as pl

from policies.helpers.errors import InputError
from replay.traces.fetch import fetched_path
from replay.traces.formats import FORMATS
from replay.traces.generate import write_synthetic_jobs, write_synthetic_trace
from replay.traces.settings import TraceSettings
from replay.traces.source import Notify, Source

# The names of traces that have no file of their own. Manifests store them.
FRAME, GENERATED = "the data frame", "the synthetic trace"


def open_trace(
    settings: TraceSettings, folder: Path, trace: Any, scratch: Path, notify: Notify
) -> Source:
    """`trace` replaces the path in `settings`, which is relative to `folder`."""
    label = None
    if isinstance(trace, str | PathLike):
        path = Path(fspath(trace))
    elif trace is not None:
        path = scratch / "frame.parquet"
        label = FRAME
        _as_polars(trace).rechunk().write_parquet(path)
    elif settings.path:
        path = folder / Path(settings.path).expanduser()
    elif settings.synthetic_rows:
        path = scratch / "synthetic.csv"
        label = GENERATED
        write = write_synthetic_jobs if settings.format == "swf" else write_synthetic_trace
        write(path, settings.synthetic_rows)
    else:
        path = _fetched(settings.format)
    return Source(settings.model_copy(update={"path": str(path)}), label, notify)


def _as_polars(frame: Any) -> pl.DataFrame:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(frame, pandas.DataFrame):
        named = any(name is not None and name not in frame for name in frame.index.names)
        frame = frame.reset_index() if named else frame
        # Columns of mixed objects become text, and are then read like the cells of a CSV file.
        mixed = {name: "string" for name, dtype in frame.dtypes.items() if dtype.name == "object"}
        return pl.from_pandas(frame.astype(mixed).rename(columns=str))
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.lazy().collect()
    raise InputError(
        f"trace must be a path, or a Polars or pandas frame; got {type(frame).__name__}."
    )


def _fetched(name: str | None) -> Path:
    if name is None:
        raise InputError("it names no trace. Give --trace PATH, or set path under [trace].")
    format = FORMATS[name]
    if format.download and fetched_path(name).is_file():
        return fetched_path(name)
    fetch = f"Download it with `spucb fetch {name}`, or give" if format.download else "Give"
    raise InputError(
        f"it needs {format.file} of the {name} trace. {fetch} your copy with --trace PATH. "
        "`spucb run demo` needs no file."
    )
