"""Each solve with kept screening, against a fresh solve of the whole problem."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from policies.base import Plan, Planner, Until
from policies.helpers.arrays import read_only
from policies.saddle.problem import SaddleProblem
from policies.saddle.solve import solve
from replay.engine.run import Run, RunSetup
from replay.scenarios.arrivals import Arrivals

pytestmark = pytest.mark.slow

STREAMS = ["steady", "drifting", "tied", "classes", "heavy-tailed", "outliers", "sparse"]


def stream(kind, seed, horizon, configurations, resources):
    random = np.random.default_rng([seed, STREAMS.index(kind)])
    rewards = random.random((horizon, configurations))
    uses = random.random((horizon, configurations, resources))
    if kind == "drifting":
        rewards *= np.exp(3 * np.sin(np.linspace(0, 7, horizon)))[:, None]
        uses *= np.linspace(2, 0.2, horizon)[:, None, None]
    elif kind == "tied":
        rewards = uses @ np.arange(1.0, resources + 1)
    elif kind == "classes":  # half of the requests are alike, and the budget ends among them
        alike = random.random(horizon) < 0.5
        rewards[alike], uses[alike] = 0.55, 0.5
    elif kind == "heavy-tailed":
        rewards, uses = random.pareto(0.9, rewards.shape), random.pareto(1.1, uses.shape)
    elif kind == "outliers":  # which leave the reservoir again, and must leave no rounding behind
        rewards[: horizon // 10 : 37] *= 1e13
    elif kind == "sparse":
        rewards, uses = np.round(3 * rewards) - 1, np.round(uses) * (uses > 0.7)
    return rewards, uses.reshape(horizon, -1)


def objective(problem, price):
    samples, budget, bonus, _ = problem
    margins = (samples.rewards(k) - samples.consumptions(k) @ price for k in range(len(bonus)))
    return budget @ price + max([np.maximum(m, 0).sum() / max(len(m), 1) for m in margins] + bonus)


class Checking(Planner):
    def __init__(self, every, max_samples=2**20, spent=False, alone=False, check=True):
        self.every, self.max_samples = every, max_samples
        self.spent, self.alone, self.check = spent, alone, check

    def plan(self, run):
        budget = run.budget / run.horizon
        if self.spent and 3 * run.period > run.horizon:
            budget[0] = 0.0
        samples = run.samples.only(run.configurations - 1) if self.alone else run.samples
        problem = SaddleProblem(samples, budget, 0.1 / np.sqrt(1 + samples.sizes))
        kept = yield problem
        if self.check:
            fresh = solve(problem)
            expected = pytest.approx(fresh.value, rel=2e-9 if fresh.certified else 1e-6)
            assert kept.certified or not fresh.certified
            assert kept.value == expected and objective(problem, kept.price) == expected
            if self.spent and budget[0] == 0:
                assert kept.price[0] >= fresh.price[0] / 2
        even = np.full(run.configurations, 1 / run.configurations)
        return Plan(even, kept.price, Until(run.period + self.every))


def sizes_solved(policy, kind, seed, horizon, configurations=1, resources=2):
    """How many samples the solver was given in each period."""
    rewards, uses = stream(kind, seed, horizon, configurations, resources)
    limits, held = np.full(resources, 0.2 * horizon), np.zeros(resources, bool)
    run = Run(policy, RunSetup(configurations, limits, held, horizon, seed)).start()
    columns = np.arange(uses.shape[1]).reshape(configurations, -1)
    solving, answer = run.advance(Arrivals(0, rewards, read_only(uses), columns)), None
    sizes = np.zeros(horizon)
    try:
        while True:
            problem = solving.send(answer)
            sizes[run.view.period] += problem.samples.sizes.sum()
            answer = solve(problem)
    except StopIteration:
        return sizes


@pytest.mark.parametrize("kind", STREAMS)
@settings(max_examples=10)
@given(
    seed=st.integers(0, 999),
    configurations=st.integers(1, 4),
    resources=st.integers(1, 4),
    every=st.sampled_from([3, 11, 90]),
    max_samples=st.sampled_from([2**20, 450]),
    spent=st.booleans(),
    alone=st.booleans(),
)
def test_a_kept_solve_is_a_fresh_one(
    kind, seed, configurations, resources, every, max_samples, spent, alone
):
    policy = Checking(every, max_samples, spent, alone)
    sizes_solved(policy, kind, seed, 2000 + 60 * every, configurations, resources)


@pytest.mark.parametrize("kind", ["steady", "tied"])
def test_with_more_resources_than_column_generation_takes(kind):
    sizes = sizes_solved(Checking(every=25), kind, 0, 2500, configurations=2, resources=10)
    assert sizes[2000::25].min() < 1000  # so there were shells


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("steady", {}),
        ("steady", {"max_samples": 20_000}),
        ("steady", {"alone": True}),
        ("tied", {}),
        ("classes", {}),
        ("sparse", {"spent": True}),
    ],
)
def test_the_solver_sees_few_of_a_long_runs_samples(kind, options):
    sizes = sizes_solved(Checking(10, check=False, **options), kind, 0, 100_000, configurations=2)
    assert sizes[80_000:].sum() / 2000 < 1500
