"""Rows of numbers in a file without a name, which vanishes with its process however that ends."""

import os
import tempfile
from pathlib import Path

import numpy as np

from policies.helpers.arrays import Floats, Integers


class Spool:
    def __init__(self, width: int, path: str | None = None) -> None:
        """Empty, or to read the rows of another process's spool by its `path`."""
        self.width = width
        self._file = Path(path).open("rb") if path else tempfile.TemporaryFile()  # noqa: SIM115
        self.rows = os.fstat(self._file.fileno()).st_size // (8 * width) if path else 0

    @property
    def path(self) -> str | None:
        """A path by which another process on this machine can open it, if the system has one."""
        path = Path(f"/proc/{os.getpid()}/fd/{self._file.fileno()}")
        return str(path) if path.exists() else None

    def append(self, table: Floats) -> None:
        self._file.write(np.ascontiguousarray(table).data)
        self._file.flush()
        self.rows += len(table)

    def read(self, start: int, stop: int) -> Floats:
        table = np.empty((stop - start, self.width))
        os.preadv(self._file.fileno(), [table.data], start * self.width * table.itemsize)
        return table

    def take(self, places: Integers) -> Floats:
        """A piece at a time, as the pages that are mapped count as this process's memory."""
        shape = self.rows, self.width
        pieces = np.array_split(places, 1 + len(places) // 2**14)
        return np.concatenate(
            [np.memmap(self._file, np.float64, "r", shape=shape)[piece] for piece in pieces]
        ).view(np.ndarray)

    def __del__(self) -> None:
        self._file.close()
