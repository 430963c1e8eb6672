"""The compiled steps of one request. `own` is the rule's state."""

from typing import Any, NamedTuple

import numpy as np

from policies.accounts import Accounts
from policies.base import Moment, Request, Stay
from policies.helpers.arrays import Floats, Integers
from policies.helpers.borrowing import frozen
from policies.helpers.compiled import inlined
from policies.helpers.departures import any_ends_by, over_by
from replay.common import limits
from replay.engine import booking, decision_log, holdings, sampling
from replay.engine.active_plan import ALL_THAT_FIT, BY_THE_RULE, ActivePlan
from replay.engine.curves import Curves, record
from replay.engine.holdings import Holdings

_NOT_PLANNED = -1  # in place of a configuration, between two requests


class RequestBuffer(NamedTuple):
    """The arrays of the `Request` being decided."""

    consumption: Floats
    priced: Floats
    tag: Integers  # (1,)


class State(NamedTuple):
    """All that the compiled steps keep of a run."""

    accounts: Accounts
    holdings: Holdings
    plan: ActivePlan
    samples: sampling.SampleArrays
    curves: Curves
    log: decision_log.DecisionLog
    request: RequestBuffer


class Offer(NamedTuple):
    """A request under its chosen configuration, as the engine alone sees it."""

    configuration: int
    reward: float
    estimate: float
    duration: float


@inlined
def moment(state: State, planned: int) -> Moment:
    accounts, totals = state.accounts, state.accounts.totals[0]
    return Moment(
        totals.period,
        totals.horizon,
        totals.outlook,
        totals.time,
        planned,
        frozen(accounts.budget),
        frozen(accounts.used),
        frozen(accounts.capacity),
        frozen(accounts.in_use),
        frozen(accounts.counts),
        frozen(accounts.pending),
        state.plan.price,
        state.request.tag,
        frozen(accounts.held),
    )


@inlined
def pass_time(state: State, own: Any, ended: Any, now: float) -> None:
    """Free whatever has ended by `now`, and tell the rule."""
    accounts, totals = state.accounts, state.accounts.totals[0]
    if np.isnan(totals.first_time):
        totals.first_time = totals.time = now
    while any_ends_by(state.holdings.departures, over_by(now, totals.first_time)):
        booking.move_clock(accounts, min(state.holdings.departures.ends[0], now))
        stay = holdings.remove_first(state.holdings)
        for j in range(len(stay.consumption)):
            if booking.is_held(accounts, j):
                booking.change_in_use(accounts, j, -stay.consumption[j])
        ended(own, moment(state, _NOT_PLANNED), stay)
    booking.move_clock(accounts, now)


@inlined
def _priced(state: State, k: int, reward: float, estimate: float) -> Request:
    accounts, buffer = state.accounts, state.request
    estimate = min(estimate, limits.MAGNITUDE)
    cost = 0.0
    fits = True
    for j in range(len(buffer.consumption)):
        amount = buffer.consumption[j]
        priced = buffer.priced[j] = amount * estimate if booking.is_held(accounts, j) else amount
        cost += state.plan.price[j] * priced
        fits &= booking.has_room(accounts, j, amount)
    if accounts.timed:
        buffer.tag[0] = 0
    return Request(
        k, reward, frozen(buffer.consumption), estimate, frozen(buffer.priced), cost, fits
    )


@inlined
def decide(
    state: State, own: Any, methods: Any, offer: Offer, planned: int, jitter: float, admit: int
) -> tuple[bool, bool]:
    """Decide the request whose consumption is in the buffer, as `ActivePlan`'s `admit` would.

    Returns whether it is admitted, and whether an array must grow before the next request.
    """
    wants, learn, ended = methods
    request = _priced(state, offer.configuration, offer.reward * jitter, offer.estimate)
    wanted = admit == ALL_THAT_FIT
    if admit == BY_THE_RULE:
        wanted = bool(wants(own, moment(state, planned), request))
    if request.fits:
        booking.spend(state.accounts, offer.reward, request.consumption, wanted)
        if state.accounts.timed and wanted:
            _hold(state, own, ended, request, offer, planned)
    else:
        state.accounts.totals[0].blocked += wanted
    return wanted & request.fits, _end_period(state, own, learn, request, wanted, planned)


@inlined
def _hold(state: State, own: Any, ended: Any, request: Request, offer: Offer, planned: int) -> None:
    """Start a stay. A live one has an infinite duration, and is held until it is released."""
    use, now = state.request.consumption, state.accounts.totals[0].time
    stay = Stay(offer.configuration, offer.reward, use, request.estimate, 0.0, state.request.tag[0])
    if not offer.duration > 0.0:
        ended(own, moment(state, planned), stay)
        return
    for j in range(len(use)):
        if booking.is_held(state.accounts, j):
            booking.change_in_use(state.accounts, j, use[j])
    if offer.duration < np.inf:
        holdings.add(state.holdings, stay, now, now + offer.duration)


@inlined
def _end_period(
    state: State, own: Any, learn: Any, request: Request, wanted: bool, planned: int
) -> bool:
    """Record the request and tell the rule. Returns whether an array must grow before the next."""
    accounts, totals, plan = state.accounts, state.accounts.totals[0], state.plan
    k = np.uint64(request.configuration)
    if len(state.log.outcome):
        decision_log.enter(state.log, totals.period, plan, request, wanted)
    if state.samples.limit:
        sampling.keep(state.samples, accounts, request)
    count = accounts.counts[k] = accounts.counts[k] + 1
    totals.period += 1
    if accounts.timed:
        booking.rebudget_capacities(accounts, request.estimate)
    record(state.curves, accounts, plan, request.priced)
    if totals.period < totals.horizon:
        learn(own, moment(state, planned), request, wanted)
    if totals.period >= plan.control[0].until or count >= plan.until_counts[k]:
        plan.control[0].over = True
    return sampling.is_full(state.samples, count) or (
        accounts.timed and holdings.is_full(state.holdings)
    )
