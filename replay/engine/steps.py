"""The steps of a period, which `loop` takes in order."""

import math
from typing import Any

import numpy as np

from policies.base import Moment, Request, Stay
from policies.helpers import means
from policies.helpers.arrays import Floats
from policies.helpers.compiled import inlined
from policies.helpers.departures import any_ends_by, over_by
from policies.helpers.keyed import uniform
from replay.common import limits
from replay.engine.accounts import has_room, is_held, move_clock
from replay.engine.holdings import Holder, expect_back, give_back, take
from replay.engine.orders import NOT_CHOSEN
from replay.engine.state import Kept, State
from replay.scenarios.arrivals import ESTIMATE, Arrivals


@inlined
def moment(state: State, planned: int) -> Moment:
    totals, shown = state.accounts.totals[0], state.shown
    return Moment(
        totals.period,
        state.accounts.horizon,
        totals.outlook,
        totals.time,
        planned,
        shown.budget,
        shown.used,
        shown.capacity,
        shown.in_use,
        shown.counts,
        shown.pending,
        state.orders.price,
        state.at_hand.tag,
    )


@inlined
def pass_time(state: State, own: Any, ended: Any, now: float) -> None:
    """Free whatever has ended by `now`, and tell the rule, whose method `ended` is."""
    totals = state.accounts.totals[0]
    if np.isnan(totals.first_time):
        totals.first_time = totals.time = now
    while any_ends_by(state.holdings.departures, over_by(now, totals.first_time)):
        stay = give_back(state.holdings, state.accounts, now)
        ended(own, moment(state, NOT_CHOSEN), stay)
    move_clock(state.accounts, now)


@inlined
def request_at(state: State, arrivals: Arrivals, row: Any, k: Any, jitter: float) -> Request:
    accounts, table, at_hand = state.accounts, arrivals.table, state.at_hand
    estimate = 0.0
    if accounts.timed:
        estimate = min(table[row, arrivals.timing[k, ESTIMATE]], limits.MAGNITUDE)
        at_hand.tag[0] = 0
    cost = 0.0
    fits = True
    for j in range(len(at_hand.consumption)):
        amount = table[row, np.uint64(arrivals.columns[k, j])]
        priced = amount * estimate if is_held(accounts, j) else amount
        at_hand.consumption[j] = amount
        at_hand.priced[j] = priced
        cost += state.orders.price[j] * priced
        fits &= has_room(accounts, j, amount)
    reward = arrivals.rewards[row, k] * jitter
    shown = state.shown
    signed: Any = np.int64(k)
    return Request(signed, reward, shown.consumption, estimate, shown.priced, cost, fits)


@inlined
def hold(state: State, request: Request, reward: float, duration: float) -> None:
    """A live request has an infinite duration, as it is held until it is released."""
    take(state.accounts, request.consumption)
    if duration < np.inf:
        now, tag = state.accounts.totals[0].time, state.at_hand.tag[0]
        holder = Holder(request.configuration, reward, request.estimate, now, tag)
        expect_back(state.holdings, holder, request.consumption, now + duration)


@inlined
def no_stay(state: State, request: Request, reward: float) -> Stay:
    """That of a request which ends as it starts, and holds nothing."""
    consumption, tag = state.at_hand.consumption, state.at_hand.tag[0]
    return Stay(request.configuration, reward, consumption, request.estimate, 0.0, tag)


@inlined
def keep_sample(state: State, request: Request) -> None:
    """Count the request, and keep it: in turn, or past `max_samples` in a uniform reservoir."""
    samples, orders = state.samples, state.orders
    k = np.uint64(request.configuration)
    slot = seen = state.accounts.counts[k]
    state.accounts.counts[k] = seen + 1
    if orders.max_samples == 0:
        return
    sample = _as_a_sample(state, request)
    if seen >= orders.max_samples:
        slot = int(uniform(orders.keep_key, state.accounts.totals[0].period) * (seen + 1))
        if slot >= orders.max_samples:
            return
        _log_replacement(samples, k, slot, sample)
    samples.periods[k, slot] = state.accounts.totals[0].period
    for row in range(len(sample)):
        samples.values[k, 0, row, slot] = sample[row]
    samples.sizes[k] = min(seen + 1, orders.max_samples)


@inlined
def _as_a_sample(state: State, request: Request) -> Floats:
    """Its reward and priced use. Under capacity they are bounded, so that it rules no mean."""
    sample, values = state.at_hand.sample, state.samples.values
    sample[0] = request.reward
    for j in range(len(request.priced)):
        sample[j + 1] = request.priced[j]
    for row in range(len(sample) if state.accounts.timed else 0):
        size = means.add(state.accounts.sampled[row], abs(sample[row]), np.inf)
        sample[row] = math.copysign(size, sample[row])
        # The run's first sample had nothing to be compared with until now.
        for k in range(len(values) if state.accounts.totals[0].period == 1 else 0):
            if state.samples.sizes[k] and abs(values[k, 0, row, 0]) > means.MOST * size > 0.0:
                values[k, 0, row, 0] = math.copysign(means.MOST * size, values[k, 0, row, 0])
    return sample


@inlined
def _log_replacement(samples: Kept, k: Any, slot: int, sample: Floats) -> None:
    log = samples.replacements
    entry = log.total[0] % len(log.samples)
    log.total[0] += 1
    log.samples[entry, 0] = k
    log.samples[entry, 1] = slot
    for row in range(len(sample)):
        log.values[0, 0, row, entry] = samples.values[k, 0, row, slot]
        log.values[1, 0, row, entry] = sample[row]


@inlined
def samples_are_full(state: State, k: Any) -> bool:
    wanted = state.orders.max_samples > 0
    in_reservoir = len(state.samples.replacements.samples) > 0
    return wanted & (state.accounts.counts[k] >= state.samples.values.shape[3]) & ~in_reservoir
