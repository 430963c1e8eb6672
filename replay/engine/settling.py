"""Late outcomes: a quote is reserved at admission, and the truth replaces it when it is known.

Live, the caller brings each truth. A replay has it at once, and keeps it from the policy in the
kind of queue that departures wait in, with periods for times.
"""

from typing import NamedTuple

import numpy as np

from policies.accounts import Accounts
from policies.base import Outcome
from policies.helpers import regression
from policies.helpers.arrays import Floats, Integers
from policies.helpers.changes import CLASS, PERIOD, QUOTED, TRUE
from policies.helpers.compiled import inlined
from policies.helpers.departures import (
    TOLERANCE,
    Departures,
    any_ends_by,
    new_departures,
    pop,
    push,
)
from policies.helpers.hints import frozen
from replay.engine.active_plan import NEVER
from replay.engine.booking import is_held

REWARD, USE = range(2)  # the two parts of an outcome, in `Accounts.awaited`

_OUTCOME = np.dtype(
    [
        *((name, np.int64) for name in ("context", "configuration", "period")),
        *((name, np.float64) for name in ("reward", "quoted_reward")),
    ]
)


class Unsettled(NamedTuple):
    """What a replay knows, and its policy doesn't yet."""

    delay: int  # in requests
    billed: Floats  # (d,) the true use of all that were admitted, of each budget
    overspent_at: Integers  # (1,) the period in which a budget was overspent, from which none earn
    queue: Departures  # its amounts are the true use, and then the quoted
    is_told: bool  # whether the loop stops after each outcome, for a policy's `settled` in Python


def new_unsettled(resources: int, delay: int, room: int, is_told: bool) -> Unsettled:
    queue = new_departures(room, _OUTCOME, 2 * resources)
    return Unsettled(delay, np.zeros(resources), np.array([NEVER]), queue, is_told)


@inlined
def overspent(unsettled: Unsettled, accounts: Accounts, j: int) -> float:
    """Reservations and bills are summed in different orders, so rounding must not count."""
    excess = unsettled.billed[j] - accounts.budget[j]
    return excess if excess > TOLERANCE * accounts.budget[j] else 0.0


@inlined
def bill(unsettled: Unsettled, accounts: Accounts, outcome: Outcome) -> None:
    """Book a replayed request's truth, which earns only within the budgets, and queue it."""
    queue, resources, earns = unsettled.queue, len(unsettled.billed), True
    slot = push(queue, float(outcome.period + unsettled.delay), outcome.consumption)
    entry = queue.records[slot]
    entry["context"] = outcome.context
    entry["configuration"] = outcome.configuration
    entry["period"] = outcome.period
    entry["reward"] = outcome.reward
    entry["quoted_reward"] = outcome.quoted_reward
    for j in range(resources):
        queue.amounts[slot, resources + j] = outcome.quoted_consumption[j]
        if not is_held(accounts, j):
            unsettled.billed[j] += outcome.consumption[j]
            earns &= overspent(unsettled, accounts, j) == 0.0
    if earns:
        accounts.totals[0].reward += outcome.reward
    else:
        unsettled.overspent_at[0] = min(unsettled.overspent_at[0], outcome.period)


@inlined
def any_is_due(unsettled: Unsettled, accounts: Accounts) -> bool:
    """Call between two periods. After the last, all are due."""
    totals = accounts.totals[0]
    last = totals.period - 1.0 if totals.period < totals.horizon else np.inf
    return any_ends_by(unsettled.queue, last)


@inlined
def remove_first(unsettled: Unsettled) -> Outcome:
    pop(unsettled.queue)
    return last_removed(unsettled)


@inlined
def last_removed(unsettled: Unsettled) -> Outcome:
    queue, resources = unsettled.queue, len(unsettled.billed)
    slot = queue.slots[queue.size[0]]
    entry, uses = queue.records[slot], queue.amounts[slot]
    return Outcome(
        entry["context"],
        entry["configuration"],
        entry["reward"],
        frozen(uses[:resources]),
        entry["quoted_reward"],
        frozen(uses[resources:]),
        entry["period"],
    )


@inlined
def _learn(accounts: Accounts, outcome: Outcome, row: int, quote: float, truth: float) -> None:
    c, k = outcome.context, outcome.configuration
    regression.add(accounts.fits[c, k, row], quote, truth)
    entry = accounts.outcomes[k, row, accounts.outcome_counts[k, row] % accounts.outcomes.shape[2]]
    entry[CLASS], entry[PERIOD], entry[QUOTED], entry[TRUE] = c, outcome.period, quote, truth
    accounts.outcome_counts[k, row] += 1


@inlined
def is_unbilled(accounts: Accounts, outcome: Outcome) -> bool:
    """Whether it was quoted something and billed nothing. With no reward either, it failed."""
    quoted = billed = False
    for j in range(len(accounts.used)):
        if not is_held(accounts, j):
            quoted |= outcome.quoted_consumption[j] > 0.0
            billed |= outcome.consumption[j] > 0.0
    return quoted and not billed


@inlined
def learn_use(accounts: Accounts, outcome: Outcome) -> None:
    for j in range(len(accounts.used)):
        if not is_held(accounts, j):
            _learn(accounts, outcome, j + 1, outcome.quoted_consumption[j], outcome.consumption[j])


@inlined
def settle_reward(accounts: Accounts, outcome: Outcome) -> None:
    c, k = outcome.context, outcome.configuration
    accounts.awaited[c, k, REWARD] -= 1
    if not np.isnan(outcome.reward):
        _learn(accounts, outcome, 0, outcome.quoted_reward, outcome.reward)
        accounts.worst_losses[c, k] = min(accounts.worst_losses[c, k], outcome.reward)


@inlined
def settle_use(accounts: Accounts, outcome: Outcome) -> None:
    c, k, totals = outcome.context, outcome.configuration, accounts.totals[0]
    accounts.awaited[c, k, USE] -= 1
    totals.reservations -= 1
    for j in range(len(accounts.used)):
        if not is_held(accounts, j):
            quote, truth = outcome.quoted_consumption[j], outcome.consumption[j]
            accounts.settled[j] += truth
            accounts.used[j] = max(accounts.used[j] + (truth - quote), accounts.settled[j])
            if totals.reservations == 0:  # so that rounding errors don't add up
                accounts.used[j] = accounts.settled[j]
