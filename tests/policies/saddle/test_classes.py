"""The solver with classes, against an LP that shares no code with it."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from cluster.actors import wire
from policies.saddle import columns
from policies.saddle.highs import highs
from policies.saddle.interior import interior
from policies.saddle.problem import SaddleProblem
from policies.saddle.program import solve_with
from policies.saddle.solve import solve
from policies.samples import Samples
from spucb import InputError, solve_saddle


def problem(seed, classes, resources, longest=30, ties=False):
    """Some cells are empty, and with several classes the first never arrives."""
    random = np.random.default_rng(seed)
    sizes = random.integers(0, longest, (classes, random.integers(1, 5)))
    rewards = [[random.random(n) * random.uniform(0.5, 2) for n in own] for own in sizes]
    uses = [[random.random((n, resources)) ** 2 for n in own] for own in sizes]
    if ties:
        rewards, uses = ([[np.round(2 * x) for x in c] for c in each] for each in (rewards, uses))
    shares = random.dirichlet(np.ones(classes)) * (np.arange(classes) >= (classes > 2))
    bonus = 0.1 * random.random(sizes.shape) * (seed % 2)
    return rewards, uses, random.uniform(0.02, 0.3, resources), bonus, shares / shares.sum()


def primal(rewards, uses, budget, bonus, shares, mixture=None):
    """Choose each class's mixture, and admit no more of a sample than its cell's weight."""
    cells = list(np.ndindex(bonus.shape))
    sizes = [len(rewards[c][k]) for c, k in cells]
    weights = np.repeat([shares[c] / max(len(rewards[c][k]), 1) for c, k in cells], sizes)
    earns = weights * np.concatenate([rewards[c][k] for c, k in cells])
    spends = weights * np.concatenate([uses[c][k] for c, k in cells]).T
    owners = sparse.eye_array(len(cells), format="csr")[np.repeat(range(len(cells)), sizes)]
    sums = np.kron(np.eye(len(shares)), np.ones(bonus.shape[1]))
    free = [(0, 1)] * len(cells) if mixture is None else [(w, w) for w in mixture.ravel()]
    result = linprog(
        -np.concatenate([earns, (shares[:, None] * bonus).ravel()]),
        sparse.block_array([[spends, None], [sparse.eye_array(len(earns)), -owners]]),
        np.concatenate([budget, np.zeros(len(earns))]),
        np.hstack([np.zeros((len(shares), len(earns))), sums]),
        np.ones(len(shares)),
        [(0, 1)] * len(earns) + free,
    )
    return -result.fun


def samples_of(rewards, uses, shares):
    samples = Samples.of(*([cell for own in each for cell in own] for each in (rewards, uses)))
    samples.shares = shares
    return samples


def check(saddle, *data):
    expected = pytest.approx(primal(*data), rel=1e-7, abs=1e-10)
    assert saddle.value == expected and saddle.certified
    assert primal(*data, saddle.mixture) == expected
    assert saddle.mixture.shape == data[3].shape


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("classes", "resources"), [(1, 2), (2, 1), (9, 3), (40, 8), (5, 12)])
def test_the_value_is_the_lps_and_the_mixture_earns_it(classes, resources, ties):
    for seed in range(4):
        *data, shares = problem(seed, classes, resources, ties=ties)
        check(solve_saddle(*data, shares=shares), *data, shares)


@pytest.mark.parametrize("method", [interior, highs])
def test_each_general_method_takes_classes(method):
    rewards, uses, budget, bonus, shares = data = problem(1, 6, 2)
    check(solve_with(method, samples_of(rewards, uses, shares), budget, bonus.ravel()), *data)


@pytest.mark.parametrize(("classes", "resources"), [(3, 1), (100, 3), (1000, 2), (50, 8)])
def test_the_fast_path_certifies_by_itself(classes, resources):
    rewards, uses, budget, bonus, shares = problem(3, classes, resources, 20_000 // classes)
    samples, near = samples_of(rewards, uses, shares), np.full(resources, np.nan)
    answer = np.empty(bonus.size + resources + 2)
    arrays = samples.values, samples.sizes, shares, samples.pieces
    columns.solve_into(*arrays, budget, bonus.ravel(), near, answer)
    assert answer[-1] <= 1e-9 * answer[-2]


def test_a_spent_budget_admits_only_what_needs_none_of_it():
    rewards, uses, budget, bonus, shares = data = problem(0, 4, 2, ties=True)
    budget[0] = 0.0
    check(solve_saddle(rewards, uses, budget, bonus, shares=shares), *data)


def test_the_shared_solver_gives_the_same_bits():
    problems = []
    for seed, classes in enumerate([3, 1, 7]):
        rewards, uses, budget, bonus, shares = problem(seed, classes, 2)
        budget[0] *= seed < 2
        samples = samples_of(rewards, uses, shares)
        problems.append(SaddleProblem(samples, budget, bonus.ravel(), np.ones(2)))
    for each, remote in zip(problems, wire.solve_by(wire.answer, problems), strict=True):
        local = solve(each)
        assert local.value == remote.value and np.array_equal(local.mixture, remote.mixture)


@pytest.mark.parametrize("shares", [[0.5, 0.4], [1.5, -0.5], [1.0], [np.nan, 1.0], "ab"])
def test_bad_shares_are_refused(shares):
    with pytest.raises(InputError, match="shares"):
        solve_saddle([[[1.0]]] * 2, [[[[1.0]]]] * 2, [1.0], shares=shares)
