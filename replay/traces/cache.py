"""The sorted Parquet cache: a folder for each content and way of reading it.

An entry is built under another name and renamed when it is whole, so two commands can build the
same one at once, and neither sees the other's half.
"""

import hashlib
import json
import os
import shutil
import tempfile
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from itertools import pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np
import polars as pl
from platformdirs import user_cache_path

from replay.common import parquet
from replay.traces.eviction import INDEX, in_use, trim
from replay.traces.expressions import Expression, column_of
from replay.traces.reading.rows import Findings
from replay.traces.reading.schema import Kind
from replay.traces.source import PLACE, TIME, TIME_REST, Source

_VERSION = 4  # of how files are read
_ROWS = 2**20  # sorted in memory at a time

Item = TypeVar("Item")


def cache_folder() -> Path:
    return Path(os.environ.get("SPUCB_CACHE") or user_cache_path("spucb"))


@dataclass(frozen=True)
class SortedTrace:
    """Rows in time order, ties in file order. Rows without a time come last."""

    parts: list[Path]
    names: list[str]
    findings: Findings

    def batches(self, wanted: Iterable[str]) -> Iterator[tuple[pl.DataFrame, dict[str, pl.Series]]]:
        """Each part's PLACE, TIME and TIME_REST, and its `wanted` columns by name."""
        stored = {name: str(self.names.index(name)) for name in wanted}
        columns = [PLACE, TIME, TIME_REST, *stored.values()]
        for frame in _prefetched(
            pl.read_parquet(each, columns=columns, glob=False) for each in self.parts
        ):
            yield frame, {name: frame[column] for name, column in stored.items()}


@contextmanager
def sorted_trace(
    source: Source, digest: str, kinds: dict[str, Kind], order: Expression | None, root: Path
) -> Iterator[SortedTrace]:
    """The columns in `kinds`, from the cache in `root` if this content was read so before."""
    spelling = source.settings.model_dump(include={"member", "encoding", "decimal", "dates"})
    positions = [source.schema.positions[column_of(name)] for name in kinds]
    key = [_VERSION, digest, spelling, source.settings.format, kinds, positions]
    key += [order.text if order else None, source.member]
    entry = root / hashlib.sha256(json.dumps(key).encode()).hexdigest()[:32]
    with ExitStack() as stack:
        stack.enter_context(in_use(entry))
        if not (cached := _open(entry, source)):
            with _built(source, kinds, order, root) as built:
                stack.enter_context(in_use(built))
                _put_in_place(built, entry, source)
            stack.enter_context(in_use(entry))
            cached = _open(entry, source)
            assert cached is not None
        trim(root)
        yield cached


@contextmanager
def _built(
    source: Source, kinds: dict[str, Kind], order: Expression | None, root: Path
) -> Iterator[Path]:
    """A whole entry, in a scratch folder."""
    for leftover in root.glob("building-*"):  # of a command that was killed
        with suppress(OSError):
            if leftover.stat().st_mtime < time.time() - 86400:
                shutil.rmtree(leftover)
    with tempfile.TemporaryDirectory(prefix="building-", dir=root) as scratch:
        built = Path(scratch, "entry")
        findings = Findings()
        built.mkdir()
        parts = _sort(source.blocks(kinds, order, findings), Path(scratch), built, bool(order))
        index = {
            "parts": {part.name: part.stat().st_size for part in parts},
            "names": list(kinds),
            "source": source.name,
            "findings": asdict(findings),
        }
        (built / INDEX).write_text(json.dumps(index))
        yield built


def _put_in_place(built: Path, entry: Path, source: Source) -> None:
    if entry.exists() and not _open(entry, source):  # damaged from outside
        with suppress(OSError):
            entry.rename(built.with_name("damaged"))
    try:
        built.rename(entry)
    except OSError:
        if not entry.exists():  # else another command was quicker
            raise


def _open(entry: Path, source: Source) -> SortedTrace | None:
    try:
        index = json.loads((entry / INDEX).read_text())
        if any((entry / name).stat().st_size != size for name, size in index["parts"].items()):
            return None
        for name in index["parts"]:
            pl.scan_parquet(entry / name, glob=False).collect_schema()
    except (OSError, ValueError, pl.exceptions.PolarsError):
        return None

    def here(text: str) -> str:  # the cached messages may name the file differently
        return text.replace(index["source"], source.name)

    found = index["findings"]
    oddities = {what: (count, here(place)) for what, (count, place) in found["oddities"].items()}
    findings = Findings([*map(here, found["notes"])], oddities)
    return SortedTrace([entry / name for name in index["parts"]], index["names"], findings)


def _prefetched(items: Iterator[Item]) -> Iterator[Item]:
    """Make the next item on a thread while this one is used. Polars releases the GIL."""
    with ThreadPoolExecutor(1) as thread:
        coming = thread.submit(next, items, None)
        while (item := coming.result()) is not None:
            coming = thread.submit(next, items, None)
            yield item


def _batches(blocks: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    held: list[pl.DataFrame] = []
    for block in blocks:
        held.append(block)
        if sum(each.height for each in held) >= _ROWS:
            batch = pl.concat(held, how="vertical_relaxed")
            held = []
            yield batch
    if held:
        yield pl.concat(held, how="vertical_relaxed")


def _in_order(frame: pl.DataFrame) -> pl.DataFrame:
    """NumPy's stable sort is quick on rows that are partly in order, and puts no time last."""
    keys = [TIME_REST, TIME] if (frame[TIME_REST] != 0).any() else [TIME]
    return frame.rechunk()[np.lexsort([frame[key].to_numpy() for key in keys])]


def _write(frame: pl.DataFrame, folder: Path, written: list[Path]) -> None:
    written.append(folder / f"{len(written):06}.parquet")
    written[-1].write_bytes(parquet.packed(frame, compression="lz4", row_group_size=2**15))


def _sort(blocks: Iterable[pl.DataFrame], scratch: Path, out: Path, timed: bool) -> list[Path]:
    """A stable sort in bounded memory: sort batches, then gather each span of time from all."""
    runs: list[Path] = []
    probes = []
    for batch in _prefetched(_batches(blocks)):
        batch = _in_order(batch) if timed else batch
        probes.append(batch[TIME].drop_nulls().gather_every(_ROWS // 256).to_numpy())
        _write(batch, scratch, runs)
    if len(runs) < 2 or not timed:
        return [run.rename(out / run.name) for run in runs]

    edges = [-np.inf, *np.unique(np.sort(np.concatenate(probes))[256::256]), np.inf]
    spans = [pl.col(TIME).is_between(low, high, closed="left") for low, high in pairwise(edges)]
    scans = pl.concat([pl.scan_parquet(run, glob=False) for run in runs], how="vertical_relaxed")
    parts: list[Path] = []
    for frame in _prefetched(
        scans.filter(span).collect() for span in [*spans, pl.col(TIME).is_null()]
    ):
        if frame.height:
            _write(_in_order(frame), out, parts)
    return parts
