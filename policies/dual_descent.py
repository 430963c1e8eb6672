"""Balseiro, Lu and Mirrokni, "The Best of Many Worlds: Dual Mirror Descent for Online Allocation
Problems" (Operations Research, 2023), with a UCB rule to choose the configuration.

It learns after every request, so the engine's loop calls `select` and `learn` itself. Their
`state` is (K + 2, 1 + d): for each configuration the sums of reward and use over the requests that
beat the price, then those sums over all requests, then the step size and alpha.
"""

import math

import numpy as np

from policies.arrays import Floats, Integers
from policies.base import BasePolicy, RunView
from policies.compiled import compiled
from policies.parameters import NotNegative, Positive, parameters


@parameters
class DualDescent(BasePolicy):
    """A price step after every request, and UCB on the surplus. It solves nothing.

    Rewards and each resource are measured against their running means, so `step` (over the root
    of the horizon) and `alpha` have no units.
    """

    step: Positive = 1.0
    alpha: NotNegative = 0.3
    max_samples = 0

    def initial_state(self, run: RunView) -> Floats:
        state = np.zeros((run.configurations + 2, run.resources + 1))
        state[-1, :2] = self.step / math.sqrt(run.horizon), self.alpha
        return state


@compiled
def select(state: Floats, counts: Integers, price: Floats, period: int) -> int:
    """The configuration whose past admissions pay most at today's price, with a bonus."""
    if period < len(counts):
        return period
    radius = state[-1, 1] * state[-2, 0] / period * math.sqrt(math.log(period + 1))
    best, choice = -np.inf, 0
    for k in range(len(counts)):
        surplus = state[k, 0]
        for j in range(len(price)):
            surplus -= price[j] * state[k, j + 1]
        score = max(surplus, 0.0) / counts[k] + radius / math.sqrt(counts[k])
        if score > best:
            best, choice = score, k
    return choice


@compiled
def learn(
    state: Floats,
    price: Floats,
    budget: Floats,
    horizon: int,
    seen: int,
    k: int,
    reward: float,
    use: Floats,
    wanted: bool,
) -> None:
    """Move each price along its subgradient: the use asked for, less a period's budget."""
    state[-2, 0] += abs(reward)
    state[k, 0] += reward * wanted
    for j in range(len(price)):
        state[-2, j + 1] += use[j]
        state[k, j + 1] += use[j] * wanted
        allowed = budget[j] / horizon
        typical = max(state[-2, j + 1] / seen, allowed)
        gradient = (use[j] * wanted - allowed) / typical
        price[j] = max(0.0, price[j] + state[-1, 0] * state[-2, 0] / seen * gradient / typical)
