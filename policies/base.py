"""What a policy is: the three ways to write one, what it may see, and what it may ask for."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from policies.helpers.arrays import Floats, Integers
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


class History(NamedTuple):
    """Requests from before the run, oldest first, as they would be under every configuration."""

    rewards: Floats  # (N, K)
    consumptions: Floats  # (N, K, d); like samples, times the estimate for what is given back


@dataclass(eq=False)
class RunView:
    """All that a policy knows of its run. The arrays are read-only and always current.

    A resource that is given back is budgeted in resource-time: its `budget` is what the horizon
    would offer at the rate of arrivals so far, and samples hold consumption times the estimate.
    """

    seed: int
    horizon: int
    names: tuple[str, ...]  # of the configurations; live, their numbers
    budget: Floats  # (d,) for the whole run
    bounds: Bounds
    samples: Samples  # every request seen, or a uniform reservoir past `max_samples`
    counts: Integers  # (K,) how often each configuration was chosen
    pending: Integers  # (K,) requests that a live Controller has opened and not yet decided
    used: Floats  # (d,)
    capacity: Floats  # (d,) infinite for a resource under a budget
    in_use: Floats  # (d,) 0 for a resource under a budget
    mixture: Floats  # (K,) of the latest plan
    price: Floats  # (d,) of the latest plan
    timed: bool  # whether any resource is given back
    outlook: int  # the horizon; with no budget to last, a guess that doubles as the run goes on
    optimum: Saddle | None = None  # the true solution, shown to clairvoyant policies alone
    schedule: NDArray[np.int16] | None = None  # the same under capacity: see `Oracle`
    period: int = 0  # how many periods are over
    solves: int = 0
    time: float = 0.0  # of the request at hand
    estimate: float = 0.0  # of its duration, during `Policy.admit`
    history: History | None = None
    seasons: int | None = None  # how many stretches the history has, if each is like the run

    @property
    def configurations(self) -> int:
        return len(self.counts)

    @property
    def resources(self) -> int:
        return len(self.budget)

    @property
    def remaining(self) -> Floats:
        """(d,) the budget that is left. Capacity that stood idle is not saved up."""
        left = self.budget - self.used
        if not self.timed:
            return left
        to_come = self.budget * (1 - self.period / self.horizon)
        return np.where(np.isfinite(self.capacity), to_come, left)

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


class Moment(NamedTuple):
    """What a compiled `Rule` knows of its run, with the meanings of `RunView`."""

    period: int
    horizon: int
    outlook: int
    time: float
    planned: int  # the configuration drawn from the mixture, which is even unless a plan sets it
    budget: Floats
    used: Floats
    capacity: Floats
    in_use: Floats
    counts: Integers
    pending: Integers
    price: Floats  # the rule's to set: it is logged, and makes the next request's `cost`
    tag: Integers  # (1,) what `admit` puts here comes back with the request's `Stay`


class Request(NamedTuple):
    """A request, as a compiled `Rule` sees it."""

    configuration: int
    reward: float
    consumption: Floats  # (d,)
    estimate: float  # of its duration; 0 where nothing is given back
    priced: Floats  # (d,) its consumption, times the estimate for what is given back
    cost: float  # price . priced
    fits: bool


class Stay(NamedTuple):
    """A request that was admitted, and has ended."""

    configuration: int
    reward: float
    consumption: Floats  # (d,)
    estimate: float
    duration: float
    tag: int = 0


class Rule(BasePolicy):
    """A policy that acts on every request, at compiled speed.

    Numba compiles the four static methods into the engine's loop. They share `state`, which `start`
    sets: a NamedTuple of numbers that stay as they are and arrays that they change in place.
    The methods here are those by which the engine follows a plan.
    """

    max_samples = 0
    state: Any = None

    @staticmethod
    def select(state: Any, run: Moment) -> int:
        """The configuration for the next request."""
        return run.planned

    @staticmethod
    def admit(state: Any, run: Moment, request: Request) -> bool:
        """Whether the request is wanted. The engine rejects it all the same if it doesn't fit."""
        return request.reward > request.cost

    @staticmethod
    def learn(state: Any, run: Moment, request: Request, wanted: bool) -> None:
        """Called after each period but the last, when the accounts have the request."""

    @staticmethod
    def ended(state: Any, run: Moment, stay: Stay) -> None:
        """Called when a request gives its capacity back."""


class Planner(BasePolicy, ABC):
    """A policy that makes a plan now and then, which the engine plays at compiled speed."""

    @abstractmethod
    def plan(self, run: RunView) -> Plan | Planning:
        """Return the next plan. Yield a `SaddleProblem` first to get its solution."""

    def admission_rule(self, run: RunView) -> Rule:
        """What carries the plans out. Called once, after `start`."""
        return Rule()


class Policy(BasePolicy, ABC):
    """A policy that is asked about every request. Its `price` (d,), if it keeps one, is logged."""

    price: ArrayLike | None = None

    @abstractmethod
    def select(self, run: RunView) -> int:
        """The configuration for the next request."""

    @abstractmethod
    def admit(self, run: RunView, k: int, reward: float, consumption: Floats) -> bool:
        """Whether to admit the request. The engine rejects it all the same if it doesn't fit."""
