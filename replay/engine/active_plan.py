"""The plan in force, as the compiled loop follows it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Plan
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled

NEVER = 2**62

# Which requests to admit. The last is for a request that a policy in Python has refused.
BY_THE_RULE, ALL_THAT_FIT, ONLY_OBSERVE, NONE = range(4)

_CONTROL = np.dtype(
    [
        ("until", np.int64),  # the period at which the plan is over
        ("admit", np.int64),
        ("made_at", np.int64),  # live, how many requests were opened when `Run.open` last planned
        ("evenly", np.bool_),
        ("over", np.bool_),  # whether the policy must plan again before the next request
    ],
    align=True,
)


class ActivePlan(NamedTuple):
    choice_key: int  # the stream of random numbers for drawing configurations
    tie_key: int  # the stream for breaking ties
    control: NDArray[Any]  # one record
    mixture: Floats  # (K,)
    price: Floats  # (d,)
    until_counts: Integers  # (K,)


def new_plan(configurations: int, resources: int, seed: int) -> ActivePlan:
    control = np.zeros(1, _CONTROL)
    control["until"] = NEVER
    return ActivePlan(
        choice_key=keyed.key(seed, "choice"),
        tie_key=keyed.key(seed, "tie"),
        control=control,
        mixture=np.array([1 / configurations] * configurations),
        price=np.zeros(resources),
        until_counts=np.array([NEVER] * configurations),
    )


def adopt(active: ActivePlan, plan: object) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan() returned {plan!r}. It must return a Plan.")
    mixture, price, (period, counts), observe_only, evenly = plan
    active.mixture[...] = mixture
    active.price[...] = 0.0 if price is None else price
    if counts is None:
        active.until_counts.fill(NEVER)
    else:
        active.until_counts[...] = counts
    admit = ALL_THAT_FIT if price is None else BY_THE_RULE
    if observe_only:
        admit = ONLY_OBSERVE
    until = NEVER if period is None or period > NEVER else int(period)
    if not _begin(active.control, active.mixture, active.price, until, admit, bool(evenly)):
        raise ValueError(
            "A plan needs a mixture of weights >= 0 that sum to 1, and finite prices >= 0; "
            f"got {active.mixture} and {active.price}."
        )


@compiled
def _begin(
    control: NDArray[Any], mixture: Floats, price: Floats, until: int, admit: int, evenly: bool
) -> bool:
    """Put a plan in force, if it is valid. One call here is quicker than four writes in Python."""
    total = 0.0
    valid = True
    for weight in mixture:
        total += weight
        valid &= weight >= 0.0
    for each in price:
        valid &= 0.0 <= each < np.inf
    valid &= abs(total - 1.0) <= 1e-6
    control[0].until = until
    control[0].admit = admit
    control[0].evenly = evenly
    control[0].over = not valid
    return valid


@compiled
def draw(mixture: Floats, stream: int, evenly: bool, start: int, choices: Integers) -> None:
    """Fill `choices` for the periods from `start` on. A weight of 0 is never drawn."""
    points = np.empty(len(choices))
    for i in range(len(choices)):
        points[i] = keyed.even(stream, start + i) if evenly else keyed.uniform(stream, start + i)
        choices[i] = 0
    last = len(mixture) - 1
    below = 0.0
    while last > 0 and mixture[last] == 0.0:
        last -= 1
    for k in range(last):
        below += mixture[k]
        for i in range(len(choices)):
            choices[i] += below <= points[i]
