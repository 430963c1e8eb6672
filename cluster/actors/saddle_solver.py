"""The actor that solves the saddle problems of a node's workers, and its client."""

import ray

from cluster.actors.link import Address, Link, serve
from cluster.actors.mirror import Mirror, Sender
from cluster.actors.service import Patience, Service
from policies.saddle.problem import Answers, Problems


@ray.remote(num_cpus=0)
class SaddleSolver:
    """Each cohort has a link, and with it a thread that solves without the GIL and a `Mirror`."""

    def __init__(self) -> None:
        self._address = serve(lambda: Mirror().answer)

    def address(self) -> Address:
        return self._address


class SolverClient:
    """Solves one cohort's problems on this node's solver, through its deaths."""

    def __init__(self, solver: Service) -> None:
        self._solver = solver
        self._link: Link | None = None

    def solve(self, problems: Problems) -> Answers:
        patience = Patience("SaddleSolver")
        while True:
            try:
                if self._link is None:
                    self._link = self._connect()
                    self._sender = Sender(self._link.ask)
                return self._sender.solve(problems)
            except ConnectionError:
                self.close()
                patience.wait()

    def _connect(self) -> Link:
        if address := self._solver.receive(self._solver.send("address")):
            return Link(address)
        raise ConnectionError

    def close(self) -> None:
        if self._link:
            self._link.close()
            self._link = None
