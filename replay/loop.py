"""The compiled loop that plays a plan. It alone admits requests and keeps the accounts."""

import numpy as np
from numpy.typing import NDArray

from policies import dual_descent
from policies.arrays import Floats, Integers
from policies.compiled import compiled
from policies.keyed import even, tie_breakers, uniform

# The entries of `clock`: a run's whole numbers.
PERIOD, HORIZON, ACCEPTED, UNTIL, RULE, EVENLY, MAX_SAMPLES, POINT = range(8)
CHOICE_KEY, TIE_KEY, KEEP_KEY = range(8, 11)
# The rows of `tallies`, each (K,).
COUNTS, UNTIL_COUNTS = range(2)
# The rows of `accounts`, each (d,). The reward so far is the first entry of its row.
BUDGET, USED, REWARD, REQUEST = range(4)
# Rules of admission.
BY_PRICE, ALL_THAT_FIT, NONE, DESCENT = range(4)
# Why the loop stopped.
OUT_OF_ARRIVALS, PLAN_OVER, SAMPLES_FULL = range(3)

_DRAWN_AHEAD = 512  # periods whose random numbers are drawn in one vectorised loop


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
def draw(mixture: Floats, clock: Integers, start: int, count: int) -> Integers:
    """The configurations of `count` periods from `start` on. One of weight 0 is never drawn."""
    points, choices = np.empty(count), np.zeros(count, np.int64)
    stream, evenly = clock[CHOICE_KEY], clock[EVENLY]
    for i in range(count):
        points[i] = even(stream, start + i) if evenly else uniform(stream, start + i)
    last, below = len(mixture) - 1, 0.0
    while last > 0 and mixture[last] == 0.0:
        last -= 1
    for k in range(last):
        below += mixture[k]
        for i in range(count):
            choices[i] += below <= points[i]
    return choices


@compiled
def point_period(point: int, points: int, horizon: int) -> int:
    """The period after which a curve's point is recorded. They are even, and end at the horizon."""
    return ((point + 1) * horizon + points - 1) // points


@compiled
def _record(
    point: Floats, earned: float, used: Floats, price: Floats, mixture: Floats, counts: Integers
) -> None:
    point[0] = earned
    for j in range(len(price)):
        point[1 + j], point[1 + len(price) + j] = used[j], price[j]
    for k in range(len(mixture)):
        point[k - 2 * len(mixture)], point[k - len(mixture)] = mixture[k], counts[k]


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
    rewritten: NDArray[np.bool_],
    curve: Floats,
) -> tuple[int, int]:
    """Play arrivals until the plan's event or their end. Returns the period, and why it stopped.

    The first four arguments are `Arrivals`; `values`, `sizes` and `rewritten` are `Samples`. A row
    of `curve` takes the reward, then (d) used, (d) price, (K) mixture and (K) counts.
    """
    period, horizon, rule, limit = clock[PERIOD], clock[HORIZON], clock[RULE], clock[MAX_SAMPLES]
    tie_key, keep_key = clock[TIE_KEY], clock[KEEP_KEY]
    accepted, earned, until = clock[ACCEPTED], accounts[REWARD, 0], clock[UNTIL]
    counts, until_counts = tallies[COUNTS], tallies[UNTIL_COUNTS]
    budget, used, use = accounts[BUDGET], accounts[USED], accounts[REQUEST]
    stop, reason = min(start + len(rewards), horizon), OUT_OF_ARRIVALS
    next_point = point_period(clock[POINT], len(curve), horizon)
    while period < stop and reason == OUT_OF_ARRIVALS:
        count = max(1, min(stop - period, until - period, _DRAWN_AHEAD))
        choices = draw(mixture, clock, period, count)
        jitter = tie_breakers(tie_key, period, count)
        for i in range(count):
            # Unsigned, so that Numba doesn't check each index for counting from the end.
            row = np.uint64(period - start)
            if rule == DESCENT:
                k = np.uint64(dual_descent.select(descent, counts, price, period))
            else:
                k = np.uint64(choices[i])
            slot = seen = counts[k]
            if limit and seen >= values.shape[3] and not rewritten.size:
                reason = SAMPLES_FULL
                break
            if seen >= limit > 0:  # a uniform reservoir
                slot = int(uniform(keep_key, period) * (seen + 1))
                if slot < limit:
                    rewritten[k, slot] = True

            reward, cost, fits = rewards[row, k], 0.0, True
            shown = reward * jitter[i]
            for j in range(len(price)):
                amount = use[j] = table[row, np.uint64(columns[k, j])]
                cost += price[j] * amount
                fits &= used[j] + amount <= budget[j]
            wanted = (rule == ALL_THAT_FIT) | ((rule != NONE) & (shown > cost))
            if fits:  # `wanted` is a factor, because a branch on it can't be predicted
                for j in range(len(price)):
                    used[j] += use[j] * wanted
                earned += reward * wanted
                accepted += wanted

            if slot < limit:
                values[k, 0, 0, slot] = shown
                for j in range(len(price)):
                    values[k, 0, j + 1, slot] = use[j]
                sizes[k] = min(seen + 1, limit)
            counts[k] = seen + 1
            period += 1
            if period == next_point:
                _record(curve[clock[POINT]], earned, used, price, mixture, counts)
                clock[POINT] += 1
                next_point = point_period(clock[POINT], len(curve), horizon)
            if rule == DESCENT and period < horizon:
                dual_descent.learn(
                    descent, price, budget, horizon, period, int(k), shown, use, wanted
                )
            if period >= until or seen + 1 >= until_counts[k]:
                reason = PLAN_OVER
                break
    clock[PERIOD], clock[ACCEPTED], accounts[REWARD, 0] = period, accepted, earned
    return period, reason
