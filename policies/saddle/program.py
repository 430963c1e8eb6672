"""The saddle problem as an explicit linear program, for the general-purpose methods."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.saddle.problem import Saddle
from policies.samples import Samples


class Program(NamedTuple):
    """n samples of all configurations, in units that make the numbers about 1."""

    rewards: Floats  # (n, options)
    uses: Floats  # (n, options, d) as a share of each budget
    owners: Integers  # (n,) the configuration of each sample
    shares: Floats  # (n,) one over the size of its configuration
    bonus: Floats  # (K,)


# A method returns the price (d,), the mixture (K,), and the admitted weight (n, options) of each
# sample, which sums to at most its configuration's weight.
Method = Callable[[Program], tuple[Floats, Floats, Floats]]


def solve_with(method: Method, samples: Samples, budget: Floats, bonus: Floats) -> Saddle:
    """Run `method` in neutral units, and bound its error without trusting it. All budgets > 0."""
    sizes = samples.sizes
    rows = np.concatenate([samples.values[k, :, :, :size] for k, size in enumerate(sizes)], axis=2)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    shares = 1.0 / sizes[owners]
    uses = np.ascontiguousarray(rows[:, 1:].transpose(2, 0, 1)) / budget
    rewards = np.ascontiguousarray(np.maximum(rows[:, 0].T, 0.0))
    # What the best sample could earn by itself is a lower bound, and a safe scale, for the value.
    alone = rewards / np.maximum(uses.max(axis=2), 1.0)
    unit = float(np.einsum("no,n->", alone, shares)) / len(sizes) or 1.0
    program = Program(rewards / unit, uses, owners, shares, (bonus - bonus.max()) / unit)

    price, mixture, taken = method(program)
    price = np.maximum(price, 0.0)
    mixture = np.maximum(mixture, 0.0)
    mixture /= mixture.sum()
    surplus = np.maximum(program.rewards - np.einsum("nod,d->no", uses, price), 0.0).max(axis=1)
    surpluses = np.bincount(owners, surplus * shares, len(sizes)) + program.bonus
    upper = price.sum() + surpluses.max()

    taken = np.maximum(taken, 0.0)
    taken *= (shares * np.minimum(1.0, mixture[owners] / (taken.sum(axis=1) + 1e-300)))[:, None]
    overspent = max(1.0, np.einsum("no,nod->d", taken, uses).max())
    lower = (taken * program.rewards).sum() / overspent + (mixture * program.bonus).sum()
    value = upper * unit + bonus.max()
    gap = abs(upper - lower) * unit
    return Saddle(mixture, price * unit / budget, float(value), float(gap))
