"""A run's state, and those parts of a request's steps that are the same under every rule."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.accounts import Accounts
from policies.base import Moment, Outcome, Request, Stay
from policies.helpers import keyed, regression
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import apart, inlined
from policies.helpers.departures import Departures, any_ends_by, has_no_room, over_by
from policies.helpers.hints import frozen
from replay.common import limits
from replay.engine import booking, decision_log, holdings, sampling, settling
from replay.engine.active_plan import ActivePlan, draw
from replay.engine.curves import Curves, record
from replay.engine.queue import Queue
from replay.scenarios.arrivals import DURATION, ESTIMATE, Arrivals

NONE_CHOSEN = -1  # in place of a configuration, between two requests
DRAWN_AHEAD = 512  # periods; any number gives the same results

# A request under its chosen configuration, as the engine alone sees it. Its reward may be a quote.
_OFFER = np.dtype(
    [
        ("configuration", np.int64),
        *((name, np.float64) for name in ("reward", "estimate", "duration")),
    ],
    align=True,
)


class RequestBuffer(NamedTuple):
    """The request being decided."""

    offer: NDArray[Any]  # one record
    consumption: Floats
    priced: Floats
    tag: Integers  # (1,)
    # For the next periods. The last place of each is for a draw from a class's mixture.
    drawn: Integers  # the plan's configurations
    jitter: Floats  # the factors that break ties
    # With late outcomes.
    corrected: Floats  # (d,) `priced`, by the plan's correction
    truth: Floats  # (1 + d,) the reward and use, in a replay; live, NaN


def new_buffer(resources: int) -> RequestBuffer:
    offer = np.array([(NONE_CHOSEN, 0.0, 0.0, 0.0)], _OFFER)
    use, priced, corrected = np.zeros(resources), np.zeros(resources), np.zeros(resources)
    truth = np.array([np.nan] * (1 + resources))
    drawn, jitter = np.empty(DRAWN_AHEAD + 1, np.int64), np.empty(DRAWN_AHEAD + 1)
    return RequestBuffer(offer, use, priced, np.zeros(1, np.int64), drawn, jitter, corrected, truth)


class State(NamedTuple):
    """All that the compiled steps keep of a run."""

    accounts: Accounts
    holdings: Departures
    unsettled: settling.Unsettled
    plan: ActivePlan
    samples: sampling.SampleArrays
    curves: Curves
    log: decision_log.DecisionLog
    request: RequestBuffer
    queue: Queue  # None in a run without one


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
        totals.context,
    )


@inlined
def start_clock(state: State, now: float) -> None:
    totals = state.accounts.totals[0]
    if np.isnan(totals.first_time):
        totals.first_time = totals.time = now


@inlined
def any_has_ended(state: State, now: float) -> bool:
    return any_ends_by(state.holdings, over_by(now, state.accounts.totals[0].first_time))


@inlined
def end_first_stay(state: State, now: float) -> Stay:
    booking.move_clock(state.accounts, min(state.holdings.ends[0], now))
    return holdings.give_back_first(state.holdings, state.accounts)


@apart
def draw_ahead(state: State, start: int, count: int) -> None:
    """Fill the buffer's `drawn` and `jitter`. One vectorised loop draws many fastest."""
    plan, drawn, jitter = state.plan, state.request.drawn[:count], state.request.jitter[:count]
    draw(plan.mixture, plan.choice_key, plan.control[0].evenly, start, drawn, jitter)
    for i in range(count):
        jitter[i] = keyed.tie_breaker(plan.tie_key, start + i)


@apart
def planned_for_class(state: State, drawn: int, is_counted: bool) -> int:
    """The current request's configuration, if its class has a mixture. Otherwise it is `drawn`."""
    accounts, plan = state.accounts, state.plan
    if not plan.control[0].by_class:
        return drawn
    c, evenly = accounts.totals[0].context, plan.control[0].evenly
    position = accounts.class_counts[c] - is_counted
    choice, point = state.request.drawn[DRAWN_AHEAD:], state.request.jitter[DRAWN_AHEAD:]
    draw(plan.mixtures[c], plan.class_keys[c], evenly, position, choice, point)
    return choice[0]


@inlined
def load(state: State, arrivals: Arrivals, row: Any, configuration: int) -> None:
    """Offer a replay's request. With late outcomes that is its quotes, beside the truth."""
    buffer, offer, table = state.request, state.request.offer[0], arrivals.table
    k = np.uint64(configuration)
    offer.configuration, offer.reward = configuration, arrivals.rewards[row, k]
    margin = offer.reward
    for j in range(len(buffer.consumption)):
        buffer.consumption[j] = amount = table[row, np.uint64(arrivals.columns[k, j])]
        margin -= state.curves.best_price[j] * amount
    if not state.accounts.timed:
        state.curves.surplus[0] += max(margin, 0.0)
    if booking.is_late(state.accounts):
        buffer.truth[0], offer.reward = offer.reward, table[row, arrivals.quotes[k, 0]]
        for j in range(len(buffer.consumption)):
            buffer.truth[j + 1] = buffer.consumption[j]
            buffer.consumption[j] = table[row, arrivals.quotes[k, j + 1]]
    if state.accounts.timed:
        offer.estimate = table[row, arrivals.timing[k, ESTIMATE]]
        offer.duration = table[row, arrivals.timing[k, DURATION]]


@inlined
def priced(state: State, jitter: float) -> Request:
    """The offer, as a rule sees it."""
    accounts, buffer, offer = state.accounts, state.request, state.request.offer[0]
    k, reward = offer.configuration, offer.reward * jitter
    estimate = min(offer.estimate, limits.MAGNITUDE)
    cost = 0.0
    fits = True
    for j in range(len(buffer.consumption)):
        amount = buffer.consumption[j]
        buffer.priced[j] = each = amount * estimate if booking.is_held(accounts, j) else amount
        cost += state.plan.price[j] * each
        fits &= booking.has_room(accounts, j, amount)
    if accounts.timed:
        buffer.tag[0] = 0
    use = frozen(buffer.consumption)
    return Request(k, reward, use, estimate, frozen(buffer.priced), cost, fits, reward)


@inlined
def corrected(state: State, quoted: Request, jitter: float) -> Request:
    """The request as the plan expects it to turn out. A capacity's use is never late."""
    accounts, plan, amounts = state.accounts, state.plan, state.request.corrected
    if not plan.control[0].corrects:
        return quoted
    k = quoted.configuration
    lines = plan.correction[accounts.totals[0].context, k]
    cost = 0.0
    for j in range(len(amounts)):
        amounts[j] = quoted.priced[j]
        if not booking.is_held(accounts, j):
            amounts[j] = regression.corrected(lines[j + 1], amounts[j], True)
        cost += plan.price[j] * amounts[j]
    expected = regression.corrected(lines[0], state.request.offer[0].reward, False)
    reward, use, estimate = expected * jitter, quoted.consumption, quoted.estimate
    return Request(k, reward, use, estimate, frozen(amounts), cost, quoted.fits, quoted.reward)


@inlined
def book(state: State, request: Request, wanted: bool) -> bool:
    """Whether the request is admitted."""
    if request.fits:
        booking.spend(state.accounts, state.request.offer[0].reward, request.consumption, wanted)
    else:
        state.accounts.totals[0].blocked += wanted
    return wanted & request.fits


@inlined
def serve(state: State, c: int, k: int, reward: float, use: Floats, truth: Floats) -> None:
    """Count an admitted request in its cell, and await the truth if those are its quotes."""
    accounts, totals = state.accounts, state.accounts.totals[0]
    accounts.served[c, k] += 1
    if accounts.late:
        accounts.awaited[c, k, settling.REWARD] += 1
        accounts.awaited[c, k, settling.USE] += 1
        totals.reservations += 1
        if not np.isnan(truth[0]):
            outcome = Outcome(c, k, truth[0], truth[1:], reward, use, totals.period)
            settling.bill(state.unsettled, accounts, outcome)


@inlined
def stay_of(state: State, request: Request) -> Stay:
    buffer, context = state.request, state.accounts.totals[0].context
    k, reward = request.configuration, buffer.offer[0].reward
    return Stay(k, reward, buffer.consumption, request.estimate, 0.0, buffer.tag[0], context, 0)


@inlined
def end_period(state: State, request: Request, quoted: Request, wanted: bool) -> None:
    """Keep the request as a sample, count it and record it."""
    accounts, totals, plan = state.accounts, state.accounts.totals[0], state.plan
    k = np.uint64(request.configuration)
    if state.samples.limit:
        sampling.keep(state.samples, accounts, quoted)
    if len(state.log.outcome):
        decision_log.enter(state.log, totals.period, plan, request, wanted)
    count = accounts.counts[k] = accounts.counts[k] + 1
    totals.period += 1
    if accounts.timed:
        totals.unrewarded += not (wanted or request.reward > 0.0)
        booking.rebudget_capacities(accounts, request.estimate)
    record(state.curves, accounts, plan, request.priced, state.unsettled.billed)
    if totals.period >= plan.control[0].until or count >= plan.until_counts[k]:
        plan.control[0].over = True
    state.request.offer[0].configuration = NONE_CHOSEN


@inlined
def is_full(state: State, configuration: int) -> bool:
    """Whether an array must grow, after a request under that configuration."""
    accounts = state.accounts
    return (
        sampling.is_full(state.samples, accounts.counts[np.uint64(configuration)])
        or (accounts.timed and has_no_room(state.holdings))
        or (booking.is_late(accounts) and has_no_room(state.unsettled.queue))
    )
