"""A policy in a live system: the engine of a replay, fed one request at a time."""

import json
import math
import operator
import zipfile
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from policies.arrays import Floats, read_only
from policies.base import Bounds
from policies.catalogue import POLICIES
from policies.errors import InputError
from policies.saddle.solve import solve
from replay import limits, loop
from replay.arrivals import Arrivals
from replay.atomic import replacing
from replay.engine import Asking, Run
from replay.specs import parse_spec

_FORMAT = 1
_STATE = ("clock", "tallies", "accounts", "mixture", "price", "near", "descent", "curve")


class OrderError(InputError, RuntimeError):
    """A `Controller` was called out of turn."""


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__") or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}; got {value!r}.")
    return operator.index(value)


def _numbers(name: str, values: Any) -> Floats:
    try:
        return np.array(values, np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be given as numbers; got {values!r:.80}.") from None


def _drive(asking: Asking) -> None:
    try:
        problem = next(asking)
        while True:
            problem = asking.send(solve(problem))
    except StopIteration:
        return


class Controller:
    """Call `select`, then `admit`, for each request. `budget` is for the whole horizon.

    It decides as a replay of the same arrivals and seed does. A call that is refused changes
    nothing. It is not thread-safe.

    >>> gate = Controller("adaptive", configurations=2, budget=[3.0], horizon=10)
    >>> for _ in range(10):
    ...     k = gate.select()
    ...     admitted = gate.admit(1.0 + k, [1.0])
    >>> gate.remaining.tolist()
    [0.0]
    """

    def __init__(
        self,
        policy: str | type,
        configurations: int,
        budget: ArrayLike,
        horizon: int,
        seed: int = 0,
    ) -> None:
        spec, total = parse_spec(policy), _numbers("budget", budget)
        shaped = total.ndim == 1 and 1 <= len(total) <= limits.RESOURCES
        if not (shaped and np.isfinite(total).all() and total.min() > 0):
            raise InputError(
                f"budget needs a positive, finite amount for each of 1 to {limits.RESOURCES} "
                f"resources; got {budget!r:.80}."
            )
        configurations = _whole("configurations", configurations, 1, limits.CONFIGURATIONS)
        horizon, seed = (
            _whole("horizon", horizon, 1, limits.HORIZON),
            _whole("seed", seed, 0, limits.SEED),
        )
        built = policy() if isinstance(policy, type) else spec.build()
        if built.clairvoyant:
            raise InputError(f"{spec.name} needs to know the future. Live, use adaptive.")
        self._run = Run(built, configurations, total, horizon, seed, Bounds())
        self._columns = np.tile(np.arange(len(total)), (configurations, 1))
        self._label, self._selected = None if spec.code else spec.label, False

    @property
    def price(self) -> Floats:
        """(d,) the price that the request just selected has to beat."""
        return self._run.price.copy()

    @property
    def mixture(self) -> Floats:
        return self._run.mixture.copy()

    @property
    def remaining(self) -> Floats:
        return self._run.view.remaining

    @property
    def period(self) -> int:
        """How many requests are decided."""
        return self._run.view.period

    def select(self) -> int:
        """The configuration, from 0, for the next request."""
        if self._selected:
            raise OrderError("select() was called twice. Call admit() for the selected request.")
        if self.period == self._run.view.horizon:
            raise OrderError(f"All {self.period:,} periods are over. Start a new Controller.")
        if self._run.due:
            _drive(self._run.prepare())
        self._selected = True
        return int(self._run.next_configuration())

    def admit(self, reward: float, consumption: ArrayLike) -> bool:
        """Whether to admit the request. If so, its `consumption` (d,) is taken from the budget."""
        if not self._selected:
            raise OrderError("admit() was called before select(). Call select() for each request.")
        earned, use, run = (
            _numbers("reward", reward),
            _numbers("consumption", consumption),
            self._run,
        )
        if earned.shape != (1,) or not math.isfinite(earned[0]):
            raise InputError(f"reward must be one finite number; got {reward!r:.80}.")
        if use.shape != run.price.shape or not (np.isfinite(use).all() and use.min() >= 0):
            wanted = f"{len(run.price)} finite numbers >= 0"
            raise InputError(f"consumption must be {wanted}; got {consumption!r:.80}.")
        before, rewards = run.clock[loop.ACCEPTED], earned.repeat(len(run.mixture))[None]
        _drive(run.advance(Arrivals(self.period, rewards, read_only(use[None]), self._columns)))
        self._selected = False
        return bool(run.clock[loop.ACCEPTED] > before)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the whole state, at any moment, to a file that holds numbers and no code."""
        if self._label is None:
            raise InputError(
                "save() is for built-in policies. Pass your own as a class, and pickle."
            )
        run = self._run
        facts = {"format": _FORMAT, "policy": self._label, "seed": run.view.seed}
        facts |= {"selected": self._selected, "due": run.due, "solves": run.solves}
        filled = [run.samples.values[k, 0, :, :size] for k, size in enumerate(run.samples.sizes)]
        arrays: dict[str, Any] = {name: getattr(run, name) for name in _STATE}
        arrays |= {"sizes": run.samples.sizes, "samples": np.hstack(filled)}
        with replacing(Path(path)) as file:
            np.savez(file, facts=json.dumps(facts), **arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """A controller that goes on exactly where the saved one stood."""
        try:
            with np.load(path) as saved:
                return cls._restored(json.loads(str(saved["facts"])), dict(saved))
        except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{path} is not a whole file from Controller.save(): {error}"
            ) from None

    @classmethod
    def _restored(cls, facts: dict[str, Any], saved: dict[str, Any]) -> Self:
        if facts["format"] > _FORMAT:
            raise ValueError("a later release wrote it. Upgrade spucb-replay.")
        if facts["policy"].partition(":")[0].strip().lower() not in POLICIES:
            raise ValueError("it names no built-in policy.")
        sizes, budget, clock = saved["sizes"], saved["accounts"][loop.BUDGET], saved["clock"]
        gate = cls(facts["policy"], len(sizes), budget, clock[loop.HORIZON], facts["seed"])
        run = gate._run
        for name in _STATE:
            getattr(run, name)[...] = saved[name]
        run.samples.grow(max(run.samples.values.shape[3], int(sizes.max())))
        for k, rows in enumerate(np.split(saved["samples"], sizes.cumsum()[:-1], axis=1)):
            run.samples.values[k, 0, :, : sizes[k]] = rows
        run.samples.sizes[:], run.view.period = sizes, int(clock[loop.PERIOD])
        gate._selected, run.due, run.solves = facts["selected"], facts["due"], facts["solves"]
        return gate
