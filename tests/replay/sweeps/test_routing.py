"""Classes and late outcomes in a sweep."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spucb
from policies.catalogue import POLICIES
from replay.sweeps.experiment import BUILT_IN
from replay.sweeps.sweep import prepare
from tests.support.prompts import as_published, prompts, routing
from tests.support.shared import shared
from tests.support.sweeps import cli, mean, play, write

HERE = {"local": True, "no_mlflow": True, "out": "o"}
UNQUOTED = None, None
V_MIX = [0.531402, 0.828848, 0.876716, 0.923534, 0.926693, 0.932551]
V_NO_CONTEXT = [0.416196, 0.807264, 0.846816, 0.923145, 0.923904, 0.926052]
PROTOTYPE = {
    0: [0.526, 0.825, 0.872, 0.920, 0.922, 0.928],
    50: [0.523, 0.823, 0.871, 0.918, 0.918, 0.923],
}
PARETO_BANDIT = [0.0, 0.8128, 0.8588, 0.8978, 0.9172, 0.9244]


@pytest.mark.slow
@pytest.mark.parametrize("delay", PROTOTYPE)
def test_the_reference_figures_on_real_prompts(delay):
    text = BUILT_IN["llm-routing"].read_text().replace("delay = 0", f"delay = {delay}")
    runs = play(write("e.toml", text), shared("routing/test.jsonl"), policies="adaptive")
    means = runs.group_by("rho").agg(pl.col("reward", "v_mix", "v_no_context").mean()).sort("rho")
    assert means["v_mix"].to_list() == pytest.approx(V_MIX, abs=1e-6)
    assert means["v_no_context"].to_list() == pytest.approx(V_NO_CONTEXT, abs=1e-6)
    earned = means["reward"].to_numpy() / 1824
    assert (earned > np.array(PROTOTYPE[delay]) - 0.004).all()
    assert delay or (earned > PARETO_BANDIT).all()


@pytest.mark.parametrize(("delay", "quotes"), [("", UNQUOTED), ("delay = 3", (0.15, 1.5))])
def test_a_telling_class_is_used(delay, quotes):
    file = routing(f'context = "kind"\n{delay}', quotes, count=2000)
    runs = play(file, policies=["adaptive", "oracle", "greedy"])
    assert min(mean(runs, policy="adaptive"), mean(runs, policy="oracle")) > 0.97
    assert mean(runs, policy="greedy") < 0.9
    blind = play(routing(delay, quotes, count=2000), policies="oracle")
    assert runs["v_no_context"][0] == pytest.approx(blind["v_mix"][0], rel=1e-8)


def test_a_class_that_says_nothing_costs_little():
    told = play(routing('context = "FLOOR(large * 1e6) % 20"', UNQUOTED, count=3000))
    blind = play(routing("", UNQUOTED, count=3000))
    assert mean(told, "reward") > 0.99 * mean(blind, "reward")


def test_with_exact_quotes_the_benchmark_is_the_papers():
    plain = play(routing("", UNQUOTED), policies="random")
    text = routing("delay = 5", ('"0.1 * tokens"', '"tokens"')).read_text()
    for name in ("small", "large"):
        text = text.replace(f'reward = "{name}"', f'reward = "{name}"\nquote.reward = "{name}"')
    late = play(write("exact.toml", text), policies="random")
    for column in ("v_mix", "v_fixed", "v_hindsight", "reward"):
        assert late[column].to_list() == pytest.approx(plain[column].to_list(), rel=1e-8)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from([0, 4, 500]), st.sampled_from([0.2, 1, 10]))
def test_the_seer_bounds_every_run_whatever_the_chunks(seed, delay, quoted):
    trace, quotes = f'context = "kind"\ndelay = {delay}', (0.15 * quoted, 1.5 * quoted)
    flags = {"policies": list(POLICIES), "seeds": seed, "rho": 0.3}
    runs = play(file := routing(trace, quotes, count=200, seed=seed), **flags)
    assert (runs["cr_hindsight"] <= 1 + 1e-9).all()
    excess = (runs["used/dollars"] - runs["budget/dollars"]).clip(0)
    assert runs["overspent/dollars"].to_list() == pytest.approx(excess.to_list(), abs=1e-7)
    assert quoted < 1 or runs["overspent/dollars"].max() == 0
    assert runs.equals(play(file, chunk_size=37, **flags))


def test_the_folder_says_what_each_class_got_and_what_was_overspent():
    file = routing('context = "kind"\ndelay = 200', (0.02, 0.2))
    with pytest.warns(UserWarning, match="overspent the budget of dollars"):
        runs = spucb.run(file, policy=["adaptive", "random"], rho=0.5, decisions=True, **HERE)
    run = runs.filter(policy="random").row(0, named=True)
    decisions = pl.read_parquet(f"o/decisions/{run['run_id']}.parquet")
    admitted = decisions.filter(outcome="admitted")
    within = admitted.filter(pl.col("use/dollars").cum_sum() <= run["budget/dollars"])
    assert run["reward"] == pytest.approx(within["reward"].sum())
    assert run["overspent/dollars"] == pytest.approx(
        admitted["use/dollars"].sum() - run["budget/dollars"]
    )
    assert set(decisions["quoted_use/dollars"]) == {0.02, 0.2}
    choices = pl.read_parquet("o/class_choices.parquet").filter(run_id=run["run_id"])
    counted = admitted.group_by("context", "configuration").len()
    assert set(choices["context", "configuration", "admitted"].rows()) == set(counted.rows())
    assert set(pl.read_csv("o/groups.csv")["group"]) == {"easy", "hard"}
    page = Path("o/report.html").read_text()
    assert "Overspent" in page and "What the class is worth" in page
    assert "v_no_context" in cli("oracle", file).output


def test_a_history_spares_the_first_mistakes():
    flags = {"horizon": 100, "seeds": "1-5", "window": "random"}
    late = 'context = "kind"\ndelay = 60\n'
    cold = play(routing(late + "start = 300"), **flags)
    warm = play(routing(late + "history = 300"), **flags)
    assert mean(warm) > mean(cold) + 0.05


def test_under_capacity_the_class_tells_the_duration():
    random, count = np.random.default_rng(0), 6000
    kind = random.choice(["brief", "long"], count)
    stay = np.where(kind == "brief", 5, 100) * random.uniform(0.8, 1.2, count)
    frame = pl.DataFrame({"time": np.arange(count), "kind": kind, "stay": stay, "one": 1})
    text = """
seeds = 1
capacity.gpu = 8
configuration = [{ name = "only", reward = "1" }]
[trace]
time = "time"
duration = "stay"
estimate = "50"
resources.gpu = "one"
"""
    blind = play(write("a.toml", text), frame)
    told = play(write("b.toml", text + 'context = "kind"'), frame)
    assert mean(told) > 0.85 > 2 * mean(blind)


MINE = """
from typing import NamedTuple
import numpy as np
import spucb

class Told:
    def start(self, run):
        self.earned = 0.0

    def settled(self, run, outcome):
        assert run.period in (outcome.period + 4, run.horizon)
        self.earned += outcome.reward

class InPlans(Told, spucb.Planner):
    def plan(self, run):
        rows = [[name == "easy" or self.earned < 9, name == "hard" and self.earned >= 9]
                for name in run.contexts]
        return spucb.Plan(rows, until=spucb.Until(run.period + 1))

class InPython(Told, spucb.Policy):
    def select(self, run):
        return int(run.contexts[run.context] == "hard" and self.earned >= 9)

    def admit(self, run, k, reward, consumption):
        return True

class Memory(NamedTuple):
    hard: int
    earned: np.ndarray

class Compiled(spucb.Rule):
    def start(self, run):
        self.state = Memory(run.contexts.index("hard"), np.zeros(1))

    @staticmethod
    def select(state, run):
        return int(run.context == state.hard and state.earned[0] >= 9)

    @staticmethod
    def settled(state, run, outcome):
        state.earned[0] += outcome.reward
"""


@pytest.mark.slow
def test_users_policies_of_every_kind_see_the_class_and_are_told_of_outcomes():
    write("mine.py", MINE)
    policies = [f"mine.py:{name}" for name in ("InPlans", "InPython", "Compiled")]
    runs = play(routing(), policies=policies, seeds=1)
    assert runs["reward"].n_unique() == 1 and runs["cr"][0] > 0.9


@pytest.mark.parametrize(
    ("trace", "quotes", "cause"),
    [
        ("delay = 0", (0.1, None), r"\(large\) has none for dollars"),
        ("", (0.1, 1), "needs trace.delay"),
        ("delay = -1", (0.1, 1), "trace.delay"),
        ("delay = 0", (-0.1, 1), "negative"),
        ('context = "tokens"', UNQUOTED, "8,192"),
        ('context = "knid"', UNQUOTED, "kind"),
    ],
)
def test_bad_input_names_its_cause(trace, quotes, cause):
    with pytest.raises(spucb.InputError, match=cause):
        prepare(routing(trace, quotes, count=5000))


def test_the_built_in_experiment_reads_nested_json_and_asks_for_its_download():
    with pytest.raises(spucb.InputError, match="spucb fetch llm-routing"):
        prepare("llm-routing")
    sweep = prepare("llm-routing", write("synthetic.jsonl", as_published(prompts(count=40))))
    assert set(sweep.scenario.contexts) == {"easy", "hard"} and sweep.trace.kept == 40


def test_a_class_that_is_spelt_twice_is_noted_and_the_cure_works():
    spelt = "CASE WHEN tokens > 1 THEN UPPER(kind) ELSE kind END"
    for context, noted in ((spelt, True), (f"LOWER({spelt})", False)):
        notes = prepare(routing(f'context = "{context}"', UNQUOTED)).notes
        assert any("count as two classes" in note for note in notes) == noted
