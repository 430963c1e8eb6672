"""The actor that owns the sorted trace and serves it in blocks, and its client.

A block is put in the object store once and handed out by reference, so it reaches a node once,
from any node that has it. Only of a table too large for that are blocks put there again and again.
"""

from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import ray
from ray.exceptions import RayError

from cluster.actors.service import Deadline, Service
from policies.helpers.arrays import Floats, Integers
from replay.traces.spool import Spool

BLOCK_BYTES = 2**23  # at most: a call costs as much as a few megabytes do
_LATEST = 4  # blocks that stay in the store, if the table is too large to stay there whole


class Blocks(NamedTuple):
    """How a table is cut."""

    rows: int
    width: int
    size: int  # rows in a block
    shared: bool  # whether all of them stay in the object store


@ray.remote(num_cpus=0)
class TraceStream:
    """Keeps the rows that the driver sends on its own node's disk, so no other node needs them."""

    def __init__(self, blocks: Blocks, drivers_rows: str | None) -> None:
        """On the driver's own machine it is given the path of those rows, and needs no copy."""
        self._blocks = blocks
        self._spool = Spool(blocks.width, drivers_rows)
        self._stored = lru_cache(None if blocks.shared else _LATEST)(self._store)

    def rows(self) -> int:
        return self._spool.rows

    def append(self, table: Floats) -> int:
        self._spool.append(table)
        return self._spool.rows

    def _end(self, index: int) -> int:
        return min((index + 1) * self._blocks.size, self._blocks.rows)

    def _store(self, index: int) -> Any:
        return ray.put(self._spool.read(index * self._blocks.size, self._end(index)))

    def block(self, index: int) -> list[Any] | None:
        """The block's reference, or None until it has come. The list stops Ray resolving it."""
        return [self._stored(index)] if self._end(index) <= self._spool.rows else None

    def take(self, places: Integers) -> Floats | None:
        return self._spool.take(places) if places.max() < self._spool.rows else None


class StreamClient:
    """The table's `Rows`, which are read where they lie, in the object store."""

    def __init__(self, name: str, blocks: Blocks) -> None:
        self._stream = Service(name)
        self._blocks = blocks
        self._calls: dict[int, Any] = {}  # by block; each keeps the reference that it returned
        self._block = lru_cache(2)(self._fetch)

    def read(self, start: int, stop: int) -> Floats:
        size = self._blocks.size
        pieces = [
            self._block(index)[max(0, start - index * size) : stop - index * size]
            for index in range(start // size, (stop - 1) // size + 1)
        ]
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def take(self, places: Integers) -> Floats:
        if not self._blocks.shared:  # every chunk would need every block
            deadline = Deadline("TraceStream")
            while (taken := self._stream.receive(self._stream.send("take", places))) is None:
                deadline.wait()
            return np.array(taken)
        table = np.empty((len(places), self._blocks.width))
        indices, within = np.divmod(places, self._blocks.size)
        for index in np.unique(indices).tolist():
            table[indices == index] = self._block(index)[within[indices == index]]
        return table

    def _fetch(self, index: int) -> Floats:
        deadline = Deadline("TraceStream")
        while True:
            self._ask_for(index)
            if references := self._stream.receive(self._calls[index]):
                with suppress(RayError):  # it went with the stream that owned it
                    return ray.get(references[0])
            del self._calls[index]
            deadline.wait()

    def _ask_for(self, index: int) -> None:
        """Ask for this block, and prefetch the next."""
        wanted = [
            each for each in (index, index + 1) if each * self._blocks.size < self._blocks.rows
        ]
        if not self._blocks.shared:
            self._calls = {each: call for each, call in self._calls.items() if each in wanted}
        for each in wanted:
            if each not in self._calls:
                self._calls[each] = self._stream.send("block", each)
