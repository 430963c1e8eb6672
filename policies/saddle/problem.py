"""What the solver is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.compiled import compiled, inlined
from policies.helpers.hints import short_loops
from policies.samples import Samples

CERTIFIED = 1e-9  # an answer is accepted when its gap is at most this share of its value


class SaddleProblem(NamedTuple):
    """`budget` is (d,), for one period. `bonus` is (K,), or (C, K) if the samples have classes.

    A price `near` the answer saves time.
    """

    samples: Samples
    budget: Floats
    bonus: Floats | None = None
    near: Floats | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Saddle:
    """A solution. The optimum, and what `mixture` earns, lie between value - gap and value."""

    mixture: Floats  # the dual weights of the configurations: (K,), or (C, K) with classes
    price: Floats  # (d,)
    value: float  # the objective at `price`
    gap: float

    @property
    def certified(self) -> bool:
        return self.gap <= CERTIFIED * abs(self.value)


Problems = Sequence[SaddleProblem]
Answers = Sequence[Saddle | ArithmeticError]


@compiled
def is_solvable(budget: Floats, bonus: Floats) -> bool:
    short_loops()
    sound = True
    for each in budget:
        sound &= each >= 0.0 and each < np.inf
    for each in bonus:
        sound &= abs(each) < np.inf
    return sound


@inlined
def split_bonus(bonus: Floats, shares: Floats, lead: Floats) -> float:
    """Fill `lead` with each bonus less the largest of its class, and return the mean of those.

    Only differences within a class matter to the solution, and a large bonus would cost digits.
    """
    short_loops()
    configurations = len(bonus) // len(shares)
    mean = 0.0
    for c in range(len(shares)):
        first = c * configurations
        top = bonus[first]
        for cell in range(first, first + configurations):
            top = max(top, bonus[cell])
        for cell in range(first, first + configurations):
            lead[cell] = bonus[cell] - top
        mean += shares[c] * top
    return mean


def are_shares(shares: Floats) -> bool:
    return shares.ndim == 1 and bool((shares >= 0).all() and abs(shares.sum() - 1) <= 1e-6)
