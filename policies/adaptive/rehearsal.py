"""How `adaptive` prices capacity: by rehearsing 120 price rules, and first-come, as it goes.

A rule charges exp(level + steepness * (u - 1)) times the usual reward for a request of this size
and duration, where u is the highest share in use once it is admitted. The charge grows with the
duration to one of three powers. Each rule runs a shadow cluster, and earns what that admits.

The real price is a geometric mean of the rules', weighted by what they have lately earned. It is
charged only while some rule leads first-come by a margin. But a shadow learns what a long stay
costs only when it is too late, so under a plain overload one mild rule is a floor from the start.
"""

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.adaptive import durations, shadows
from policies.base import Moment, Request, Rule, RunView, Stay
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.departures import TOLERANCE, over_by

_POWERS = (1.0, 0.5, 0.75)
_LEVELS = (-2.0, -1.25, -0.5, -0.15, 0.2, 0.5, 0.9, 1.5, 2.2, 3.0)
_STEEPNESSES = (0.5, 2.0, 5.0, 16.0)
_LEVEL, _STEEPNESS = np.transpose(list(product(_LEVELS, _STEEPNESSES))).copy()
_EACH = len(_LEVEL)  # rules of each power
_SHADOWS = 1 + len(_POWERS) * _EACH

_USUAL = 500  # the latest requests, about, that say what is usual
_MEMORIES = (1000, 10_000)  # requests over which earnings count: to follow seasons, and to be sure
_REVIEW_EVERY = 16  # requests
_SHARPNESS = 3.0  # a lead of one standard deviation multiplies a rule's weight by e to this power
_LEAD = 0.01  # over first-come, which must also pass its own standard deviation
_OVERLOAD = 2.0  # times a capacity
_FLOOR_LEVEL, _FLOOR_STEEPNESS = -1.0, 2.0
_MOST_AHEAD = 8192  # requests that there is room for between two plans

_TALLY = np.dtype(
    [
        ("seen", np.int64),  # requests that there was something to decide about
        ("first_time", float),
        # What is usual, as running means.
        ("reward", float),
        ("log_duration", float),
        ("estimate", float),
        ("duration", float),
        # The price in force.
        ("level", float),
        ("steepness", float),
        ("charging", np.int64),
        ("variance", float),  # of the rules' earnings since the last review
    ]
)


class Stage(NamedTuple):
    tally: NDArray[Any]  # one record
    shadows: shadows.Shadows
    fit: durations.Regression
    # The request at hand.
    shares: Floats  # (d,) of each capacity
    worth: Floats  # (powers,) the logarithm of its reward over the usual one for its like
    takers: NDArray[np.uint8]  # (shadows,)
    # What is usual.
    loads: Floats  # (d,) share times duration
    offered: Floats  # (d,) the same, summed over the whole run
    bulks: Floats  # (powers,) size times duration to that power
    # Earnings.
    lately: Floats  # (shadows,) since the last review
    earned: Floats  # (memories, shadows)
    variances: Floats  # (memories,)
    apart: Floats  # (shadows,) the variance of the lead over first-come
    weights: Floats  # (shadows,)
    power_weights: Floats  # (powers,)


class Rehearsal(Rule):
    def start(self, run: RunView) -> None:
        self.state = Stage(
            tally=np.zeros(1, _TALLY),
            shadows=shadows.new_shadows(_SHADOWS, run.resources),
            fit=durations.new_regression(),
            shares=np.zeros(run.resources),
            worth=np.zeros(len(_POWERS)),
            takers=np.zeros(_SHADOWS, np.uint8),
            loads=np.zeros(run.resources),
            offered=np.zeros(run.resources),
            bulks=np.zeros(len(_POWERS)),
            lately=np.zeros(_SHADOWS),
            earned=np.zeros((len(_MEMORIES), _SHADOWS)),
            variances=np.zeros(len(_MEMORIES)),
            apart=np.zeros(_SHADOWS),
            weights=np.zeros(_SHADOWS),
            power_weights=np.zeros(len(_POWERS)),
        )

    def make_room(self, run: RunView) -> int:
        """Compiled code can't grow the shadows' heap. Returns how many requests it has room for."""
        ahead, held = min(max(run.period, 64), _MOST_AHEAD), self.state.shadows
        needed = int(held.departures.size[0]) + ahead
        if needed > len(held.shares):
            self.state = self.state._replace(shadows=shadows.with_room(held, needed * 5 // 4))
        return ahead

    def overestimate(self) -> float:
        """The usual estimate over the usual duration."""
        tally = self.state.tally[0]
        return float(tally["estimate"] / tally["duration"]) if tally["seen"] else 1.0

    @staticmethod
    def admit(state: Stage, run: Moment, request: Request) -> bool:
        reward, fullness, largest = request.reward, 0.0, 0.0
        for j in range(len(run.price)):
            state.shares[j] = request.consumption[j] / run.capacity[j]
            largest = max(largest, state.shares[j])
            fullness = max(fullness, run.in_use[j] / run.capacity[j] + state.shares[j])
            if run.capacity[j] < np.inf:
                run.price[j] = 0.0
            reward -= run.price[j] * request.priced[j]  # what is left is for capacity to price
        if reward <= 0.0 or largest > 1.0 + TOLERANCE or largest * request.estimate == 0.0:
            return reward > 0.0

        tally = state.tally[0]
        duration = durations.expected(state.fit, request.estimate, request.reward, largest)
        size = _size_up(state, reward, request.estimate, duration)
        if tally.seen == 1:
            tally.first_time = run.time
        cost = reward * math.exp(-_surplus(state, run.time, min(fullness, 1.0) - 1.0))
        _quote(state, run, cost / (size * request.estimate))
        _rehearse(state, run.time, reward, duration)
        if tally.seen % _REVIEW_EVERY == 0:
            _review(state)
        return reward > cost

    @staticmethod
    def ended(state: Stage, run: Moment, stay: Stay) -> None:
        largest = 0.0
        for j in range(len(run.capacity)):
            largest = max(largest, stay.consumption[j] / run.capacity[j])
        durations.observe(state.fit, stay.estimate, stay.reward, largest, stay.duration)


@inlined
def _size_up(state: Stage, reward: float, estimate: float, duration: float) -> float:
    """Update what is usual, and fill `worth`. Returns the request's shares, weighed by load."""
    tally = state.tally[0]
    tally.seen += 1
    rate = 1.0 / min(tally.seen, _USUAL)
    weighed = load = 0.0
    for j in range(len(state.shares)):
        state.loads[j] += rate * (state.shares[j] * duration - state.loads[j])
        state.offered[j] += state.shares[j] * duration
        weighed += state.loads[j] * state.shares[j]
        load += state.loads[j]
    size, log_duration = weighed / load, math.log(duration)
    tally.reward += rate * (reward - tally.reward)
    tally.log_duration += rate * (log_duration - tally.log_duration)
    tally.estimate += rate * (estimate - tally.estimate)
    tally.duration += rate * (duration - tally.duration)
    for at, power in enumerate(_POWERS):
        bulk = size * math.exp(power * (log_duration - tally.log_duration))
        state.bulks[at] += rate * (bulk - state.bulks[at])
        state.worth[at] = math.log(reward / tally.reward * state.bulks[at] / bulk)
    return size


@inlined
def _surplus(state: Stage, now: float, slack: float) -> float:
    """The logarithm of the request's reward over its cost. `slack` is u - 1."""
    tally, surplus = state.tally[0], np.inf
    if tally.charging:
        surplus = -tally.level - tally.steepness * slack
        for power in range(len(_POWERS)):
            surplus += state.power_weights[power] * state.worth[power]
    for j in range(len(state.offered)):
        if state.offered[j] > _OVERLOAD * (now - tally.first_time + tally.duration):
            surplus = min(surplus, state.worth[0] - _FLOOR_LEVEL - _FLOOR_STEEPNESS * slack)
    return surplus


@inlined
def _quote(state: Stage, run: Moment, rate: float) -> None:
    """Set the prices of capacity by which the request costs `rate` for each unit of its size."""
    load = 0.0
    for j in range(len(state.loads)):
        load += state.loads[j]
    for j in range(len(state.loads)):
        if run.capacity[j] < np.inf:
            run.price[j] = rate * state.loads[j] / load / run.capacity[j]


@inlined
def _rehearse(state: Stage, now: float, reward: float, duration: float) -> None:
    """Offer the request to every shadow."""
    tally, takers, fullness = state.tally[0], state.takers, state.shadows.fullness
    shadows.meet(state.shadows, over_by(now, tally.first_time), state.shares)
    takers[0] = fullness[0] <= 1.0 + TOLERANCE
    for power in range(len(_POWERS)):
        worth, first = state.worth[power], 1 + power * _EACH
        for rule in range(_EACH):
            s = np.uint64(first + rule)
            price = _LEVEL[rule] + _STEEPNESS[rule] * (fullness[s] - 1.0)
            takers[s] = (fullness[s] <= 1.0 + TOLERANCE) & (worth > price)
    count, first_come = 0, takers[0]
    for shadow in range(_SHADOWS):
        count += takers[shadow]
        state.lately[shadow] += reward * takers[shadow]
        state.apart[shadow] += reward**2 * (takers[shadow] != first_come)
    if count:
        shadows.hold(state.shadows, takers, state.shares, now + duration)
    tally.variance += reward**2 * (count / _SHADOWS) * (1.0 - count / _SHADOWS)


@inlined
def _review(state: Stage) -> None:
    """Weigh the rules by their earnings, and settle whether to charge at all."""
    tally, weights = state.tally[0], state.weights
    weights[:] = 0.0
    for at, memory in enumerate(_MEMORIES):
        fading = math.exp(-_REVIEW_EVERY / memory)
        state.variances[at] = fading**2 * state.variances[at] + tally.variance
        unit = math.sqrt(state.variances[at]) * len(_MEMORIES) / _SHARPNESS
        per_unit = 1.0 / unit if unit > 0.0 else 0.0
        for s in range(_SHADOWS):
            state.earned[at, s] = fading * state.earned[at, s] + state.lately[s]
            weights[s] += state.earned[at, s] * per_unit
    state.lately[:] = 0.0
    tally.variance = 0.0

    longest, charging, best = len(_MEMORIES) - 1, False, -np.inf
    for s in range(1, _SHADOWS):
        state.apart[s] *= fading**2
        lead = state.earned[longest, s] - state.earned[longest, 0]
        # A lead from one request alone equals its deviation, and must not count by rounding.
        charging |= (lead > _LEAD * state.earned[longest, 0]) & (lead**2 > 1.001 * state.apart[s])
        best = max(best, weights[s])
    tally.charging = charging
    if charging:
        _mix(state, best)


@inlined
def _mix(state: Stage, best: float) -> None:
    """Average the rules. `state.weights` has the logarithms of their weights."""
    total = level = steepness = 0.0
    for power in range(len(_POWERS)):
        state.power_weights[power] = 0.0
        for rule in range(_EACH):
            behind = best - state.weights[1 + power * _EACH + rule]
            if behind < 12.0:  # the others weigh nothing, and exp is slow
                weight = math.exp(-behind)
                state.power_weights[power] += weight
                level += weight * _LEVEL[rule]
                steepness += weight * _STEEPNESS[rule]
        total += state.power_weights[power]
    state.tally[0].level = level / total
    state.tally[0].steepness = steepness / total
    for power in range(len(_POWERS)):
        state.power_weights[power] /= total
