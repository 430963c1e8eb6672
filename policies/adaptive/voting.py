"""How `adaptive` prices capacity: by a weighted vote of 24 price rules and first-come.

A rule charges exp(level + steepness * (u - 1)) times the usual reward for a request of this size
and predicted duration, where u is the highest share in use once it is admitted. Each rule runs a
shadow cluster, and its weight grows with what that has earned. The price is the lowest that a
majority accepts. Three things keep a wrong belief from ruining a run:

- A shadow's copy of a real request ends when that does, whatever was predicted.
- A rule votes at the lower of the real u and its shadow's. One that refused the long requests
  which now fill the cluster, or whose shadow is full of imagined ones, charges for neither.
- Without evidence, first-come has much of the vote, and most of it while its shadow has room.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.adaptive import shadows
from policies.base import Moment, Request, Rule, RunView, Stay
from policies.helpers import durations, means
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.departures import TOLERANCE, over_by, with_room

# These were chosen together on the logs and workloads of `make bench-capacity`. Halving or doubling
# one moves the logs' mean CR by about 0.003, but single cases by much more.
_POWERS = (1.0, 0.8)  # a rule's charge grows with the duration to one of these powers
_LEVELS, _STEEPNESSES = (-0.5, 0.25, 1.0, 2.0), (0.5, 2.0, 8.0)
_USUAL = 250.0  # the running means remember about this many requests
_FADING = math.exp(-1 / 10_000)  # of earnings, for each request
_MAJORITY = 0.55
# Log prior weights: for each unit of a rule's level; for first-come; and extra for first-come,
# which fades as the share of rewards that its shadow had no room for approaches _SCARCE.
_PRIOR_OF_A_LEVEL, _PRIOR_OF_FIRST_COME, _PRIOR_OF_PLENTY, _SCARCE = -2.0, 1.0, 2.0, 0.05
_WEIGH_EVERY, _WEIGH_ALWAYS_UNTIL = 16, 200  # requests

# Shadow 0 is first-come, which charges nothing.
_RULES = [(0, -np.inf, 0.0), *product(range(len(_POWERS)), _LEVELS, _STEEPNESSES)]
_POWER, _LEVEL, _STEEPNESS = (np.array(each) for each in zip(*_RULES, strict=True))
_SHADOWS = len(_RULES)
_MOST_AHEAD = 8192  # the most requests between two plans, for which the shadows' heap needs room
# A share of a capacity times a duration; anything smaller is unsafe to divide by.
_NEGLIGIBLE = 1e-200

# The rows of `Votes.usual`. A bulk is a size times a power of the duration, one for each of those.
_REWARD, _ESTIMATE, _DURATION, _BULKS = range(4)
_TOTALS = np.dtype(
    [
        ("seen", np.int64),  # requests that were voted on
        ("first_time", np.float64),
        # These three are discounted by _FADING.
        ("offered", np.float64),  # the sum of rewards
        ("blocked", np.float64),  # the part for which first-come's shadow had no room
        ("variance", np.float64),  # of a shadow's earnings, if its choices were random
    ]
)


class Votes(NamedTuple):
    totals: NDArray[Any]  # one record
    clusters: shadows.ShadowClusters
    predictor: durations.Predictor
    usual: Floats  # running means
    loads: Floats  # (d,) running means of share times duration
    earned: Floats  # (shadows,)
    weights: Floats  # (shadows,) which sum to 1
    # Scratch space for the current request.
    shares: Floats  # (d,) of each capacity
    fair: Floats  # (powers,) the log of the usual reward for its size and duration
    fullness: Floats  # (shadows,) the highest share in use, were it admitted
    charges: Floats  # (shadows,) their logarithms
    support: Floats  # (shadows,) the weight of the rules that charge no more


class Voting(Rule):
    def start(self, run: RunView) -> None:
        self.state = Votes(
            totals=np.zeros(1, _TOTALS),
            clusters=shadows.new_clusters(_SHADOWS, run.resources),
            predictor=durations.new_predictor(len(run.contexts)),
            usual=means.new_sums(_BULKS + len(_POWERS)),
            loads=means.new_sums(run.resources),
            earned=np.zeros(_SHADOWS),
            weights=np.eye(_SHADOWS)[0],
            shares=np.zeros(run.resources),
            fair=np.zeros(len(_POWERS)),
            fullness=np.zeros(_SHADOWS),
            charges=np.zeros(_SHADOWS),
            support=np.zeros(_SHADOWS),
        )

    def make_room(self, run: RunView) -> int:
        """Compiled code can't grow the shadows' heap. Returns how many requests it has room for."""
        ahead, clusters = min(max(run.period, 64), _MOST_AHEAD), self.state.clusters
        needed = int(clusters.departures.size[0]) + ahead
        if needed > len(clusters.departures.ends):
            grown = clusters._replace(departures=with_room(clusters.departures, needed * 5 // 4))
            self.state = self.state._replace(clusters=grown)
        return ahead

    def overestimate(self) -> float:
        """The usual estimate over the usual duration."""
        estimate, duration = self.state.usual[[_ESTIMATE, _DURATION], means.TOTAL]
        return float(estimate / duration) if duration else 1.0

    @staticmethod
    def admit(state: Votes, run: Moment, request: Request) -> bool:
        largest = _fill_shares(state, run, request.consumption)
        reward, fullness = request.reward, 0.0
        for j in range(len(run.price)):
            fullness = max(fullness, run.in_use[j] / run.capacity[j] + state.shares[j])
            if run.held[j]:
                run.price[j] = 0.0
            reward -= run.price[j] * request.priced[j]  # what is left is for capacity to price
        if reward <= 0.0 or largest > 1.0 + TOLERANCE or largest * request.estimate < _NEGLIGIBLE:
            return reward > 0.0

        totals = state.totals[0]
        totals.seen += 1
        if totals.seen == 1:
            totals.first_time = run.time
        known = request.estimate, request.quoted_reward, largest, run.context
        duration = durations.predicted(state.predictor, *known)
        size, counted = _compare_with_the_usual(state, reward, request.estimate, duration)
        shadows.free_by(state.clusters, over_by(run.time, totals.first_time))
        takers = _offer(state, math.log(reward), fullness)
        cost = _lowest_majority_charge(state)
        _set_price(state, run, cost / (size * request.estimate))

        shadows.change_in_use(state.clusters, takers, state.shares, 1.0)
        if reward > cost and request.fits:
            run.tag[0] = takers
        elif takers:
            shadows.end_at(state.clusters, takers, state.shares, run.time + duration)
        _credit(state, takers, counted)
        return reward > cost

    @staticmethod
    def ended(state: Votes, run: Moment, stay: Stay) -> None:
        largest = _fill_shares(state, run, stay.consumption)
        shadows.change_in_use(state.clusters, stay.tag, state.shares, -1.0)
        if stay.reward > 0.0 and stay.duration > 0.0 and largest * stay.estimate >= _NEGLIGIBLE:
            known = stay.estimate, stay.reward, largest, stay.context
            durations.observe(state.predictor, *known, stay.duration)


@inlined
def _fill_shares(state: Votes, run: Moment, consumption: Floats) -> float:
    """Fill `shares`, and return the largest."""
    largest = 0.0
    for j in range(len(consumption)):
        state.shares[j] = consumption[j] / run.capacity[j]
        largest = max(largest, state.shares[j])
    return largest


@inlined
def _compare_with_the_usual(
    state: Votes, reward: float, estimate: float, duration: float
) -> tuple[float, float]:
    """Fill `fair`. Returns the request's size, which weighs its shares by load, and its capped
    reward.

    An extreme request is capped in the running means that later requests are compared with, but not
    in those that it is compared with itself. So it is never valued above what the requests so far
    support.
    """
    size = load = 0.0
    for j in range(len(state.shares)):
        means.add(state.loads[j], state.shares[j] * duration, _USUAL)
        size += state.loads[j, means.TOTAL] * state.shares[j]
        load += state.loads[j, means.TOTAL]
    size = max(size / load, _NEGLIGIBLE / estimate)
    means.add(state.usual[_ESTIMATE], estimate, _USUAL)
    means.add(state.usual[_DURATION], duration, _USUAL)
    counted = means.add(state.usual[_REWARD], reward, _USUAL)
    usual_reward = means.mean(state.usual[_REWARD], reward - counted)
    for at, power in enumerate(_POWERS):
        bulk, bulks = size * duration**power, state.usual[_BULKS + at]
        usual_bulk = means.mean(bulks, bulk - means.add(bulks, bulk, _USUAL))
        state.fair[at] = math.log(usual_reward * (bulk / usual_bulk))
    return size, counted


@inlined
def _offer(state: Votes, log_reward: float, real_fullness: float) -> int:
    """Fill `charges`, and return the shadows that admit the request."""
    fullness, takers = state.fullness, 0
    for s in range(_SHADOWS):
        fullness[s] = 0.0
    for j in range(len(state.shares)):
        for s in range(_SHADOWS):
            fullness[s] = max(fullness[s], state.clusters.in_use[j, s] + state.shares[j])
    for s in range(_SHADOWS):
        when_full = state.fair[_POWER[s]] + _LEVEL[s]
        wanted = log_reward > when_full + _STEEPNESS[s] * (fullness[s] - 1.0)
        takers |= (wanted & (fullness[s] <= 1.0 + TOLERANCE)) << s
        state.charges[s] = when_full + _STEEPNESS[s] * (min(fullness[s], real_fullness, 1.0) - 1.0)
    return takers


@inlined
def _lowest_majority_charge(state: Votes) -> float:
    """The lowest charge for which the rules that ask no more are a majority."""
    if state.weights[0] > _MAJORITY:
        return 0.0
    charges, support, lowest = state.charges, state.support, np.inf
    for s in range(_SHADOWS):
        support[s] = 0.0
    for voter in range(_SHADOWS):
        charge, weight = charges[voter], state.weights[voter]
        for s in range(_SHADOWS):
            support[s] += weight if charge <= charges[s] else 0.0
    for s in range(_SHADOWS):
        lowest = min(lowest, charges[s] if support[s] > _MAJORITY else np.inf)
    return math.exp(lowest)


@inlined
def _set_price(state: Votes, run: Moment, rate: float) -> None:
    """The prices of capacity by which a request costs `rate` for each unit of its size."""
    load = 0.0
    for j in range(len(state.loads)):
        load += state.loads[j, means.TOTAL]
    for j in range(len(state.loads)):
        if run.held[j]:
            price = rate * (state.loads[j, means.TOTAL] / load) / run.capacity[j]
            run.price[j] = price if price < np.inf else 0.0  # only for the logs; the vote decides


@inlined
def _credit(state: Votes, takers: int, reward: float) -> None:
    """Book what the shadows earned, and now and then weigh them by it, in standard deviations."""
    totals, weights, share = state.totals[0], state.weights, 0.0
    for s in range(_SHADOWS):
        took = takers >> s & 1
        state.earned[s] = _FADING * state.earned[s] + reward * took
        share += took
    share /= _SHADOWS
    totals.variance = _FADING**2 * totals.variance + reward**2 * share * (1.0 - share)
    totals.offered = _FADING * totals.offered + reward
    totals.blocked = _FADING * totals.blocked + reward * (1 - (takers & 1))
    if totals.seen % _WEIGH_EVERY and totals.seen >= _WEIGH_ALWAYS_UNTIL:
        return

    plenty = math.exp(-totals.blocked / totals.offered / _SCARCE)
    best = weights[0] = _PRIOR_OF_FIRST_COME + _PRIOR_OF_PLENTY * plenty
    per_deviation = 1.0 / math.sqrt(totals.variance) if totals.variance > 0.0 else 0.0
    for s in range(1, _SHADOWS):
        lead = (state.earned[s] - state.earned[0]) * per_deviation
        weights[s] = lead + _PRIOR_OF_A_LEVEL * abs(_LEVEL[s])
        best = max(best, weights[s])
    total = 0.0
    for s in range(_SHADOWS):
        weights[s] = math.exp(weights[s] - best)
        total += weights[s]
    for s in range(_SHADOWS):
        weights[s] /= total
