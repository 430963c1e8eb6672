"""Rows of numbers in a file without a name, which vanishes with its process however that ends."""

import os
import tempfile
from collections.abc import Iterator

import numpy as np

from policies.helpers.arrays import Floats


class Spool:
    def __init__(self, width: int) -> None:
        self.width = width
        self.rows = 0
        self._file = tempfile.TemporaryFile()  # noqa: SIM115

    def append(self, table: Floats) -> None:
        self._file.write(np.ascontiguousarray(table).data)
        self._file.flush()
        self.rows += len(table)

    def read(self, start: int, stop: int) -> Floats:
        table = np.empty((stop - start, self.width))
        os.preadv(self._file.fileno(), [table.data], start * self.width * table.itemsize)
        return table

    def chunks(self, stop: int, size: int) -> Iterator[Floats]:
        return (self.read(start, min(start + size, stop)) for start in range(0, stop, size))

    def __del__(self) -> None:
        self._file.close()
