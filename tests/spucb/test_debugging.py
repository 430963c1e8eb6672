"""Mistakes in a user's policy: --debug, global random draws, and a plan that is already over."""

import os
import random

import numpy as np
import pytest

import spucb
from tests.support.sweeps import cli, ended, play, start, write

pytestmark = pytest.mark.slow

FLAGS = "--local", "--no-mlflow", "--no-report", "--horizon=300", "--seeds=4-5"
MINE = """
import random
import numba
import numpy as np
import spucb
from numpy.random import randint

@numba.njit
def level(levels, period):
    return levels[period]

class TooShort(spucb.Rule):
    def start(self, run):
        self.state = np.ones(100)

    @staticmethod
    def admit(state, run, request):
        return request.reward > level(state, run.period)

class Stopping(spucb.Scheduler):
    @staticmethod
    def priority(state, run, job):
        print("a job of", job.size)
        breakpoint()
        return job.size

class Coin(spucb.Rule):
    @staticmethod
    def select(state, run):
        return randint(3)

    @staticmethod
    def admit(state, run, request):
        return np.random.random() < 0.4 + 1 / (1 / run.used[0])

class CoinInPython(spucb.Planner):
    def plan(self, run):
        yield spucb.SaddleProblem(run.samples, run.budget)
        mixture = np.random.dirichlet(np.ones(3))
        return spucb.Plan(mixture, [random.random()] * 2, spucb.Until(run.period + 7))

class Late(spucb.Planner):
    def __init__(self, by="period"):
        self.by = by

    def plan(self, run):
        return spucb.Plan([1, 0, 0], until=spucb.Until(**{self.by: 100}))
"""


@pytest.fixture(autouse=True)
def mine():
    write("mine.py", MINE)


def test_an_error_names_the_rule_the_seed_and_the_period_and_debug_finds_its_line():
    status, output = cli("run", "--policy=mine.py:TooShort", *FLAGS)
    assert status == 1 and "mine.py:TooShort | seed 4" in output
    assert "period 100" in output and "--debug" in output
    status, output = cli("run", "--policy=mine.py:TooShort", "--debug", *FLAGS)
    assert status == 1 and "return levels[period]" in output and "batch.py" not in output
    assert "seed 4, period 100" in output and "seed 5" not in output


def test_a_scheduler_can_print_and_stop(monkeypatch, capsys):
    stops = []
    monkeypatch.setattr("sys.breakpointhook", lambda: stops.append(1))
    flags = {"policy": "mine.py:Stopping", "horizon": 300, "seeds": 1, "rho": 1}
    with pytest.warns(UserWarning):
        spucb.evaluate("demo-queue", debug=True, **flags)
    assert capsys.readouterr().out.count("a job of") == len(stops) > 200


@pytest.mark.parametrize("name", ["Coin", "CoinInPython"])
def test_global_draws_are_seeded_for_each_run(name):
    flags = {"policies": f"mine.py:{name}", "horizon": 300, "set": {"configuration.noise": 0}}
    before = random.getstate(), np.random.get_state()[1].tolist()
    runs = play("demo", seeds="1-3", **flags)
    assert runs["reward"].n_unique() == 3
    assert runs[1:].equals(play("demo", seeds="2-3", chunk_size=37, **flags))
    assert runs.equals(spucb.evaluate(seeds="1-3", debug=True, **flags))
    assert before == (random.getstate(), np.random.get_state()[1].tolist())


@pytest.mark.parametrize("by", ["period", "counts"])
def test_a_plan_that_is_already_over_gets_one_note(by):
    status, output = cli("run", f"--policy=mine.py:Late:by={by}", *FLAGS)
    assert status == 0 and output.count("Until was already past") == 1
    assert (
        "Until"
        not in cli("run", f"--policy=mine.py:Late:by={by}", *FLAGS[:3], "--horizon=99").output
    )
    gate = spucb.Controller(f"mine.py:Late:by={by}", 3, [1.0], 200)
    with pytest.warns(UserWarning, match="already past"):
        for _ in range(102):
            gate.decide(gate.open(), 1.0, [1.0])


def test_without_the_compiler_the_error_names_the_flag():
    status, output = ended(start("run", *FLAGS, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}))
    assert status and "--debug" in output
