"""The compiled loop that plays a plan. It alone admits requests and keeps the accounts."""

import numpy as np

from policies import dual_descent
from policies.arrays import Floats, Integers
from policies.compiled import compiled
from policies.keyed import tie_breaker, uniform

# The entries of `clock`: a run's whole numbers.
PERIOD, HORIZON, ACCEPTED, UNTIL, RULE, MAX_SAMPLES, POINT, CHOICE_KEY, TIE_KEY, KEEP_KEY = range(
    10
)
# The rows of `tallies`, each (K,).
COUNTS, UNTIL_COUNTS = range(2)
# The rows of `accounts`, each (d,). The reward so far is the first entry of its row.
BUDGET, USED, REWARD, REQUEST = range(4)
# Rules of admission.
BY_PRICE, ALL_THAT_FIT, NONE, DESCENT = range(4)
# Why the loop stopped.
OUT_OF_ARRIVALS, PLAN_OVER, SAMPLES_FULL = range(3)


@compiled
def is_playable(mixture: Floats, price: Floats) -> bool:
    total, sound = 0.0, True
    for weight in mixture:
        total += weight
        sound &= weight >= 0.0
    for each in price:
        sound &= each >= 0.0 and each < np.inf
    return sound and abs(total - 1.0) <= 1e-6


@compiled
def draw(mixture: Floats, stream: int, period: int) -> int:
    """The configuration for this period. One with weight 0 is never drawn."""
    point, below, choice, last = uniform(stream, period), 0.0, 0, 0
    for k in range(len(mixture)):
        below += mixture[k]
        choice += below <= point
        last = k if mixture[k] > 0.0 else last
    return min(choice, last)


@compiled
def point_period(point: int, points: int, horizon: int) -> int:
    """The period after which a curve's point is recorded. They are even, and end at the horizon."""
    return ((point + 1) * horizon + points - 1) // points


@compiled
def play(
    start: int,
    rewards: Floats,
    table: Floats,
    columns: Integers,
    clock: Integers,
    tallies: Integers,
    accounts: Floats,
    mixture: Floats,
    price: Floats,
    descent: Floats,
    values: Floats,
    sizes: Integers,
    curve: Floats,
) -> tuple[int, int]:
    """Play arrivals until the plan's event or their end. Returns the period, and why it stopped.

    The first four arguments are `Arrivals`; `values` and `sizes` are the run's `Samples`. A row of
    `curve` takes the reward, then (d) used, (d) price, (K) mixture and (K) counts.
    """
    period, horizon, rule, limit = clock[PERIOD], clock[HORIZON], clock[RULE], clock[MAX_SAMPLES]
    choice_key, tie_key, keep_key = clock[CHOICE_KEY], clock[TIE_KEY], clock[KEEP_KEY]
    accepted, earned, until = clock[ACCEPTED], accounts[REWARD, 0], clock[UNTIL]
    configurations, resources = columns.shape
    stop, use, reason = min(start + len(rewards), horizon), accounts[REQUEST], OUT_OF_ARRIVALS
    next_point = point_period(clock[POINT], len(curve), horizon)
    while period < stop and reason == OUT_OF_ARRIVALS:
        if rule == DESCENT:
            k = dual_descent.select(descent, tallies[COUNTS], price, period)
        else:
            k = draw(mixture, choice_key, period)
        slot = seen = tallies[COUNTS, k]
        if seen >= limit:  # a uniform reservoir
            slot = int(uniform(keep_key, period) * (seen + 1)) if limit else 0
        elif seen == values.shape[3]:
            reason = SAMPLES_FULL
            break

        reward, cost, fits = rewards[period - start, k], 0.0, True
        shown = reward * tie_breaker(tie_key, period)
        for j in range(resources):
            amount = use[j] = table[period - start, columns[k, j]]
            cost += price[j] * amount
            fits &= accounts[USED, j] + amount <= accounts[BUDGET, j]
        wanted = (rule == ALL_THAT_FIT) | ((rule != NONE) & (shown > cost))
        taken = wanted & fits  # as a factor: a branch here can't be predicted
        for j in range(resources):
            accounts[USED, j] += use[j] * taken
        earned += reward * taken
        accepted += taken

        if slot < limit:
            values[k, 0, 0, slot] = shown
            for j in range(resources):
                values[k, 0, j + 1, slot] = use[j]
            sizes[k] = min(seen + 1, limit)
        tallies[COUNTS, k] = seen + 1
        period += 1
        if period == next_point:
            point = clock[POINT]
            curve[point, 0] = earned
            for j in range(resources):
                curve[point, 1 + j] = accounts[USED, j]
                curve[point, 1 + resources + j] = price[j]
            for c in range(configurations):
                curve[point, 1 + 2 * resources + c] = mixture[c]
                curve[point, 1 + 2 * resources + configurations + c] = tallies[COUNTS, c]
            clock[POINT] = point + 1
            next_point = point_period(point + 1, len(curve), horizon)
        if rule == DESCENT and period < horizon:
            budget = accounts[BUDGET]
            dual_descent.learn(descent, price, budget, horizon, period, k, shown, use, wanted)
        if period >= until or seen + 1 >= tallies[UNTIL_COUNTS, k]:
            reason = PLAN_OVER
    clock[PERIOD], clock[ACCEPTED], accounts[REWARD, 0] = period, accepted, earned
    return period, reason
