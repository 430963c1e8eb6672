"""Preparing a policy's saddle problems for the solver, and keeping what speeds up the next."""

from collections.abc import Callable, Generator
from typing import Any, TypeVar

import numpy as np

from policies.helpers.arrays import Floats
from policies.helpers.references import reference_to
from policies.saddle.incremental import Screen, accept, next_try
from policies.saddle.problem import Saddle, SaddleProblem, are_shares, is_solvable
from policies.saddle.shells import Shells, new_shells, with_capacity
from policies.saddle.solve import solve
from policies.samples import ONE_CLASS, Replacements, Samples

ALL = -1  # in place of the one configuration that a problem is about

Result = TypeVar("Result")
# Yields each problem that it needs solved, and is sent the solution.
Solving = Generator[SaddleProblem, Saddle, Result]
Solve = Callable[[SaddleProblem], Saddle]


def solve_inline(
    solving: Solving[Result], solve: Solve = solve, asked: SaddleProblem | None = None
) -> Result:
    """Solve each problem in turn, from any that it has `asked` already, and return its result."""
    try:
        problem = asked or next(solving)
        while True:
            problem = solving.send(solve(problem))
    except StopIteration as finished:
        return finished.value


class Screened(SaddleProblem):
    """A problem on a run's own samples. However many it lists, few are near its price."""


class Screener:
    """Shrinks the problems on a run's own samples. Any others go to the solver whole."""

    def __init__(self, budget: Floats) -> None:
        self.near = np.array([np.nan] * len(budget))  # the last price, where the next solve starts
        self.shells: dict[int, Shells] = {}  # by configuration, or ALL
        self._budget = budget

    def follow(self, samples: Samples, replacements: Replacements) -> None:
        """Call with the run's own arrays, and again whenever one is replaced."""
        self._samples = samples
        self._replacements = replacements
        self._screens: dict[int, Screen] = {}

    def solve(self, problem: Any) -> Solving[Saddle]:
        if not isinstance(problem, SaddleProblem):
            raise TypeError(f"plan() yielded {problem!r}. It may yield only a SaddleProblem.")
        samples = problem.samples
        if samples is self._samples:
            which = ALL
        elif samples.part_of and samples.part_of[0] is self._samples:
            which = samples.part_of[1]
        else:
            samples = _checked_samples(samples, len(self.near))
            return (yield SaddleProblem(samples, *self._checked(problem, samples)))
        budget, bonus, near = self._checked(problem, samples)
        screen = self._screens.get(which) or self._new_screen(which)
        while True:
            few = next_try(screen)
            saddle = yield Screened(Samples(*few) if few else samples, budget, bonus, near)
            if accept(screen, saddle.price, budget, saddle.certified):
                return saddle

    def _new_screen(self, which: int) -> Screen:
        samples = self._samples if which == ALL else self._samples.only(which)
        values, sizes = samples.values, samples.sizes
        shells = self.shells.get(which) or new_shells(len(sizes), len(self.near))
        shells = self.shells[which] = with_capacity(shells, values.shape[3])
        screen = Screen(shells, values, sizes, self._replacements, max(which, 0), self._budget)
        self._screens[which] = reference_to(screen)
        return self._screens[which]

    def _checked(self, problem: SaddleProblem, samples: Samples) -> tuple[Floats, Floats, Floats]:
        """Compiled code checks no bounds, so a policy's problem must have the right shapes."""
        _, budget, bonus, near = problem
        shape = self.near.shape
        budget = np.array(budget, float)
        bonus = np.zeros(len(samples.sizes)) if bonus is None else np.array(bonus, float)
        if bonus.ndim == 2 and len(bonus) == len(samples.shares):
            bonus = bonus.ravel()
        near = self.near if near is None else np.array(near, np.float64)
        shaped = budget.shape == near.shape == shape and bonus.shape == samples.sizes.shape
        if not (shaped and is_solvable(budget, bonus)):
            raise ValueError(
                f"A SaddleProblem needs a finite budget >= 0 of shape {shape} and a "
                f"finite bonus of shape {samples.sizes.shape}; got {budget} and {bonus}."
            )
        return budget, bonus, near


def _checked_samples(given: Samples, resources: int) -> Samples:
    values = np.require(given.values, np.float64, ["C", "WRITEABLE", "ENSUREARRAY"])
    samples = Samples(values, np.array(given.sizes, np.int64))
    shaped = values.shape[:3] == (*samples.sizes.shape, 1, resources + 1)
    if not (shaped and len(values) and samples.first_unsound() is None):
        raise ValueError("Samples need finite values and uses >= 0 of the run's resources.")
    if given.shares is not ONE_CLASS:
        shares = np.array(given.shares, np.float64)
        if not are_shares(shares) or len(values) % len(shares):
            raise ValueError("Samples of C classes need C * K cells, and shares that sum to 1.")
        samples.shares = shares / shares.sum()
    return samples
