"""When to plan again."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from policies.base import Plan, RunView, Until
from policies.helpers.arrays import Integers

Resolve = Literal["doubling"] | Annotated[int, Field(ge=1)]


def next_solve(run: RunView, resolve: Resolve) -> Until:
    """When some count reaches its next power of two, or after `resolve` periods."""
    if resolve == "doubling":
        return Until(counts=[1 << count.bit_length() for count in run.counts.tolist()])
    return Until(run.period + resolve)


def grown_by_a_tenth(run: RunView, known: Integers | None = None) -> list[int]:
    """The counts after 10% more samples. `known` says how many there are, if not all count."""
    counts = run.counts.tolist()
    pairs = zip(counts, counts if known is None else known.tolist(), strict=True)
    return [count + max(1, size // 10) for count, size in pairs]


def round_robin(run: RunView, observe_only: bool) -> Plan:
    """One period of the configuration whose turn it is: the least tried."""
    mixture = np.zeros(run.configurations)
    mixture[(run.counts + run.pending).argmin()] = 1.0
    return Plan(mixture, until=Until(run.period + 1), observe_only=observe_only)


def tried_all(run: RunView, times: int = 1) -> bool:
    """Whether the warm-up is over. Live, requests may be decided in any order, or withdrawn."""
    return min(run.counts.tolist()) >= times
