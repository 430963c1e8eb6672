"""The plan in force, as the compiled loop follows it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from policies.accounts import Accounts
from policies.base import Plan
from policies.helpers import keyed
from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import short_loops

NEVER = 2**62

# Which requests to admit. A policy in Python is asked, and its answer is ALL_THAT_FIT or NONE.
BY_THE_RULE, ALL_THAT_FIT, ONLY_OBSERVE, NONE, ASK = range(5)

_CONTROL = np.dtype(
    [
        ("until", np.int64),  # the period at which the plan is over
        ("admit", np.int64),
        ("made_at", np.int64),  # live, how many requests were opened when `Run.open` last planned
        ("horizon", np.int64),  # live, what a horizon that is estimated was then
        ("evenly", np.bool_),
        ("by_class", np.bool_),  # whether each class has a mixture of its own
        ("corrects", np.bool_),  # whether the plan has a correction
        ("has_fallback", np.bool_),
        ("over", np.bool_),  # whether the policy must plan again before the next request
    ],
    align=True,
)


class ActivePlan(NamedTuple):
    choice_key: int  # the stream of random numbers for drawing configurations
    tie_key: int  # the stream for breaking ties
    control: NDArray[Any]  # one record
    mixture: Floats  # (K,) over all classes
    price: Floats  # (d,)
    until_counts: Integers  # (K,)
    class_keys: Integers  # (C,) each class's stream for drawing, which goes by its name
    mixtures: Floats  # (C, K)
    correction: Floats  # (C, K, 1 + d, 2)
    fallback: Floats  # (C, K)


def new_plan(accounts: Accounts, seed: int, contexts: Sequence[str | None]) -> ActivePlan:
    configurations, resources = len(accounts.counts), len(accounts.budget)
    control = np.zeros(1, _CONTROL)
    control["until"] = NEVER
    names = contexts or [None] * accounts.by_cell
    return ActivePlan(
        choice_key=keyed.key(seed, "choice"),
        tie_key=keyed.key(seed, "tie"),
        control=control,
        mixture=np.array([1 / configurations] * configurations),
        price=np.zeros(resources),
        until_counts=np.array([NEVER] * configurations),
        class_keys=np.array([keyed.key(seed, f"choice {name!r}") for name in names], np.int64),
        mixtures=np.zeros(accounts.served.shape),
        correction=np.zeros((*accounts.fits.shape[:3], 2)),
        fallback=np.zeros(accounts.barred.shape),
    )


def adopt(active: ActivePlan, plan: object, accounts: Accounts) -> bool:
    """Put a plan in force. Returns whether its `Until` is past already."""
    if not isinstance(plan, Plan):
        raise TypeError(f"plan() returned {plan!r}. It must return a Plan.")
    mixture, price, (period, counts), observe_only, evenly, correction, fallback = plan
    if fallback is not None:
        active.fallback[...] = fallback
    if accounts.by_cell:
        mixture = _adopt_cells(active, np.asarray(mixture, np.float64), correction, accounts)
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
    terms = until, admit, bool(evenly), fallback is not None
    if not _begin(active.control, active.mixture, active.price, terms):
        raise ValueError(
            "A plan needs a mixture of weights >= 0 that sum to 1, and finite prices >= 0; "
            f"got {active.mixture} and {active.price}."
        )
    return _is_past(accounts.totals, accounts.counts, until, active.until_counts, active.mixture)


@compiled
def _is_past(totals: Any, counts: Integers, until: int, ends: Integers, mixture: Floats) -> bool:
    """Whether the next request ends the plan, whichever configuration it draws."""
    short_loops()
    all_reached = True
    for k in range(len(counts)):
        all_reached &= mixture[k] == 0.0 or counts[k] >= ends[k]
    return all_reached or until <= totals[0].period


def _adopt_cells(
    active: ActivePlan, mixture: Floats, correction: Any, accounts: Accounts
) -> Floats:
    """Take the parts of a plan that are by class, and return its mixture over all classes."""
    control = active.control[0]
    control["corrects"] = accounts.late and correction is not None
    if control["corrects"]:
        lines = np.asarray(correction, np.float64)
        if lines.shape != active.correction.shape or not np.isfinite(lines).all():
            raise ValueError(
                f"A plan's correction needs finite numbers of shape {active.correction.shape}; "
                f"got shape {lines.shape}."
            )
        active.correction[...] = lines
    control["by_class"] = mixture.ndim == 2
    if mixture.ndim != 2:
        return mixture
    shaped = mixture.shape == active.mixtures.shape
    if not (shaped and mixture.min() >= 0 and np.abs(mixture.sum(axis=1) - 1).max() <= 1e-6):
        raise ValueError(
            f"A mixture for each class needs shape {active.mixtures.shape}, and in each row "
            f"weights >= 0 that sum to 1; got {mixture}."
        )
    active.mixtures[...] = mixture
    counts = accounts.class_counts
    return np.average(mixture, axis=0, weights=counts if counts.any() else None)


@compiled
def _begin(
    control: NDArray[Any], mixture: Floats, price: Floats, terms: tuple[int, int, bool, bool]
) -> bool:
    """Put a plan in force, if it is valid. One call here is quicker than four writes in Python."""
    short_loops()
    total = 0.0
    valid = True
    for weight in mixture:
        total += weight
        valid &= weight >= 0.0
    for each in price:
        valid &= 0.0 <= each < np.inf
    valid &= abs(total - 1.0) <= 1e-6
    control[0].until, control[0].admit, control[0].evenly, control[0].has_fallback = terms
    control[0].over = not valid
    return valid


@inlined
def draw(
    mixture: Floats, stream: int, evenly: bool, start: int, choices: Integers, points: Floats
) -> None:
    """Fill `choices` from position `start` on, `points` being scratch. No weight of 0 is drawn."""
    count = len(choices)
    for i in range(count):
        points[i] = keyed.even(stream, start + i) if evenly else keyed.uniform(stream, start + i)
        choices[i] = 0
    last = len(mixture) - 1
    while last > 0 and mixture[last] == 0.0:
        last -= 1
    below = 0.0
    for k in range(last):
        below += mixture[k]
        for i in range(count):
            choices[i] += below <= points[i]
