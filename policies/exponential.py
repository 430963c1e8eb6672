"""A price that rises exponentially with the load, as is common in online knapsack."""

import math
from typing import NamedTuple

import numpy as np

from policies.base import Moment, Request, Rule, RunView
from policies.helpers.arrays import Floats
from policies.helpers.choosing import configuration_index
from policies.helpers.parameters import NotNegative, parameters


class Seen(NamedTuple):
    configuration: int
    scale: float
    gamma: float
    rewards: Floats  # (1,) summed over all requests
    priced: Floats  # (d,) likewise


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
        self.state = Seen(chosen, self.scale, self.gamma, np.zeros(1), np.zeros(run.resources))

    @staticmethod
    def select(state: Seen, run: Moment) -> int:
        return state.configuration

    @staticmethod
    def admit(state: Seen, run: Moment, request: Request) -> bool:
        state.rewards[0] += request.reward
        highest = squares = 0.0
        for j in range(len(run.price)):
            state.priced[j] += request.priced[j]
            squares += (state.priced[j] / run.budget[j]) ** 2
            if run.capacity[j] < np.inf:
                highest = max(highest, (run.in_use[j] + request.consumption[j]) / run.capacity[j])
            else:
                highest = max(highest, (run.used[j] + request.consumption[j]) / run.budget[j])
        level = 0.0
        if squares > 0.0:
            steepness = math.exp(state.gamma * (min(highest, 1.0) - 1.0))
            level = state.scale * steepness * max(state.rewards[0], 0.0) / squares
        cost = 0.0
        for j in range(len(run.price)):
            run.price[j] = level * (state.priced[j] / run.budget[j]) / run.budget[j]
            cost += run.price[j] * request.priced[j]
        return request.reward > cost
