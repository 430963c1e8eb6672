"""The actor that solves the saddle problems of a node's workers, and its client."""

from collections.abc import Sequence

import numpy as np
import ray

from cluster.actors.service import Patience, Service
from policies.saddle.mirror import Batch, Mirror, Sender, unpack
from policies.saddle.problem import Saddle, SaddleProblem


@ray.remote(num_cpus=0)
class SaddleSolver:
    """Each call has a thread, and solves without the GIL on the CPU of the worker that waits."""

    def __init__(self) -> None:
        self._mirrors: dict[int, Mirror] = {}

    def mirrors(self) -> int:
        return len(self._mirrors)

    def solve(self, worker: int, message: bytes) -> bytes | None:
        """None if the batch builds on others that this actor hasn't seen."""
        batch = Batch.from_bytes(message)
        if batch.number == 0:
            self._mirrors[worker] = Mirror()
        mirror = self._mirrors.get(worker)
        return mirror.solve(batch).tobytes() if mirror and mirror.batches == batch.number else None

    def forget(self, worker: int) -> None:
        self._mirrors.pop(worker, None)


class SolverClient:
    """Batches travel as bytes, which Ray passes on without pickling."""

    def __init__(self, name: str, worker: int) -> None:
        self._solver, self._worker, self._sender = Service(name), worker, Sender()

    def solve(
        self, problems: Sequence[tuple[int, SaddleProblem]]
    ) -> list[Saddle | ArithmeticError]:
        patience = Patience("SaddleSolver")
        while True:
            batch = self._sender.pack(problems)
            answers = self._solver.receive(
                self._solver.send("solve", self._worker, batch.to_bytes())
            )
            if answers is not None:
                return unpack(batch, np.frombuffer(answers).reshape(len(problems), -1).copy())
            self._sender.reset()
            patience.wait()

    def forget(self) -> None:
        """Free both sides' memory of the last cohort."""
        self._sender.reset()
        self._solver.receive(self._solver.send("forget", self._worker))
