import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spucb
from benchmarks.workloads import ratios
from tests.support.jobs import experiment, jobs, serve
from tests.support.sweeps import mean, play, write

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
    ],
)
def test_adaptive_against_first_come(workload, lead):
    ((ours, plain),) = ratios(["adaptive", "first-come"], [1], workload)
    assert ours >= plain + lead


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
