"""`adaptive` under drift, and with a history."""

from dataclasses import replace

import numpy as np
import pytest

import spucb
from benchmarks import history
from benchmarks.airline import Airline
from benchmarks.family import FAMILY
from benchmarks.quality import ratios
from policies.adaptive.forgetting import remembered
from tests.support.shared import shared

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("rising rewards", 0.91),
        ("falling rewards", 0.91),
        ("shrinking requests", 0.85),
        ("waves", 0.96),
    ],
)
def test_it_follows_a_drift(name, least):
    assert ratios(["adaptive"], range(100, 104), range(1, 4), f"drift: {name}").mean() >= least


@pytest.mark.parametrize(
    ("name", "share"), [("plain", (0, 0.1)), ("drift: rising rewards", (0.7, 1))]
)
def test_it_forgets_only_under_change(name, share):
    forgot = []

    class Counting(spucb.Adaptive):
        def plan(self, run):
            if run.period > 1000:
                forgot.append(remembered(run).since > 0)
            return super().plan(run)

    rewards, uses = FAMILY[name].draw(np.random.default_rng(0), np.random.default_rng(1))
    gate = spucb.Controller(Counting, 5, 0.35 * uses.sum(axis=0).mean(axis=0), 5000)
    for reward, use in zip(rewards, uses, strict=True):
        k = gate.select()
        gate.admit(reward[k], use[k])
    assert share[0] <= np.mean(forgot) <= share[1]


@pytest.mark.parametrize("name", ["plain", "drift: a high season", "drift: configurations swap"])
def test_a_wrong_history_costs_little(name):
    without, right, doubled, halved = history.on_family(name, range(2), range(1))
    assert min(doubled, halved) >= without - 0.03 and right >= 0.96


@pytest.mark.parametrize("seasons", [None, 1])
def test_a_history_in_any_units_gives_the_same_decisions(seasons):
    recipe = replace(FAMILY["drift: rising rewards"], horizon=400)
    past, now = (recipe.draw(np.random.default_rng(0), np.random.default_rng(n)) for n in (1, 2))

    def decided(money, size):
        told = {"history": (2 * money * past[0], size * past[1]), "seasons": seasons}
        gate = spucb.Controller("adaptive", 5, size * np.array([80, 80]), 400, **told)
        tickets = (gate.open() for _ in range(400))
        return [
            (k := ticket.configuration, gate.decide(ticket, money * reward[k], size * use[k]))
            for ticket, reward, use in zip(tickets, *now, strict=True)
        ]

    assert decided(1, np.ones(2)) == decided(2.0**30, np.array([2.0**-20, 2.0**9]))


def test_under_capacity_a_history_says_which_configuration_to_start_with():
    rewards, uses = np.tile([1.0, 3.0, 1.0], (50, 1)), np.ones((50, 3, 1))
    with pytest.warns(UserWarning, match="ignores seasons"):
        gate = spucb.Controller("adaptive", 3, capacity=[9], history=(rewards, uses), seasons=2)
    for time in range(6):
        ticket = gate.open(time)
        assert ticket.configuration == min(time, 1)
        gate.decide(ticket, rewards[0, ticket.configuration], [1], duration=1)


@pytest.mark.parametrize(
    ("told", "cure"),
    [
        ({"history": np.ones((3, 2))}, "a pair"),
        ({"history": (np.ones(3), np.ones((3, 1)))}, r"\(N, 2, 1\)"),
        ({"history": (np.ones((3, 2)), -np.ones((3, 2, 1)))}, ">= 0"),
        ({"history": (np.ones((3, 2)), np.ones((3, 2, 1))), "seasons": 4}, "from 1 to 3"),
        ({"seasons": 1}, "Give history"),
    ],
)
def test_a_bad_history(told, cure):
    with pytest.raises(spucb.InputError, match=cure):
        spucb.Controller("adaptive", 2, [5], 10, **told)


def test_the_hotels_year():
    without, right, doubled, halved = history.on_experiment(shared("history/hotel-year.toml"))
    assert min(right, doubled, halved) >= 0.97 > without


@pytest.mark.parametrize(("name", "randomised_lp"), [("1.0_4.0", 19_634), ("1.6_8.0", 27_204)])
def test_an_airline(name, randomised_lp):
    airline = Airline.read(shared(f"history/rm_200_4_{name}.txt"))
    revenues = [airline.revenue("adaptive", 10, 1.0, seed) for seed in range(20)]
    assert np.mean(revenues) >= 0.99 * randomised_lp


@pytest.mark.parametrize("missing", [1, 3000])
def test_gaps_in_a_history_cost_little(missing):
    recipe = FAMILY["drift: a high season"]
    (rewards, uses), now = (
        recipe.draw(np.random.default_rng(0), np.random.default_rng(n)) for n in (1, 2)
    )

    def earned():
        told = {"history": (rewards, uses), "seasons": 1}
        gate = spucb.Controller("adaptive", 5, 0.35 * uses.sum(axis=0).mean(axis=0), 5000, **told)
        chosen = ((r[k := gate.select()], a[k]) for r, a in zip(*now, strict=True))
        return sum(reward for reward, use in chosen if gate.admit(reward, use))

    whole = earned()
    rewards.flat[np.random.default_rng(3).choice(rewards.size, missing)] = np.nan
    assert earned() > 0.99 * whole
