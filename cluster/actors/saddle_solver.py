"""The actor that solves the saddle problems of a node's workers, and its client."""

import ray

from cluster.actors import wire
from cluster.actors.link import Address, Link, serve
from cluster.actors.service import Deadline, Service
from policies.helpers.code_cache import is_compiling
from policies.saddle.problem import Answers, Problems


@ray.remote(num_cpus=0)
class SaddleSolver:
    """It is stateless. Each batch of runs has a link, and a thread that solves without the GIL."""

    def __init__(self) -> None:
        self._address = serve(wire.answer)

    def address(self) -> Address:
        return self._address

    def is_compiling(self) -> bool:
        return is_compiling()


class SolverClient:
    """Solves one batch's problems on this node's solver, and retries if that dies."""

    def __init__(self, solver: Service) -> None:
        self._solver = solver
        self._link: Link | None = None

    def solve(self, problems: Problems) -> Answers:
        deadline = Deadline("SaddleSolver")
        while True:
            try:
                self._link = self._link or self._connect()
                return wire.solve_by(self._link.ask, problems)
            except ConnectionError:
                self.close()
                deadline.wait()

    def _connect(self) -> Link:
        if address := self._solver.receive(self._solver.send("address")):
            return Link(address)
        raise ConnectionError

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None
