"""What a policy is: the three ways to write one, what it may see, and what it may ask for."""

from abc import ABC, abstractmethod
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from policies.accounts import Accounts
from policies.helpers.arrays import Floats, Integers, read_only
from policies.saddle.problem import Saddle, SaddleProblem
from policies.samples import Samples

T = TypeVar("T")


class Until(NamedTuple):
    """Plan again once `period` periods are over, or any configuration has reached its `counts`."""

    period: int | None = None
    counts: ArrayLike | None = None


class Plan(NamedTuple):
    """Draw configurations from `mixture` (K,), and admit what fits and beats `price` (d,).

    Without a price, whatever fits is admitted. With `observe_only`, nothing is. Draws are
    independent, or with `evenly` spread out so that every stretch of periods follows the mixture.

    With classes, a `mixture` (C, K) has a row for each. With late outcomes, a `correction`
    (C, K, 1 + d, 2) has the intercept and slope of a line for the reward and for each use. Requests
    are then priced on the lines' values at their quotes, though it is the quote that must fit.

    Live, if the draw is not among a request's `allowed`, it gets the one with the highest
    `fallback`, (K,) or (C, K). Without that, it is drawn again among those.
    """

    mixture: ArrayLike
    price: ArrayLike | None = None
    until: Until = Until()
    observe_only: bool = False
    evenly: bool = False
    correction: ArrayLike | None = None
    fallback: ArrayLike | None = None


# `plan` yields the problems that it wants solved, is sent their solutions, and returns a plan.
Planning = Generator[SaddleProblem, Saddle, Plan]


class Bounds(NamedTuple):
    """The largest reward and the largest use of any resource. The defaults are the paper's."""

    r_max: float = 10.0
    a_max: float = 2.0


class History(NamedTuple):
    """Requests from before the run, oldest first, as they would be under each configuration.

    What is not known, as under a configuration that didn't serve the request, is NaN.
    """

    rewards: Floats  # (N, K)
    consumptions: Floats  # (N, K, d); like samples, times the estimate for what is given back


class QueueTerms(NamedTuple):
    """What a run with a queue knows of it. Times are in the trace's units."""

    short: float = 10.0  # in a bounded slowdown, no job counts as shorter
    depth: int = 10_000  # a pass looks at so many of the waiting jobs, the oldest
    groups: int = 1  # how many there are
    second: float | None = None  # how long one is, if the trace shows that


class Outcome(NamedTuple):
    """What an admitted request turned out to earn and use. A reward that will never come is NaN."""

    context: int
    configuration: int
    reward: float
    consumption: Floats  # (d,)
    quoted_reward: float
    quoted_consumption: Floats  # (d,)
    period: int  # in which it was admitted


class _Account(Generic[T]):
    """The field of the run's `Accounts` with the same name, read-only."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, run: "RunView", owner: type) -> T:
        value: Any = getattr(run._accounts, self.name)
        value = vars(run)[self.name] = read_only(value) if hasattr(value, "shape") else value
        return value


class _Total(_Account[T]):
    """The current value of the number in `Accounts.totals` with the same name."""

    def __get__(self, run: "RunView", owner: type) -> T:
        return run._totals[self.name].item()


@dataclass(eq=False)
class RunView:
    """All that a policy knows of its run. It is read-only and always current.

    `Accounts` explains the attributes that are read from it.
    """

    _accounts: Accounts = field(repr=False)
    seed: int
    names: tuple[str, ...]  # of the configurations; live, their numbers
    bounds: Bounds
    samples: Samples  # every request seen, or a uniform reservoir past `max_samples`
    mixture: Floats  # (K,) of the latest plan
    price: Floats  # (d,) of the latest plan
    optimum: Saddle | None = None  # the true solution, shown to clairvoyant policies alone
    schedule: NDArray[np.int16] | None = None  # the true solution under capacity: see `Oracle`
    history: History | None = None
    seasons: int | None = None  # how many stretches the history has, if each is like the run
    solves: int = 0
    estimate: float = 0.0  # of the current request's duration, during `Policy.admit`
    contexts: tuple[str | None, ...] = ()  # the names of the classes, if there are any
    history_contexts: Integers | None = None  # (N,) the classes of the history's requests
    correction: Floats | None = None  # the true one, like `optimum`: see `Plan`
    queue: QueueTerms | None = None

    period, horizon, outlook, time = _Total[int](), _Total[int](), _Total[int](), _Total[float]()
    held, timed, endless = _Account[NDArray[np.bool_]](), _Account[bool](), _Account[bool]()
    counts, pending = _Account[Integers](), _Account[Integers]()
    budget, used = _Account[Floats](), _Account[Floats]()
    capacity, in_use = _Account[Floats](), _Account[Floats]()
    context, late, class_counts = _Total[int](), _Account[bool](), _Account[Integers]()
    awaited, fits, settled = _Account[Integers](), _Account[Floats](), _Account[Floats]()
    worst_losses, setbacks = _Account[Floats](), _Total[int]()
    outcomes, outcome_counts = _Account[Floats](), _Account[Integers]()
    tried, failed, barred = _Account[Floats](), _Account[Floats](), _Account[Floats]()

    def __post_init__(self) -> None:
        # An array's only item is read twice as fast as a record's field.
        self._totals = {name: self._accounts.totals[name] for name in _TOTALS}

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle holds the values, so that it names none of the engine's classes."""
        own = {name: v for name, v in vars(self).items() if name not in ("_accounts", "_totals")}
        return own | {name: getattr(self, name) for name in _ACCOUNTS}

    def attach(self, fresh: "RunView") -> None:
        """For the engine: make an unpickled view follow the same run as `fresh`."""
        for name in _ACCOUNTS:
            vars(self).pop(name, None)
        vars(self.samples).update(vars(fresh.samples))
        vars(self).update(vars(fresh), samples=self.samples)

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
        if self.late:  # quotes that were too low may have overspent it
            left = np.maximum(left, 0.0)
        if not self.timed:
            return left
        to_come = self.budget * (1 - self.period / self.horizon)
        return np.where(self.held, to_come, left)

    @cached_property
    def random(self) -> np.random.Generator:
        """A generator of this run's own, so that a policy that draws from it is reproducible."""
        return np.random.default_rng(self.seed)


_ACCOUNTS = [name for name, each in vars(RunView).items() if isinstance(each, _Account)]
_TOTALS = [name for name, each in vars(RunView).items() if isinstance(each, _Total)]


class BasePolicy:
    """One instance plays one run. The constructor's keywords are the policy's parameters."""

    max_samples: int = 2**20  # kept for each configuration
    clairvoyant: ClassVar[bool] = False

    def start(self, run: RunView) -> None:
        """Called once, before the first period."""


class Moment(NamedTuple):
    """The run as a compiled `Rule` sees it: made for each call, from the `Accounts`."""

    period: int
    horizon: int
    outlook: int
    time: float
    planned: int  # the configuration drawn from the mixture, which is uniform unless a plan sets it
    budget: Floats
    used: Floats
    capacity: Floats
    in_use: Floats
    counts: Integers
    pending: Integers
    price: Floats  # the rule may set it: it is logged, and gives the next request's `cost`
    tag: Integers  # (1,) what `admit` puts here comes back with the request's `Stay`
    held: NDArray[np.bool_]
    context: int = 0  # the class of the current request


class Request(NamedTuple):
    """A request, as a compiled `Rule` sees it. If its outcome is late, these are its quotes, and
    `reward`, `priced` and `cost` have any correction that the plan gave.
    """

    configuration: int
    reward: float
    consumption: Floats  # (d,)
    estimate: float  # of its duration; 0 where nothing is given back
    priced: Floats  # (d,) its consumption, times the estimate for what is given back
    cost: float  # price . priced
    fits: bool
    quoted_reward: float = 0.0  # `reward` before any correction


class Stay(NamedTuple):
    """A request that was admitted under capacity. Its `duration` is NaN until it has ended."""

    configuration: int
    reward: float
    consumption: Floats  # (d,)
    estimate: float
    duration: float
    tag: int = 0
    context: int = 0
    group: int = 0  # in a run with a queue


class Rule(BasePolicy):
    """A policy that acts on every request, at compiled speed.

    Numba compiles the static methods into the engine's loop. They share `state`, which `start`
    sets: a NamedTuple of numbers that stay as they are and arrays that they change in place.
    The default methods follow the plan in force.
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
        """Called after each period but the last, once the request is booked in the accounts."""

    @staticmethod
    def ended(state: Any, run: Moment, stay: Stay) -> None:
        """Called when a request gives its capacity back."""

    @staticmethod
    def settled(state: Any, run: Moment, outcome: Outcome) -> None:
        """Called when an admitted request's late outcome is known."""


class Planner(BasePolicy, ABC):
    """A policy that makes a plan now and then, which the engine plays at compiled speed."""

    @abstractmethod
    def plan(self, run: RunView) -> Plan | Planning:
        """Return the next plan. Yield a `SaddleProblem` first to get its solution."""

    def admission_rule(self, run: RunView) -> Rule:
        """What carries the plans out. Called once, after `start`."""
        return Rule()

    def settled(self, run: RunView, outcome: Outcome) -> None:
        """Called when a late outcome is known. `run.fits` sums them up, and costs no such call."""


class Policy(BasePolicy, ABC):
    """A policy that is asked about every request. Its `price` (d,), if it keeps one, is logged."""

    price: ArrayLike | None = None

    @abstractmethod
    def select(self, run: RunView) -> int:
        """The configuration for the next request."""

    @abstractmethod
    def admit(self, run: RunView, k: int, reward: float, consumption: Floats) -> bool:
        """Whether to admit the request. The engine rejects it all the same if it doesn't fit."""

    def settled(self, run: RunView, outcome: Outcome) -> None:
        """Called when an admitted request's late outcome is known."""
