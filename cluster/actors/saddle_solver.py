"""The actor that solves the saddle problems of a node's workers, and its client."""

from collections.abc import Callable
from functools import partial

import numpy as np
import ray

from cluster.actors.service import Patience, Service
from policies.saddle.mirror import Batch, Mirror, Sender, unpack
from policies.saddle.problem import Answers, Problems

Client = tuple[int, int]  # a worker's number, and which of its batches in flight


@ray.remote(num_cpus=0)
class SaddleSolver:
    """Each call has a thread, and solves without the GIL."""

    def __init__(self) -> None:
        self._mirrors: dict[Client, Mirror] = {}

    def mirrors(self) -> int:
        return len(self._mirrors)

    def solve(self, client: Client, message: bytes) -> bytes | None:
        """None if the batch builds on others that this actor hasn't seen."""
        batch = Batch.from_bytes(message)
        if batch.number == 0:
            self._mirrors[client] = Mirror()
        mirror = self._mirrors.get(client)
        return mirror.solve(batch).tobytes() if mirror and mirror.batches == batch.number else None

    def forget(self, worker: int) -> None:
        for client in [each for each in list(self._mirrors) if each[0] == worker]:
            self._mirrors.pop(client, None)


class SolverClient:
    """A `Solver` for one cohort. Batches travel as bytes, which Ray passes on without pickling."""

    def __init__(self, solver: Service, client: Client) -> None:
        self._solver, self._client, self._sender = solver, client, Sender()

    def __call__(self, problems: Problems) -> Callable[[], Answers]:
        return partial(self._wait, problems, *self._send(problems))

    def _send(self, problems: Problems) -> tuple[Batch, object]:
        batch = self._sender.pack(problems)
        return batch, self._solver.send("solve", self._client, batch.to_bytes())

    def _wait(self, problems: Problems, batch: Batch, call: object) -> Answers:
        patience = Patience("SaddleSolver")
        while (answers := self._solver.receive(call)) is None:
            patience.wait()
            self._sender.reset()
            batch, call = self._send(problems)
        return unpack(batch, np.frombuffer(answers).reshape(len(problems), -1).copy())
