"""The steps of a period, which `loop` takes in order."""

from typing import Any

import numpy as np

from policies.base import Moment, Request
from policies.helpers.compiled import inlined
from policies.helpers.departures import any_ends_by, over_by
from policies.helpers.keyed import uniform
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
    estimate = table[row, arrivals.timing[k, ESTIMATE]] if accounts.timed else 0.0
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
    if duration > 0.0:
        take(state.accounts, request.consumption)
    if 0.0 < duration < np.inf:
        now = state.accounts.totals[0].time
        holder = Holder(request.configuration, reward, request.estimate, now)
        expect_back(state.holdings, holder, request.consumption, now + duration)


@inlined
def keep_sample(state: State, request: Request) -> None:
    """Count the request, and keep it: in turn, or past `max_samples` in a uniform reservoir."""
    samples, orders = state.samples, state.orders
    k = np.uint64(request.configuration)
    slot = seen = state.accounts.counts[k]
    state.accounts.counts[k] = seen + 1
    if seen >= orders.max_samples > 0:
        slot = int(uniform(orders.keep_key, state.accounts.totals[0].period) * (seen + 1))
        if slot < orders.max_samples:
            _log_replacement(samples, request, slot)
    if slot < orders.max_samples:
        samples.periods[k, slot] = state.accounts.totals[0].period
        samples.values[k, 0, 0, slot] = request.reward
        for j in range(len(request.priced)):
            samples.values[k, 0, j + 1, slot] = request.priced[j]
        samples.sizes[k] = min(seen + 1, orders.max_samples)


@inlined
def _log_replacement(samples: Kept, request: Request, slot: int) -> None:
    log, k = samples.replacements, request.configuration
    entry = log.total[0] % len(log.samples)
    log.total[0] += 1
    log.samples[entry, 0] = k
    log.samples[entry, 1] = slot
    for row in range(log.values.shape[2]):
        log.values[0, 0, row, entry] = samples.values[k, 0, row, slot]
        log.values[1, 0, row, entry] = request.priced[row - 1] if row else request.reward


@inlined
def samples_are_full(state: State, k: Any) -> bool:
    wanted = state.orders.max_samples > 0
    in_reservoir = len(state.samples.replacements.samples) > 0
    return wanted & (state.accounts.counts[k] >= state.samples.values.shape[3]) & ~in_reservoir
