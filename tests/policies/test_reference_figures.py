"""Our results against an independent implementation's, and `adaptive` against its targets."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.paper_lp import paper_lp
from benchmarks.quality import ratios
from replay.scenarios.optima import residuals
from replay.scenarios.scenario import Setting
from replay.sweeps.experiment import BUILT_IN
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import prepare
from tests.support.shared import alibaba_sample
from tests.support.sweeps import mean, play, write

pytestmark = pytest.mark.slow

PAPERS = "sp-ucb-olp:alpha=1.5,c_g=0.0707,p_max=2"


def benchmarks(name, rho, horizon=100, trace=None):
    sweep = prepare(name, trace, horizon=horizon)
    return measure(sweep.scenario, sweep.rows, Setting(1, rho, horizon))


def test_s0_benchmarks():
    known = benchmarks("s0", 0.7)
    assert (known.v_mix, known.v_fixed) == pytest.approx((0.4337, 0.4074), rel=1e-3)
    assert known.optimum.mixture == pytest.approx([0.101, 0.079, 0.032, 0, 0.787], abs=0.005)
    assert known.optimum.price == pytest.approx([0.836, 0.592, 0.217], abs=0.005)


def test_s4_and_example_1_benchmarks():
    gaps = [
        (known := benchmarks("s4", rho)).v_mix / known.v_fixed for rho in (0.3, 0.5, 0.7, 0.9, 1.2)
    ]
    assert gaps == pytest.approx([1.990, 1.988, 1.986, 1.984, 1.658], rel=1e-3)
    example = benchmarks("example-1", 1.0)
    assert (example.v_mix, example.v_fixed) == pytest.approx((1, 0.75), rel=1e-3)


def test_s0_regret_is_within_three_standard_errors():
    runs = play("s0", policies=PAPERS)
    expected = {
        100: (10.7, 3.7),
        200: (17.4, 5.5),
        500: (30.4, 9.3),
        1000: (44.6, 13.4),
        2000: (64.6, 17.9),
    }
    for horizon, (regret, sd) in expected.items():
        assert mean(runs, "regret", horizon=horizon) == pytest.approx(regret, abs=3 * sd / 50**0.5)


def test_s4():
    runs = play("s4")
    assert runs.filter(label="adaptive")["cr"].min() >= 0.998
    for label, expected in (("sp-ucb-olp", 0.959), ("greedy", 0.960), ("one-hot", 0.507)):
        assert mean(runs, label=label, rho=0.7) == pytest.approx(expected, abs=3 * 0.012 / 10**0.5)
    assert runs["cr_hindsight"].max() <= 1


def test_adaptive_on_s0():
    assert mean(play("s0", policies="adaptive", horizon=2000, seeds="1-200"), "regret") <= 20


def test_the_alibaba_table():
    runs = play("alibaba", alibaba_sample(), seeds="1-20")
    for alpha, expected in (("0.01", 0.953), ("0.1", 0.938), ("1", 0.910)):
        assert mean(runs, label=f"sp-ucb-olp:alpha={alpha},resolve=10") == pytest.approx(
            expected, abs=0.01
        )
    assert mean(runs, policy="greedy") == pytest.approx(0.952, abs=0.01)
    assert mean(runs, policy="oracle") == pytest.approx(0.9996, abs=0.005)
    assert mean(runs, policy="random") == pytest.approx(0.743, abs=0.005)
    assert mean(runs, policy="adaptive") >= 0.995
    uses = np.array(runs.select("budget/cpu", "budget/mem").row(0)) / (5000 * 0.7 * 0.5)
    assert uses == pytest.approx([0.6676, 0.3159], abs=1e-4)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("unit", ["1", "1e-9", "1e9"])
def test_the_budget_is_spent_when_every_request_ties(real, unit):
    text = BUILT_IN["demo"].read_text().replace("noise = 0.1\nfloor = 0.01", "")
    write(
        "ties.toml",
        text.replace('reward = "', f'reward = "{unit} * (').replace('mem"\n', 'mem)"\n'),
    )
    runs = play(
        "ties.toml",
        alibaba_sample() if real else None,
        policies=["oracle", "adaptive"],
        seeds="1-5",
    )
    assert min(mean(runs, policy="oracle"), mean(runs, policy="adaptive")) >= 0.99


@pytest.mark.parametrize("scenario", ["heavy noise", "complementary, d = 5", "d = 1"])
def test_adaptive_does_not_lock_in(scenario):
    adaptive, greedy = ratios(["adaptive", "greedy"], range(2), range(1, 11), scenario).T
    assert adaptive.min() > 0.93 and adaptive.min() > greedy.min()


def test_trace_benchmarks_are_the_lps_of_the_runs_own_arrivals():
    write("t.toml", BUILT_IN["demo"].read_text() + 'use = { cpu = "0.5 * cpu" }\n')
    sweep, setting = prepare("t.toml", horizon=150), Setting(3, 0.7, 150)
    scenario, known = sweep.scenario, measure(sweep.scenario, sweep.rows, setting)
    seen = next(scenario.stream(sweep.rows, 150, 150))(3).samples()
    rewards, uses = [*map(seen.rewards, range(3))], [*map(seen.consumptions, range(3))]
    budget = known.limits / 150
    assert known.v_mix == pytest.approx(paper_lp(rewards, uses, budget).value, rel=1e-9)
    alone = [paper_lp([r], [a], budget).value for r, a in zip(rewards, uses, strict=True)]
    assert known.v_fixed == pytest.approx(max(alone), rel=1e-9)
    rows = np.vstack([np.vstack(uses).T, np.tile(np.eye(150), 3)])
    seer = linprog(-np.concatenate(rewards), rows, [*150 * budget, *np.ones(150)])
    assert known.v_hindsight == pytest.approx(-seer.fun / 150, rel=1e-9)


def test_residuals_are_small_at_the_optimum_alone():
    sweep, setting, best = prepare("s0"), Setting(1, 0.7, 100), benchmarks("s0", 0.7).optimum
    at, off = (
        residuals(sweep.scenario, sweep.rows, setting, replace(best, price=best.price * factor))
        for factor in (1.0, 0.7)
    )
    assert max(at.values()) < 1e-3 and min(off.values()) > 1e-2
