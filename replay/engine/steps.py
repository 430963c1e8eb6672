"""The compiled steps of one request. `own` is the rule's state.

A step takes longer to compile the more arrays it is passed, so some take only parts of the `State`.
"""

from typing import Any, NamedTuple

import numpy as np

from policies.accounts import Accounts
from policies.base import Moment, Outcome, Request, Stay
from policies.helpers import regression
from policies.helpers.arrays import Floats, Integers
from policies.helpers.borrowing import frozen
from policies.helpers.compiled import inlined
from policies.helpers.departures import any_ends_by, over_by
from replay.common import limits
from replay.engine import booking, decision_log, holdings, sampling, settling
from replay.engine.active_plan import ALL_THAT_FIT, BY_THE_RULE, ActivePlan, draw_for_class
from replay.engine.curves import Curves, record
from replay.engine.holdings import Holdings

_NOT_PLANNED = -1  # in place of a configuration, between two requests


class RequestBuffer(NamedTuple):
    """The arrays of the `Request` being decided."""

    consumption: Floats
    priced: Floats
    tag: Integers  # (1,)
    # With late outcomes.
    corrected: Floats  # (d,) `priced`, by the plan's correction
    truth: Floats  # (1 + d,) the reward and use, in a replay; live, NaN


def new_buffer(resources: int) -> RequestBuffer:
    use, priced, corrected = np.zeros(resources), np.zeros(resources), np.zeros(resources)
    truth = np.array([np.nan] * (1 + resources))
    return RequestBuffer(use, priced, np.zeros(1, np.int64), corrected, truth)


class State(NamedTuple):
    """All that the compiled steps keep of a run."""

    accounts: Accounts
    holdings: Holdings
    unsettled: settling.Unsettled
    plan: ActivePlan
    samples: sampling.SampleArrays
    curves: Curves
    log: decision_log.DecisionLog
    request: RequestBuffer


class Offer(NamedTuple):
    """A request under its chosen configuration, as the engine alone sees it."""

    configuration: int
    reward: float  # or its quote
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
        totals.context if accounts.by_cell else 0,
    )


@inlined
def planned_for_class(state: State, planned: int, back: int) -> int:
    """The current request's configuration, if its class has a mixture; otherwise `planned`.

    `back` is 1 once the request is counted among its class.
    """
    if not state.plan.control[0].by_class:
        return planned
    context = state.accounts.totals[0].context
    return draw_for_class(state.plan, context, state.accounts.class_counts[context] - back)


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
def _priced(
    accounts: Accounts, buffer: RequestBuffer, price: Floats, offer: Offer, jitter: float
) -> Request:
    k, reward = offer.configuration, offer.reward * jitter
    estimate = min(offer.estimate, limits.MAGNITUDE)
    cost = 0.0
    fits = True
    for j in range(len(buffer.consumption)):
        amount = buffer.consumption[j]
        priced = buffer.priced[j] = amount * estimate if booking.is_held(accounts, j) else amount
        cost += price[j] * priced
        fits &= booking.has_room(accounts, j, amount)
    if accounts.timed:
        buffer.tag[0] = 0
    use = frozen(buffer.consumption)
    return Request(k, reward, use, estimate, frozen(buffer.priced), cost, fits, reward)


@inlined
def _corrected(
    accounts: Accounts,
    plan: ActivePlan,
    priced: Floats,
    quoted: Request,
    reward: float,
    jitter: float,
) -> Request:
    """The request as the plan expects it to turn out. A capacity's use is never late."""
    k = quoted.configuration
    lines = plan.correction[accounts.totals[0].context, k]
    cost = 0.0
    for j in range(len(priced)):
        priced[j] = quoted.priced[j]
        if not booking.is_held(accounts, j):
            priced[j] = regression.corrected(lines[j + 1], priced[j], True)
        cost += plan.price[j] * priced[j]
    expected = regression.corrected(lines[0], reward, False) * jitter
    use, estimate = quoted.consumption, quoted.estimate
    return Request(k, expected, use, estimate, frozen(priced), cost, quoted.fits, quoted.reward)


@inlined
def decide(
    state: State,
    own: Any,
    methods: Any,
    ended: Any,
    unsettled: settling.Unsettled | None,
    offer: Offer,
    planned: int,
    jitter: float,
    admit: int,
) -> tuple[bool, bool]:
    """Decide the request whose consumption is in the buffer, as `ActivePlan`'s `admit` would.

    `ended` is None if nothing is ever held, and `unsettled` if the run has no cells. Numba then
    doesn't compile the branches that need them, which saves half of its time.

    Returns whether it is admitted, and whether an array must grow before the next request.
    """
    wants, learn = methods
    accounts, plan, buffer = state.accounts, state.plan, state.request
    request = quoted = _priced(accounts, buffer, plan.price, offer, jitter)
    if unsettled is not None and accounts.late and plan.control[0].corrects:
        request = _corrected(accounts, plan, buffer.corrected, quoted, offer.reward, jitter)
    wanted = admit == ALL_THAT_FIT
    if admit == BY_THE_RULE:
        wanted = bool(wants(own, moment(state, planned), request))
    if request.fits:
        booking.spend(accounts, offer.reward, request.consumption, wanted)
        if unsettled is not None and wanted:
            _serve(accounts, unsettled, buffer, offer)
        if ended is not None and accounts.timed and wanted:
            _hold(state, own, ended, request, offer, planned)
    else:
        accounts.totals[0].blocked += wanted
    if state.samples.limit:
        sampling.keep(state.samples, accounts, quoted)
    return wanted & request.fits, _end_period(state, own, learn, request, wanted, planned)


@inlined
def _serve(
    accounts: Accounts, unsettled: settling.Unsettled, buffer: RequestBuffer, offer: Offer
) -> None:
    """Count an admitted request in its cell, and await any late outcome."""
    totals, truth = accounts.totals[0], buffer.truth
    c, k = totals.context, offer.configuration
    accounts.served[c, k] += 1
    if accounts.late:
        accounts.awaited[c, k, settling.REWARD] += 1
        accounts.awaited[c, k, settling.USE] += 1
        totals.reservations += 1
        if not np.isnan(truth[0]):
            quote = buffer.consumption
            outcome = Outcome(c, k, truth[0], truth[1:], offer.reward, quote, totals.period)
            settling.bill(unsettled, accounts, outcome)


@inlined
def settle(state: State, own: Any, settled: Any, outcome: Outcome, parts: Any) -> None:
    """Book the reward or the use or both, as the first two `parts` say. The third says whether the
    outcome is now whole, and the rule is to be told.
    """
    if parts[settling.REWARD]:
        settling.settle_reward(state.accounts, outcome)
    if parts[settling.USE]:
        settling.settle_use(state.accounts, outcome)
    if parts[-1]:
        settled(own, moment(state, _NOT_PLANNED), outcome)


@inlined
def _hold(state: State, own: Any, ended: Any, request: Request, offer: Offer, planned: int) -> None:
    """Start a stay. A live one has an infinite duration, and is held until it is released."""
    use, totals, tag = state.request.consumption, state.accounts.totals[0], state.request.tag[0]
    stay = Stay(offer.configuration, offer.reward, use, request.estimate, 0.0, tag, totals.context)
    if not offer.duration > 0.0:
        ended(own, moment(state, planned), stay)
        return
    for j in range(len(use)):
        if booking.is_held(state.accounts, j):
            booking.change_in_use(state.accounts, j, use[j])
    if offer.duration < np.inf:
        holdings.add(state.holdings, stay, totals.time, totals.time + offer.duration)


@inlined
def _end_period(
    state: State, own: Any, learn: Any, request: Request, wanted: bool, planned: int
) -> bool:
    """Record the request and tell the rule. Returns whether an array must grow before the next."""
    accounts, totals, plan = state.accounts, state.accounts.totals[0], state.plan
    k = np.uint64(request.configuration)
    if len(state.log.outcome):
        decision_log.enter(state.log, totals.period, plan, request, wanted)
    count = accounts.counts[k] = accounts.counts[k] + 1
    totals.period += 1
    if accounts.timed:
        totals.unrewarded += not (wanted or request.reward > 0.0)
        booking.rebudget_capacities(accounts, request.estimate)
    record(state.curves, accounts, plan, request.priced, state.unsettled.billed)
    if totals.period < totals.horizon:
        learn(own, moment(state, planned), request, wanted)
    if totals.period >= plan.control[0].until or count >= plan.until_counts[k]:
        plan.control[0].over = True
    return (
        sampling.is_full(state.samples, count)
        or (accounts.timed and holdings.is_full(state.holdings))
        or (booking.is_late(accounts) and settling.is_full(state.unsettled))
    )
