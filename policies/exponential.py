"""A price that rises exponentially with the load, as is common in online knapsack."""

import math
from typing import NamedTuple

import numpy as np

from policies.base import Moment, Request, Rule, RunView
from policies.helpers import means
from policies.helpers.arrays import Floats
from policies.helpers.hints import short_loops
from policies.helpers.means import TOTAL
from policies.helpers.parameters import NotNegative, configuration_index, parameters


class Seen(NamedTuple):
    configuration: int
    scale: float
    gamma: float
    rewards: Floats  # two running sums over all requests: gains, and losses
    priced: Floats  # a running sum for each resource


@parameters
class Exponential(Rule):
    """One configuration, at a price of scale * exp(gamma * (u - 1)) times the usual reward.

    u is the highest share of any limit that is taken once the request is admitted. Each resource
    is weighed by its load over its limit. A poor request gets in only while there is much room:

    >>> from spucb import Controller
    >>> gate = Controller("exponential", configurations=1, capacity=[6])
    >>> [gate.decide(gate.open(0), reward, [1], duration=1) for reward in (9, 1, 9, 9, 1, 9)]
    [True, True, True, True, False, True]
    """

    scale: NotNegative = 1.0
    gamma: NotNegative = 4.0
    configuration: str | None = None

    def start(self, run: RunView) -> None:
        chosen = configuration_index(self.configuration, run.names)
        sums = (means.new_sums(count, bounded=run.timed) for count in (2, run.resources))
        self.state = Seen(chosen, self.scale, self.gamma, *sums)

    @staticmethod
    def select(state: Seen, run: Moment) -> int:
        return state.configuration

    @staticmethod
    def admit(state: Seen, run: Moment, request: Request) -> bool:
        short_loops()
        means.add(state.rewards[0], max(request.reward, 0.0), np.inf)
        means.add(state.rewards[1], max(-request.reward, 0.0), np.inf)
        highest = squares = 0.0
        for j in range(len(run.price)):
            means.add(state.priced[j], request.priced[j], np.inf)
            squares += (state.priced[j, TOTAL] / run.budget[j]) ** 2
            if run.held[j]:
                highest = max(highest, (run.in_use[j] + request.consumption[j]) / run.capacity[j])
            else:
                highest = max(highest, (run.used[j] + request.consumption[j]) / run.budget[j])
        level = 0.0
        if squares > 0.0:
            steepness = math.exp(state.gamma * (min(highest, 1.0) - 1.0))
            earned = state.rewards[0, TOTAL] - state.rewards[1, TOTAL]
            level = state.scale * steepness * max(earned, 0.0) / squares
        cost = 0.0
        for j in range(len(run.price)):
            run.price[j] = level * (state.priced[j, TOTAL] / run.budget[j]) / run.budget[j]
            cost += run.price[j] * request.priced[j]
        return request.reward > cost
