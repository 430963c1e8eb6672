"""Mehrotra's interior-point method, for problems with many resources.

The primal has a weight w_k for each configuration, splits it for each sample between the options
and rejection, and has a slack for each budget. The rows of the samples are eliminated by hand, so
a Newton step costs O(n d^2) and a system of d + K + 1 unknowns. With C classes, each has its own
K weights that sum to 1, and the system has d + C (K + 1) unknowns.

Primal `x` and dual slacks `z` are flat: (options + 1) for each sample with rejection last, then
the weights, then the d slacks, whose duals are the price.
"""

import numpy as np

from policies.helpers.arrays import Floats, Integers
from policies.helpers.compiled import compiled
from policies.saddle.linear import factor, substitute
from policies.saddle.program import Program

MAX_CELLS = 512  # the system is dense, so with more HiGHS is quicker
_STEPS = 200  # a safeguard: the gap ends the method
_GAP = 1e-12


@compiled
def _system(
    uses: Floats, owners: Integers, scaling: Floats, centres: Floats, totals: Floats, size: int
) -> Floats:
    """The reduced Newton matrix. Fills each sample's total scaling and mean consumption."""
    samples, options, resources = uses.shape
    matrix = np.zeros((size, size))
    apart = np.empty(resources)
    for i in range(samples):
        total = scaling[i * (options + 1) + options]
        for j in range(resources):
            centres[i, j] = 0.0
        for o in range(options):  # a running covariance, which has no cancellation
            weight = scaling[i * (options + 1) + o]
            share = weight / (total + weight)
            for j in range(resources):
                apart[j] = uses[i, o, j] - centres[i, j]
                centres[i, j] += share * apart[j]
            for j in range(resources):
                multiple = total * share * apart[j]
                for c in range(resources):
                    matrix[j, c] += multiple * apart[c]
            total += weight
        totals[i] = total
        k = resources + owners[i]
        matrix[k, k] += 1.0 / total
        for j in range(resources):
            matrix[k, j] += centres[i, j]
    weights = samples * (options + 1) - resources
    cells = len(scaling) - weights - 2 * resources
    configurations = cells // (size - resources - cells)
    for k in range(resources, resources + cells):
        own_class = resources + cells + (k - resources) // configurations
        matrix[k, k] += 1.0 / scaling[weights + k]
        matrix[k, own_class] = matrix[own_class, k] = 1.0
        for j in range(resources):
            matrix[j, k] = -matrix[k, j]
    for j in range(resources):
        matrix[j, j] += scaling[len(scaling) - resources + j]
    return matrix


@compiled
def _direction(
    uses: Floats,
    owners: Integers,
    x: Floats,
    scaling: Floats,
    system: tuple[Floats, Integers, Floats, Floats],
    dx: Floats,
    dz: Floats,
) -> None:
    """Given the complementarity step in `dx`, fill the Newton direction (dx, dz)."""
    lu, swaps, centres, totals = system
    samples, options, resources = uses.shape
    weights = samples * (options + 1)
    slacks = len(x) - resources
    step = np.zeros(len(swaps))
    excess = np.empty(samples)
    for i in range(samples):
        first = i * (options + 1)
        excess[i] = x[first + options] + dx[first + options] - x[weights + owners[i]]
        for o in range(options):
            moved = x[first + o] + dx[first + o]
            excess[i] += moved
            for j in range(resources):
                step[j] += uses[i, o, j] * moved
        for j in range(resources):
            step[j] -= centres[i, j] * excess[i]
        step[resources + owners[i]] += excess[i] / totals[i]
    for j in range(resources):
        step[j] += x[slacks + j] + dx[slacks + j] - 1.0
    first_class = resources + slacks - weights
    configurations = (slacks - weights) // (len(step) - first_class)
    for row in range(first_class, len(step)):
        step[row] = 1.0
    for k in range(slacks - weights):
        step[resources + k] += dx[weights + k] / scaling[weights + k]
        step[first_class + k // configurations] -= x[weights + k]
    substitute(lu, swaps, step)

    for v in range(weights, len(x)):
        dz[v] = step[first_class + (v - weights) // configurations if v < slacks else v - slacks]
    for i in range(samples):
        first = i * (options + 1)
        dual = (excess[i] - step[resources + owners[i]]) / totals[i]
        for j in range(resources):
            dual -= centres[i, j] * step[j]
        dz[first + options] = dual
        dz[weights + owners[i]] -= dual
        for o in range(options):
            charged = dual
            for j in range(resources):
                charged += uses[i, o, j] * step[j]
            dz[first + o] = charged
    for v in range(len(x)):
        dx[v] = (
            step[resources + v - weights] if weights <= v < slacks else dx[v] - scaling[v] * dz[v]
        )


@compiled
def _longest_step(point: Floats, direction: Floats) -> float:
    steepest = 1.0
    for v in range(len(point)):
        steepest = max(steepest, -direction[v] / (0.999 * point[v]))
    return 1.0 / steepest


@compiled
def _follow_path(uses: Floats, owners: Integers, x: Floats, z: Floats, size: int) -> None:
    """Move (x, z), where z is dual feasible, along the central path to the optimum."""
    count = len(x)
    scaling, dx, dz = np.empty(count), np.empty(count), np.empty(count)
    centres = np.empty((len(uses), uses.shape[2]))
    totals = np.empty(len(uses))
    swaps = np.empty(size, np.int64)
    for _ in range(_STEPS):
        gap = 0.0
        for v in range(count):
            gap += x[v] * z[v]
            scaling[v] = x[v] / z[v]
            dx[v] = -x[v]
        if gap < _GAP:
            return
        lu = _system(uses, owners, scaling, centres, totals, size)
        factor(lu, swaps)
        _direction(uses, owners, x, scaling, (lu, swaps, centres, totals), dx, dz)
        primal = _longest_step(x, dx)
        dual = _longest_step(z, dz)
        predicted = 0.0
        for v in range(count):
            predicted += (x[v] + primal * dx[v]) * (z[v] + dual * dz[v])
        target = min(predicted / gap, 1.0) ** 3 * gap / count
        for v in range(count):
            dx[v] = (target - primal * dual * dx[v] * dz[v]) / z[v] - x[v]
        _direction(uses, owners, x, scaling, (lu, swaps, centres, totals), dx, dz)
        primal = _longest_step(x, dx)
        dual = _longest_step(z, dz)
        if not np.isfinite(dx[-1] + dz[-1]):
            return
        for v in range(count):
            x[v] += primal * dx[v]
            z[v] += dual * dz[v]


def interior(program: Program) -> tuple[Floats, Floats, Floats]:
    """Start from an even mixture and a dual point that is feasible with room to spare."""
    rewards, uses, owners, shares, bonus = program
    size, options, resources = uses.shape
    classes, configurations = bonus.shape
    weights = size * (options + 1)
    rewards = rewards * shares[:, None]
    uses = uses * shares[:, None, None]
    price = np.full(resources, 1.0 / resources)
    margins = rewards - uses.sum(axis=2) / resources
    surplus = np.maximum(margins.max(axis=1), 0.0) + np.abs(margins).max(axis=1) + shares
    heights = np.bincount(owners, surplus, bonus.size).reshape(bonus.shape) + bonus
    room = heights.max(axis=1, keepdims=True) + 1.0 - heights
    by_sample = np.column_stack([surplus[:, None] - margins, surplus])
    z = np.concatenate([by_sample.ravel(), room.ravel(), price])
    x = np.ones(len(z))
    x[:weights] /= configurations * (options + 1)
    x[weights:-resources] /= configurations
    _follow_path(uses, owners, x, z, resources + bonus.size + classes)
    return z[-resources:], x[weights:-resources], x[:weights].reshape(size, options + 1)[:, :-1]
