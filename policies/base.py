"""What a policy is: the two ways to write one, what it may see, and what it may ask for."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from policies.arrays import Floats, Integers
from policies.saddle.problem import Saddle, SaddleProblem
from policies.samples import Samples


class Until(NamedTuple):
    """Plan again once `period` periods are over, or any configuration has reached its `counts`."""

    period: int | None = None
    counts: ArrayLike | None = None


class Plan(NamedTuple):
    """Draw configurations from `mixture` (K,), and admit what fits and beats `price` (d,).

    Without a price, whatever fits is admitted. With `observe_only`, nothing is. Draws are
    independent, or with `evenly` spread out so that every stretch of periods follows the mixture.
    """

    mixture: ArrayLike
    price: ArrayLike | None = None
    until: Until = Until()
    observe_only: bool = False
    evenly: bool = False


# `plan` yields the problems that it wants solved, is sent their solutions, and returns a plan.
Planning = Generator[SaddleProblem, Saddle, Plan]


class Bounds(NamedTuple):
    """The largest reward and the largest use of any resource. The defaults are the paper's."""

    r_max: float = 10.0
    a_max: float = 2.0


@dataclass(eq=False)
class RunView:
    """All that a policy knows of its run. The arrays are read-only and always current."""

    seed: int
    horizon: int
    budget: Floats  # (d,) for the whole run
    bounds: Bounds
    samples: Samples  # every request seen, or a uniform reservoir past `max_samples`
    counts: Integers  # (K,) how often each configuration was chosen
    used: Floats  # (d,)
    mixture: Floats  # (K,) of the latest plan
    price: Floats  # (d,) of the latest plan
    optimum: Saddle | None = None  # the true solution, shown to clairvoyant policies alone
    period: int = 0  # how many periods are over

    @property
    def configurations(self) -> int:
        return len(self.counts)

    @property
    def resources(self) -> int:
        return len(self.budget)

    @property
    def remaining(self) -> Floats:
        """(d,) the budget that is left."""
        return self.budget - self.used

    @cached_property
    def random(self) -> np.random.Generator:
        """A generator of this run's own, so that a policy that draws from it is reproducible."""
        return np.random.default_rng(self.seed)


class BasePolicy:
    """One instance plays one run. The constructor's keywords are the policy's parameters."""

    max_samples: int = 2**20  # kept for each configuration
    clairvoyant: ClassVar[bool] = False

    def start(self, run: RunView) -> None:
        """Called once, before the first period."""


class Planner(BasePolicy, ABC):
    """A policy that makes a plan now and then, which the engine plays at compiled speed."""

    @abstractmethod
    def plan(self, run: RunView) -> Plan | Planning:
        """Return the next plan. Yield a `SaddleProblem` first to get its solution."""


class Policy(BasePolicy, ABC):
    """A policy that is asked about every request. Its `price` (d,), if it keeps one, is logged."""

    price: ArrayLike | None = None

    @abstractmethod
    def select(self, run: RunView) -> int:
        """The configuration for the next request."""

    @abstractmethod
    def admit(self, run: RunView, k: int, reward: float, consumption: Floats) -> bool:
        """Whether to admit the request. The engine rejects it all the same if it doesn't fit."""
