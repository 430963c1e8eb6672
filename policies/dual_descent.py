"""Balseiro, Lu and Mirrokni, "The Best of Many Worlds: Dual Mirror Descent for Online Allocation
Problems" (Operations Research, 2023), with a UCB rule to choose the configuration."""

import math
from typing import NamedTuple

import numpy as np

from policies.base import Moment, Request, Rule, RunView
from policies.helpers import means
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.hints import short_loops
from policies.helpers.means import TOTAL
from policies.helpers.parameters import NotNegative, Positive, parameters

_UNSEEN = 1e308  # a score above any other


class Sums(NamedTuple):
    step: float
    alpha: float
    all_rewards: Floats  # the running sum of absolute rewards, over all requests
    all_uses: Floats  # the running sums of each resource's use
    wanted_rewards: Floats  # (K,) over the requests that beat the price
    wanted_uses: Floats  # (K, d)


@parameters
class DualDescent(Rule):
    """A price step after every request, and UCB on the surplus. It solves nothing.

    Rewards and each resource are measured against their running means, so `step` (over the root
    of the horizon) and `alpha` have no units. Here, half of the requests fit, and it takes the
    better half:

    >>> from spucb import Controller
    >>> gate = Controller("dual-descent", configurations=1, budget=[500], horizon=1000)
    >>> for reward in [1, 3] * 400:
    ...     _ = gate.select(), gate.admit(reward, [1])
    >>> bool(0.9 < gate.price[0] < 3)
    True
    """

    step: Positive = 1.0
    alpha: NotNegative = 0.3

    def start(self, run: RunView) -> None:
        self.state = Sums(
            step=self.step,
            alpha=self.alpha,
            all_rewards=means.new_sums(1, bounded=run.timed),
            all_uses=means.new_sums(run.resources, bounded=run.timed),
            wanted_rewards=np.zeros(run.configurations),
            wanted_uses=np.zeros((run.configurations, run.resources)),
        )

    @staticmethod
    def select(state: Sums, run: Moment) -> int:
        """The configuration whose past admissions pay most at today's price, with a bonus."""
        short_loops()
        doubt = math.sqrt(math.log(run.period + 1))
        radius = state.alpha * state.all_rewards[0, TOTAL] / run.period * doubt
        best = -np.inf
        choice = 0
        for k in range(len(run.counts)):
            surplus = state.wanted_rewards[k]
            for j in range(len(run.price)):
                surplus -= run.price[j] * state.wanted_uses[k, j]
            score = max(surplus, 0.0) / run.counts[k] + radius / math.sqrt(run.counts[k])
            if run.counts[k] == 0:  # the unseen come first, and share the requests in flight
                score = _UNSEEN / (1 + run.pending[k])
            if score > best:
                best, choice = score, k
        return choice

    @staticmethod
    def learn(state: Sums, run: Moment, request: Request, wanted: bool) -> None:
        """Move each price along its subgradient: the use asked for, less a period's budget."""
        short_loops()
        size = means.add(state.all_rewards[0], abs(request.reward), np.inf)
        state.wanted_rewards[request.configuration] += math.copysign(size, request.reward) * wanted
        stride = state.step / math.sqrt(run.outlook) * state.all_rewards[0, TOTAL] / run.period
        for j in range(len(run.price)):
            use = means.add(state.all_uses[j], request.priced[j], np.inf)
            state.wanted_uses[request.configuration, j] += use * wanted
            allowed = run.budget[j] / run.horizon
            typical = max(state.all_uses[j, TOTAL] / run.period, allowed)
            gradient = (use * wanted - allowed) / typical
            run.price[j] = max(0.0, run.price[j] + stride * gradient / typical)
        if means.may_shrink(state.all_rewards[0]):
            _shrink(state, run, stride)


@inlined
def _shrink(state: Sums, run: Moment, stride: float) -> None:
    """Undo the effect of an early request, once later ones show that it was extreme."""
    short_loops()
    most = state.all_rewards[0, TOTAL]
    for k in range(len(run.counts)):
        state.wanted_rewards[k] = min(max(state.wanted_rewards[k], -most), most)
    for j in range(len(run.price)):
        typical = max(state.all_uses[j, TOTAL] / run.period, run.budget[j] / run.horizon)
        run.price[j] = min(run.price[j], run.period * stride / typical)
        for k in range(len(run.counts)):
            state.wanted_uses[k, j] = min(state.wanted_uses[k, j], state.all_uses[j, TOTAL])
