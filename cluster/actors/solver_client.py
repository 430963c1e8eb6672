"""How a worker has its problems solved."""

from cluster.actors import wire
from cluster.actors.link import Link
from cluster.actors.service import Deadline, Service
from policies.saddle.problem import Answers, Problems, Saddle, SaddleProblem
from policies.saddle.solve import solve
from replay.engine.solving import Screened
from replay.sweeps.batch import Solver

# A trip takes as long as solving so many screened problems, or a whole one of so many values.
# No result depends on them.
_PROBLEMS_WORTH_A_TRIP, _VALUES_WORTH_A_TRIP = 12, 40_000


def _values_in(problem: SaddleProblem) -> int:
    return int(problem.samples.sizes.sum()) * (1 + len(problem.budget))


class SolverClient(Solver):
    """Solves one batch's problems on this node's solver, or here if the trip would cost more."""

    def __init__(self, solver: Service, sends_all: bool) -> None:
        self.least_together = 1 if sends_all else _PROBLEMS_WORTH_A_TRIP
        self.sent = self.in_place = 0  # how many problems
        self._solver = solver
        self._link: Link | None = None

    def solve(self, problem: SaddleProblem) -> Saddle:
        if isinstance(problem, Screened) or _values_in(problem) < _VALUES_WORTH_A_TRIP:
            self.in_place += 1
            return solve(problem)
        (answer,) = self.solve_together([problem])
        if isinstance(answer, ArithmeticError):
            raise answer
        return answer

    def solve_together(self, problems: Problems) -> Answers:
        """If the solver dies, its successor is asked."""
        self.sent += len(problems)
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
