"""Reading a trace once for many sweeps that differ only in their policies, as in tuning."""

from os import PathLike
from pathlib import Path
from typing import Any

from replay.plugins.specs import PolicySpec
from replay.scenarios.scenario import Scenario
from replay.sweeps.building import from_trace
from replay.sweeps.experiment import TraceExperiment
from replay.traces.cache import cache_folder
from replay.traces.opening import GENERATED
from replay.traces.source import Notify
from replay.traces.spool import Spool
from replay.traces.summary import TraceSummary

Read = tuple[Scenario, Spool, TraceSummary]

_last: dict[tuple[Any, ...], tuple[Read, object]] = {}  # at most one, with its file's stamp


def _stamp(summary: TraceSummary) -> object:
    """What changes with the trace's file; None if it isn't one file."""
    if summary.name == GENERATED:
        return GENERATED
    if not (file := Path(summary.name).expanduser()).is_file():
        return None
    stat = file.stat()
    return stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def from_the_last_trace(
    settings: TraceExperiment,
    scheduler: PolicySpec | None,
    path: Path,
    trace: Any,
    decisions: bool,
    notify: Notify,
) -> Read:
    """As `from_trace`. Only one unchanged file is remembered, and no frame or folder."""
    if not isinstance(trace, str | PathLike | None):
        return from_trace(settings, scheduler, path, trace, decisions, notify)
    keys, places = settings.model_dump_json(exclude={"policies"}), (Path.cwd(), cache_folder())
    key = keys, scheduler and scheduler.digest, path, trace, decisions, places
    read, stamp = _last.get(key, (None, None))
    if not (read and stamp and stamp == _stamp(read[2])):
        _last.clear()
        read = from_trace(settings, scheduler, path, trace, decisions, notify)
        _last[key] = read, _stamp(read[2])
    return read
