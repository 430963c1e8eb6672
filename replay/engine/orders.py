"""The plan in force, as the compiled loop follows it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.base import Plan
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled

NEVER = 2**62
NOT_CHOSEN = -1
# Whom to admit.
AS_THE_RULE_SAYS, ALL_THAT_FIT, ONLY_OBSERVE, NOT_THIS_ONE = range(4)

_TERMS = np.dtype(
    [
        ("until", np.int64),  # the period at which the plan is over
        ("admit", np.int64),
        ("chosen", np.int64),  # the next request's configuration, if it was settled outside
        ("evenly", np.bool_),
        ("over", np.bool_),  # whether the policy must be asked before the next period
    ],
    align=True,
)


class Orders(NamedTuple):
    choice_key: int  # streams of random numbers: for drawing configurations,
    tie_key: int  # for breaking ties,
    keep_key: int  # and for the reservoir of samples
    max_samples: int
    terms: NDArray[Any]  # one record
    mixture: Floats  # (K,)
    price: Floats  # (d,)
    until_counts: Integers  # (K,)


def new_orders(configurations: int, resources: int, seed: int, max_samples: int) -> Orders:
    terms = np.zeros(1, _TERMS)
    terms[0]["until"] = NEVER
    terms[0]["chosen"] = NOT_CHOSEN
    return Orders(
        choice_key=keyed.key(seed, "choice"),
        tie_key=keyed.key(seed, "tie"),
        keep_key=keyed.key(seed, "keep"),
        max_samples=max_samples,
        terms=terms,
        mixture=np.array([1 / configurations] * configurations),
        price=np.zeros(resources),
        until_counts=np.array([NEVER] * configurations),
    )


def adopt(orders: Orders, plan: object) -> None:
    if not isinstance(plan, Plan):
        raise TypeError(f"plan() returned {plan!r}. It must return a Plan.")
    mixture, price, (period, counts), observe_only, evenly = plan
    orders.mixture[...] = mixture
    orders.price[...] = 0.0 if price is None else price
    if counts is None:
        orders.until_counts.fill(NEVER)
    else:
        orders.until_counts[...] = counts
    admit = ALL_THAT_FIT if price is None else AS_THE_RULE_SAYS
    if observe_only:
        admit = ONLY_OBSERVE
    until = NEVER if period is None or period > NEVER else int(period)
    if not _begin(orders.terms, orders.mixture, orders.price, until, admit, bool(evenly)):
        raise ValueError(
            "A plan needs a mixture of weights >= 0 that sum to 1, and finite prices >= 0; "
            f"got {orders.mixture} and {orders.price}."
        )


@compiled
def _begin(
    terms: NDArray[Any], mixture: Floats, price: Floats, until: int, admit: int, evenly: bool
) -> bool:
    """Put a plan in force, if it is sound. One call here is quicker than four writes in Python."""
    total = 0.0
    sound = True
    for weight in mixture:
        total += weight
        sound &= weight >= 0.0
    for each in price:
        sound &= 0.0 <= each < np.inf
    sound &= abs(total - 1.0) <= 1e-6
    terms[0].until = until
    terms[0].admit = admit
    terms[0].evenly = evenly
    terms[0].over = not sound
    return sound


@compiled
def settle(terms: NDArray[Any], configuration: int, wanted: bool) -> None:
    """Put in force a plan for one request, on which a policy in Python has been asked."""
    terms[0].chosen = configuration
    terms[0].admit = ALL_THAT_FIT if wanted else NOT_THIS_ONE
    terms[0].until = 0
    terms[0].over = False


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
