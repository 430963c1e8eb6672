"""What the solver is asked, and what it answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.compiled import compiled
from policies.samples import Samples

CERTIFIED = 1e-9  # an answer is accepted when its gap is at most this share of its value


class SaddleProblem(NamedTuple):
    """`budget` is (d,), for one period. `bonus` is (K,). A price `near` the answer saves time."""

    samples: Samples
    budget: Floats
    bonus: Floats | None = None
    near: Floats | None = None


@dataclass(frozen=True, slots=True, eq=False)
class Saddle:
    """A solution. The optimum, and what `mixture` earns, lie between value - gap and value."""

    mixture: Floats  # (K,) the dual weights of the configurations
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
    sound = True
    for each in budget:
        sound &= each >= 0.0 and each < np.inf
    for each in bonus:
        sound &= abs(each) < np.inf
    return sound
