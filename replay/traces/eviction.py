"""Keeping the trace cache within its size, without touching an entry that a command is reading.

A reader holds a shared lock on the entry's index, which the system lifts however the reader ends.
"""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

INDEX = "index.json"
MOST_BYTES = 10 * 2**30


@contextmanager
def _locked(entry: Path, alone: bool) -> Iterator[None]:
    import fcntl  # Windows lacks it, and is to get as far as being told about WSL

    with (entry / INDEX).open("r+b") as index:
        fcntl.flock(index, fcntl.LOCK_EX | fcntl.LOCK_NB if alone else fcntl.LOCK_SH)
        yield


@contextmanager
def in_use(entry: Path) -> Iterator[None]:
    """Keep an entry, if there is one, and mark it as the latest used. The lock follows a rename."""
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(_locked(entry, alone=False))
            os.utime(entry / INDEX)
        yield


def trim(root: Path) -> None:
    """Drop the least recently used entries of `root` until the rest are within MOST_BYTES."""
    entries = []
    for index in root.glob(f"*/{INDEX}"):
        with suppress(OSError):  # another command may be trimming too
            size = sum(file.stat().st_size for file in index.parent.iterdir())
            entries.append((index.stat().st_mtime_ns, size, index.parent))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, entry in sorted(entries):
        if excess <= 0:
            return
        with (
            suppress(OSError),
            _locked(entry, alone=True),
            tempfile.TemporaryDirectory(prefix="building-", dir=root) as bin,
        ):
            entry.rename(Path(bin, "dropped"))  # at once, so that nobody finds half of it
            excess -= size
