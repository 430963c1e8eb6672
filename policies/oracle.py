"""The switching-aware oracle of Shen, Xu, Glynn, Ye and Jaillet (arXiv 2602.07663)."""

from policies.base import Plan, Planner, RunView
from policies.helpers.parameters import parameters


@parameters
class Oracle(Planner):
    """The true mixture and price from the first period, with no slack.

    It never corrects itself, so it draws evenly: independent draws would leave about 1% of a
    budget unspent after 5,000 periods by chance alone.
    """

    max_samples = 0
    clairvoyant = True

    def plan(self, run: RunView) -> Plan:
        assert run.optimum is not None
        return Plan(run.optimum.mixture, run.optimum.price, evenly=True)
