"""The saddle problem as an explicit linear program, for the general-purpose methods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.saddle.problem import Saddle, split_bonus
from policies.samples import Samples


class Program(NamedTuple):
    """n samples of all configurations, in units that make the numbers about 1."""

    rewards: Floats  # (n, options)
    uses: Floats  # (n, options, d) as a share of each budget
    owners: Integers  # (n,) the cell of each sample
    weights: Floats  # (n,) the share of its class over the size of its cell
    bonus: Floats  # (C, K) times the share of the class


# A method returns the price (d,), the mixture (C * K,), and the admitted part (n, options) of each
# sample, which sums to at most its cell's part of the mixture.
Method = Callable[[Program], tuple[Floats, Floats, Floats]]


def solve_with(method: Method, samples: Samples, budget: Floats, bonus: Floats) -> Saddle:
    """Run `method` in neutral units, and bound its error without trusting it. All budgets > 0."""
    classes, cells, shares = len(samples.shares), samples.cells, samples.share_of_row
    sizes = samples.sizes * (shares > 0)
    rows = np.concatenate([samples.values[k, :, :, :size] for k, size in enumerate(sizes)], axis=2)
    owners = np.repeat(samples.cell_of_row, sizes)
    weights = np.repeat(shares, sizes) / np.repeat(sizes, sizes)
    uses = np.ascontiguousarray(rows[:, 1:].transpose(2, 0, 1)) / budget
    rewards = np.ascontiguousarray(np.maximum(rows[:, 0].T, 0.0))
    # What the best sample could earn by itself is a lower bound, and a safe scale, for the value.
    alone = rewards / np.maximum(uses.max(axis=2), 1.0)
    unit = float(np.einsum("no,n->", alone, weights)) / (cells // classes) or 1.0
    lead = np.empty(cells)
    top = split_bonus(bonus, samples.shares, lead)
    lead *= np.repeat(samples.shares, cells // classes)
    lead /= unit
    program = Program(rewards / unit, uses, owners, weights, lead.reshape(classes, -1))

    price, mixture, taken = method(program)
    price = np.maximum(price, 0.0)
    by_class = np.maximum(mixture, 0.0).reshape(classes, -1)
    mixture = (by_class / by_class.sum(axis=1, keepdims=True)).ravel()
    surplus = np.maximum(program.rewards - np.einsum("nod,d->no", uses, price), 0.0).max(axis=1)
    surpluses = np.bincount(owners, surplus * weights, cells) + lead
    upper = price.sum() + surpluses.reshape(classes, -1).max(axis=1).sum()

    taken = np.maximum(taken, 0.0)
    taken *= (weights * np.minimum(1.0, mixture[owners] / (taken.sum(axis=1) + 1e-300)))[:, None]
    overspent = max(1.0, np.einsum("no,nod->d", taken, uses).max())
    lower = (taken * program.rewards).sum() / overspent + (mixture * lead).sum()
    value = upper * unit + top
    gap = abs(upper - lower) * unit
    return Saddle(samples.mixture_of(mixture), price * unit / budget, float(value), float(gap))
