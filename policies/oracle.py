"""The switching-aware oracle of Shen, Xu, Glynn, Ye and Jaillet (arXiv 2602.07663)."""

from typing import Any

from policies.base import Moment, Plan, Planner, Request, Rule, RunView
from policies.helpers.parameters import parameters

REJECTED = -1  # in a schedule, which otherwise has each request's configuration
# The optimal price ties with a few of the run's own requests, and its last bits differ between
# CPUs. The margin is far larger than those bits, and far smaller than the tie-breaking jitter.
_MARGIN = 1e-10


class Scheduled(Rule):
    """Follows the offline schedule, which is its state."""

    def start(self, run: RunView) -> None:
        self.state = run.schedule

    @staticmethod
    def select(state: Any, run: Moment) -> int:
        return run.planned if state[run.period] == REJECTED else state[run.period]

    @staticmethod
    def admit(state: Any, run: Moment, request: Request) -> bool:
        return state[run.period] != REJECTED


@parameters
class Oracle(Planner):
    """The true mixture and price from the first period; under capacity, the best schedule.

    With classes it has a mixture for each, and with late outcomes the true correction of quotes.
    It never adapts, so it draws evenly: independent draws would leave about 1% of a
    budget unspent after 5,000 periods by chance alone. The schedule is the solution of the LP over
    time, rounded to fit.
    """

    max_samples = 0
    clairvoyant = True

    def plan(self, run: RunView) -> Plan:
        assert run.optimum is not None
        price = run.optimum.price * (1 + _MARGIN)
        return Plan(run.optimum.mixture, price, evenly=True, correction=run.correction)

    def admission_rule(self, run: RunView) -> Rule:
        return Scheduled() if run.timed else Rule()
