"""The actor that owns the sorted trace and serves it in chunks, and its client."""

from collections import deque
from collections.abc import Iterator

import ray

from cluster.actors.service import Patience, Service
from policies.helpers.arrays import Floats
from replay.traces.spool import Spool

_AHEAD = 1  # messages that a worker asks for before it needs them
_CHUNKS = 16  # in a message: a call costs as much as a few megabytes do


@ray.remote(num_cpus=0)
class TraceStream:
    """Keeps the rows that the driver sends on its own node's disk, so no other node needs them."""

    def __init__(self, width: int) -> None:
        self._spool = Spool(width)

    def rows(self) -> int:
        return self._spool.rows

    def append(self, table: Floats) -> int:
        self._spool.append(table)
        return self._spool.rows

    def chunk(self, index: int, size: int, stop: int) -> Floats | None:
        """The `index`-th `size` of the first `stop` rows, or None until they have been sent."""
        end = min((index + 1) * size, stop)
        return self._spool.read(index * size, end) if end <= self._spool.rows else None


class StreamClient:
    def __init__(self, name: str) -> None:
        self._stream = Service(name)
        self._whole: Floats | None = None  # a window of one message is fetched once

    def chunks(self, stop: int, size: int) -> Iterator[Floats]:
        """They are read where they lie, in the object store."""
        if stop > _CHUNKS * size:
            tables = self._pull(stop, _CHUNKS * size)
        else:
            if self._whole is None or len(self._whole) != stop:
                (self._whole,) = self._pull(stop, stop)
            tables = iter([self._whole])
        return (table[at : at + size] for table in tables for at in range(0, len(table), size))

    def _pull(self, stop: int, size: int) -> Iterator[Floats]:
        count = -(-stop // size)
        asked = deque[object]()
        for index in range(count):
            while len(asked) <= _AHEAD and index + len(asked) < count:
                asked.append(self._stream.send("chunk", index + len(asked), size, stop))
            table = self._stream.receive(asked.popleft())
            patience = Patience("TraceStream")
            while table is None:
                patience.wait()
                asked.clear()
                table = self._stream.receive(self._stream.send("chunk", index, size, stop))
            yield table
