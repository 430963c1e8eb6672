import pickle

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spucb
from benchmarks.job_logs import cases
from benchmarks.workloads import ratios
from policies.base import Bounds
from policies.catalogue import POLICIES
from policies.helpers import durations
from policies.helpers.arrays import read_only
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.scenarios.arrivals import Arrivals
from tests.support.jobs import experiment, jobs, serve
from tests.support.shared import shared
from tests.support.sweeps import mean, play, write

pytestmark = pytest.mark.slow

LEANING = """
horizon = 6000
arrival_rate = 80
capacity = { cpu = 20, mem = 20 }
[[configuration]]
name = "compute"
reward = 1
use = { cpu = 1, mem = 0.02 }
duration = { exponential = 1 }
[[configuration]]
name = "memory"
reward = 1
use = { cpu = 0.02, mem = 1 }
duration = { exponential = 1 }
"""


def test_adaptive_mixes_configurations_that_lean_on_different_resources():
    specs = ["adaptive", "first-come", "first-come:configuration=memory"]
    runs = play(write("e.toml", LEANING), policies=specs, seeds="1-2")
    ours, *alone = (mean(runs, "reward", label=spec) for spec in specs)
    assert ours >= 1.7 * max(alone)
    assert mean(runs, "utilisation/mem", label=specs[2]) > 0.9


@pytest.mark.parametrize(
    ("workload", "lead"),
    [
        ("idle", 0),
        ("nothing to choose", -0.005),
        ("plain", 0.2),
        ("estimates 4 times too long", 0.2),
        ("limits asked far too long", -0.015),
        ("brief giants that ask for days", -0.015),
        ("a few very long jobs", -0.015),
    ],
)
def test_adaptive_against_first_come(workload, lead):
    ((ours, plain),) = ratios(["adaptive", "first-come"], [1], workload)
    assert ours >= plain + lead


def test_adaptive_is_safe_on_real_job_logs():
    folder = shared("jobs")
    runs = pl.concat(play(file) for file in [folder / "overasked.toml", *cases(folder)])
    ours, plain = (runs.filter(policy=name)["cr"] for name in ("adaptive", "first-come"))
    assert len(ours) == 31 and (ours - plain).min() >= -0.015 and ours[1:].mean() >= 0.825


def test_a_duration_is_predicted_from_like_requests_that_have_ended():
    predictor, random = durations.new_predictor(0), np.random.default_rng(0)
    with np.errstate(over="ignore"):
        assert durations.predicted(predictor, 60.0, 1.0, 0.1, 0) == 60
        for _ in range(300):
            for estimate, size, usual in ((60.0, 0.1, 50), (60.0, 0.3, 2), (900.0, 0.1, 9)):
                durations.observe(
                    predictor, estimate, size, size, 0, usual * random.uniform(0.5, 1.5)
                )
        found = [
            durations.predicted(predictor, *each, 0) for each in ((60, 0.1, 0.1), (60, 0.3, 0.3))
        ]
    assert found == pytest.approx([50, 2], rel=0.2)


PRICING = [name for name in POLICIES if name not in ("first-come", "random", "oracle")]


def with_one(workload, at, **values):
    changed = {name: getattr(workload, name).copy() for name in values}
    for name, value in values.items():
        changed[name][at] = value
    return workload._replace(**changed)


@pytest.mark.parametrize("policy", PRICING)
@settings(max_examples=12)
@given(
    st.integers(0, 999),
    st.sampled_from([0, 1, 9, 150]),
    st.sampled_from(["guess", "pay", "gpu"]),
    st.sampled_from([1e-300, 1e12, 1e99, 1e300]),
)
def test_no_call_fails_after_an_extreme_request(policy, seed, at, what, value):
    gate, leaving = spucb.Controller(policy, 2, capacity=[9, 3], seed=seed), []
    workload = with_one(jobs(seed, 500), at, **{what: value})
    if value > 1e100:
        with pytest.raises(spucb.InputError, match="past the limit"):
            serve(gate, workload, leaving=leaving)
        before = pickle.dumps(gate)
        with pytest.raises(spucb.InputError, match="past the limit"):
            gate.decide(gate.tickets[-1], 1.0, [1.0, 1.0], duration=value)
        assert pickle.dumps(gate) == before
    else:
        serve(gate, workload, 0, at + 1, leaving)
    later = serve(gate, workload, at + 1, None, leaving)
    assert np.isfinite(gate.price).all() and any(admitted for _, admitted in later[-100:])


def earned(policy, workload):
    """Under two configurations, in a replay that has no need of the bound."""
    options = [workload.under(k) for k in range(2)]
    table = np.hstack([np.column_stack([o[1], workload.time, o[2], o[3]]) for o in options])
    columns, rewards = np.arange(10).reshape(2, 5), np.column_stack([o[0] for o in options])
    arrivals = Arrivals(0, rewards, read_only(table), columns[:, :2].copy(), columns[:, 2:].copy())
    held = np.ones(2, bool)
    bounds = Bounds(*arrivals.largest(held))
    run = Run(POLICIES[policy](), RunSetup(2, np.array([5.0, 2.0]), held, len(table), 0, bounds))
    solve_inline(run.start().advance(arrivals))
    return run.totals["reward"]


@pytest.mark.parametrize("policy", PRICING)
@settings(max_examples=20)
@given(st.integers(0, 999), st.sampled_from([0, 5, 2000]), st.sampled_from([1e12, 1e300]))
def test_an_extreme_duration_costs_no_more_than_one_that_lasts_to_the_end(policy, seed, at, value):
    workload = jobs(seed, 20_000)
    to_the_end, extreme = (
        earned(policy, with_one(workload, at, stay=stay, guess=stay, gpu=1.0, cpu=0.3, pay=1.0))
        for stay in (workload.time[-1], value)
    )
    assert extreme >= 0.98 * to_the_end


@settings(max_examples=10)
@given(st.integers(0, 999), st.lists(st.floats(-9, 9), min_size=4, max_size=4))
def test_adaptive_decides_the_same_in_any_units(seed, powers):
    (money, second, card, core), plain = 10.0 ** np.array(powers), jobs(seed, 500)
    factors = second, second, second, money, card, core
    scaled = plain._make(column * factor for column, factor in zip(plain, factors, strict=True))
    decisions = serve(spucb.Controller("adaptive", 2, capacity=[5, 2], seed=seed), plain)
    gate = spucb.Controller("adaptive", 2, capacity=[5 * card, 2 * core], seed=seed)
    assert serve(gate, scaled) == decisions


def test_adaptive_turns_nobody_away_while_there_is_plenty():
    gate, random = spucb.Controller("adaptive", 5, capacity=[1000]), np.random.default_rng(0)
    assert all(gate.decide(gate.open(0), reward, [1], duration=9) for reward in random.random(500))


def test_adaptive_makes_a_budget_last_beside_a_capacity():
    file = experiment("[capacity]\ngpu = 8\n[budget]\ntotal.cpu = 300")
    runs = play(file, jobs(0, 4000).frame(), policies=["adaptive", "first-come"])
    assert runs["gain"][0] > 1 and runs["gain"][1] == 0 and runs["used/cpu"][0] > 290


def test_exponential_follows_its_formula():
    gate, workload = (
        spucb.Controller("exponential:scale=1.5,gamma=3", 2, capacity=[50, 20]),
        jobs(2, 9),
    )
    rewards, uses, _, guesses = workload.under(0)
    for i in range(9):
        fullest = ((gate.in_use + uses[i]) / [50, 20]).max()
        gate.decide(gate.open(i), rewards[i], uses[i], duration=guesses[i])
    shares = uses * guesses[:, None] / [50, 20]
    weights = shares.mean(axis=0) * rewards.mean() / (shares.mean(axis=0) ** 2).sum()
    assert gate.price == pytest.approx(
        1.5 * np.exp(3 * (fullest - 1)) * weights / [50, 20], rel=1e-5
    )
