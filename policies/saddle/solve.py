"""The one way to solve a saddle problem: each method in turn, until one certifies its answer."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError
from policies.saddle.columns import solve_into
from policies.saddle.interior import MAX_CELLS, interior
from policies.saddle.problem import Saddle, SaddleProblem, are_shares, is_solvable
from policies.saddle.program import solve_with
from policies.samples import Samples

OVERFLOW = "The saddle problem overflows: bring its numbers closer together."


def solve(problem: SaddleProblem) -> Saddle:
    """Solve a problem whose arrays are known to be sound. The same problem gives the same bits."""
    samples, budget, bonus, near = problem
    cells = samples.cells
    resources = len(budget)
    bonus = np.zeros(cells) if bonus is None else bonus.ravel()
    near = np.array([np.nan] * resources) if near is None else near
    answer = np.empty(cells + resources + 2)
    solve_into(
        samples.values, samples.sizes, samples.shares, samples.pieces, budget, bonus, near, answer
    )
    value, gap = answer.item(-2), answer.item(-1)
    saddle = Saddle(samples.mixture_of(answer[:cells]), answer[cells:-2], value, gap)
    return saddle if saddle.certified else solve_generally(samples, budget, bonus, saddle)


def solve_generally(samples: Samples, budget: Floats, bonus: Floats, best: Saddle) -> Saddle:
    """Improve on `best`, an answer that column generation could not certify."""
    if budget.min() == 0:
        return _price_out_spent(samples, budget, bonus)
    if samples.cells <= MAX_CELLS:
        with np.errstate(all="ignore"):
            best = _tighter(best, solve_with(interior, samples, budget, bonus))
    if best.certified:
        return best
    from policies.saddle.highs import highs  # SciPy's optimisers take half a second to load

    with suppress(ArithmeticError):
        best = _tighter(best, solve_with(highs, samples, budget, bonus))
    if not np.isfinite(best.gap):
        raise ArithmeticError(OVERFLOW)
    return best


def _tighter(one: Saddle, other: Saddle) -> Saddle:
    return other if other.gap <= one.gap or np.isnan(one.gap) else one


def _price_out_spent(samples: Samples, budget: Floats, bonus: Floats) -> Saddle:
    """Solve without the samples that need a spent resource, then price it above all of them."""
    spent = budget == 0
    price = np.zeros(len(budget))
    values = np.zeros((*samples.values.shape[:3], max(samples.sizes.max(), 1)))
    for k, size in enumerate(samples.sizes):
        values[k, :, :, :size] = samples.values[k, :, :, :size]
    for j in np.flatnonzero(spent):
        rewards, uses = values[:, :, 0], values[:, :, j + 1]
        price[j] = 2.0 * np.max(rewards[uses > 0] / uses[uses > 0], initial=0.0)
    values *= ~(values[:, :, 1:][:, :, spent] > 0).any(axis=2, keepdims=True)
    rest = samples.like(values, samples.sizes)
    saddle = solve(SaddleProblem(rest, budget + spent, bonus))
    return replace(saddle, price=np.where(spent, price, saddle.price))


def solve_saddle(
    rewards: Sequence[ArrayLike],
    consumptions: Sequence[ArrayLike],
    budget: ArrayLike,
    bonus: ArrayLike | None = None,
    *,
    shares: ArrayLike | None = None,
) -> Saddle:
    """Minimise budget.p + max over k of (mean of (r - p.a)+ over k's samples, + bonus[k]).

    Takes K arrays (N,), K arrays (N, d), a budget (d,) for one period, and a bonus (K,).
    N may differ between configurations; one without samples has no surplus.

    >>> saddle = solve_saddle([[1.0], [1.0]], [[[1.0, 0.0]], [[0.0, 1.0]]], [0.25, 0.75])
    >>> saddle.mixture.tolist(), saddle.value
    ([0.25, 0.75], 1.0)

    With the `shares` (C,) of C classes, each class has its own maximum, and its own mixture. Then
    `rewards`, `consumptions` and `bonus` each have an item for every class, of the form above.

    >>> rewards, uses = [[[2.0], [1.0]], [[1.0], [3.0]]], [[[[1.0]]] * 2] * 2
    >>> saddle = solve_saddle(rewards, uses, [1.0], shares=[0.5, 0.5])
    >>> saddle.mixture.tolist(), saddle.value
    ([[1.0, 0.0], [0.0, 1.0]], 2.5)
    """
    if shares is None:
        return solve(_checked(rewards, consumptions, budget, bonus, "Configuration"))
    try:
        weights = np.array(shares, np.float64, ndmin=1)
        given: list[Any] = [rewards, consumptions] + ([] if bonus is None else [bonus])
        shapes = {(len(each), len(own)) for each in given for own in each}
    except (TypeError, ValueError):
        shapes = set()
    if len(shapes) != 1 or weights.shape != min(shapes)[:1]:
        raise InputError(
            "With shares (C,), give rewards, consumptions and any bonus as C lists, each with an "
            "item for each of the K configurations."
        )
    if not are_shares(weights):
        raise InputError(f"The classes' shares must be >= 0 and sum to 1; got {weights}.")
    earns, uses, *extra = ([cell for own in each for cell in own] for each in given)
    problem = _checked(earns, uses, budget, extra[0] if extra else None, "Cell")
    problem.samples.shares = weights / weights.sum()
    saddle = solve(problem)
    return replace(saddle, mixture=saddle.mixture.reshape(len(weights), -1))


def _checked(
    rewards: Sequence[ArrayLike],
    consumptions: Sequence[ArrayLike],
    budget: ArrayLike,
    bonus: ArrayLike | None,
    noun: str,
) -> SaddleProblem:
    try:
        earns = [np.asarray(reward, np.float64) for reward in rewards]
        uses = [np.asarray(use, np.float64) for use in consumptions]
        limits = np.array(budget, np.float64, ndmin=1)
        extra = np.zeros(len(earns)) if bonus is None else np.array(bonus, np.float64, ndmin=1)
    except (TypeError, ValueError) as error:
        raise InputError(f"solve_saddle takes arrays of numbers: {error}") from None
    if not earns or len(earns) != len(uses) or extra.shape != (len(earns),):
        raise InputError(
            f"Give rewards, consumptions and a bonus for each of K >= 1 configurations; "
            f"got {len(earns)}, {len(uses)} and {extra.size}."
        )
    if limits.ndim != 1 or not limits.size:
        raise InputError(f"The budget must have shape (d,) with d >= 1, not {limits.shape}.")
    for k, (reward, use) in enumerate(zip(earns, uses, strict=True)):
        if reward.ndim != 1 or use.shape != (len(reward), len(limits)):
            raise InputError(
                f"{noun} {k} needs rewards (N,) and consumptions (N, {len(limits)}), as the "
                f"budget has {len(limits)} entries; got {reward.shape} and {use.shape}."
            )
    samples = Samples.of(earns, uses)
    if (faulty := samples.first_unsound()) is not None:
        raise InputError(
            f"{noun} {faulty} has a NaN, an infinity or a negative consumption. "
            "Rewards must be finite, and consumptions finite and >= 0."
        )
    if not is_solvable(limits, extra):
        raise InputError(
            f"The budget must be finite and >= 0, and the bonus finite; got {limits} and {extra}."
        )
    return SaddleProblem(samples, limits, extra)
