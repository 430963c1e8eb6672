"""`evaluate`, `arrivals` and `Environment` meet the requests of `run`, on any rows."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from gymnasium.utils.env_checker import check_env

import spucb
from replay.sweeps.experiment import BUILT_IN
from tests.support.prompts import routing
from tests.support.sweeps import cli, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HERE = {"local": True, "no_mlflow": True, "no_report": True, "out": "o"}
KINDS = {
    "a trace": lambda: ("demo", {"rows": "50%:", "window": "random", "rho": 0.5}),
    "synthetic": lambda: ("s0", {"rho": 0.7}),
    "capacity": lambda: ("demo-capacity", {"rho": 1}),
    "late classes": lambda: (routing(), {"rho": 0.6}),
    "a queue": lambda: ("demo-capacity", {"rho": 1, "set": {"queue.patience": "500"}}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_evaluate_returns_the_rows_of_run_and_writes_nothing(kind):
    experiment, flags = KINDS[kind]()
    flags |= {"policy": ["adaptive", "first-come"], "seeds": "1-2", "horizon": [200, 300]}
    before = set(Path().rglob("*"))
    runs = spucb.evaluate(experiment, **flags)
    assert set(Path().rglob("*")) == before and runs.height == 8
    assert runs.equals(spucb.run(experiment, **flags, **HERE))


def test_evaluate_takes_a_list_of_changes_and_keeps_the_runs_that_finished():
    class Failing(spucb.Planner):
        def plan(self, run):
            raise KeyError("mine")

    runs = spucb.evaluate(policy="random", seeds=1, horizon=50, set={"configuration.noise": [0, 1]})
    assert runs["set/configuration.noise"].to_list() == [0, 1]
    for policies in ([Failing, "random"], [Failing]):
        with pytest.raises(spucb.SweepError, match=r"(?s)seed 1 .*period 0.*mine") as failed:
            spucb.evaluate(policy=policies, seeds=1, horizon=50)
        assert failed.value.runs.height == len(policies) - 1


def first_come(seen):
    """In NumPy, on the arrays alone."""
    taken = np.zeros(len(seen.rewards), bool)
    ends = np.inf if seen.times is None else seen.times + seen.durations[:, 0]
    for t, use in enumerate(uses := seen.consumptions[:, 0]):
        holding = taken & (ends > (0 if seen.times is None else seen.times[t]))
        taken[t] = (uses[holding].sum(axis=0) + use <= seen.budget).all()
    return seen.rewards[taken, 0].sum()


@pytest.mark.parametrize("kind", ["a trace", "synthetic", "capacity"])
def test_first_come_on_the_arrays_earns_what_the_run_does(kind):
    experiment, flags = KINDS[kind]()
    seen = spucb.arrivals(experiment, seed=3, horizon=400, **flags)
    run = spucb.evaluate(experiment, policy="first-come", seeds=3, horizon=400, **flags)
    assert first_come(seen) == pytest.approx(run["reward"][0], rel=1e-12)
    assert seen.v_mix == run["v_mix"][0] and seen.contexts is None
    assert seen.price.tolist() == list(run.select("^oracle_price/.*$").row(0))


def test_the_arrays_have_classes_and_quotes():
    seen = spucb.arrivals(routing(), seed=1)
    hard = seen.contexts == seen.context_names.index("hard")
    assert seen.rewards[hard, 0].max() < 0.2 < seen.rewards[~hard, 0].min()
    assert (seen.quoted_consumptions[:, :, 0] == [0.15, 1.5]).all() and seen.mixture.shape == (2, 2)
    with pytest.raises(spucb.InputError, match="one value for rho"):
        spucb.arrivals(rho=[0.5, 1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_an_agent_that_copies_a_policy_earns_its_reward(kind, monkeypatch):
    experiment, flags = KINDS[kind]()
    flags["horizon"] = 400
    run = spucb.run(experiment, policy="adaptive", seeds=5, decisions=True, **flags, **HERE)
    names = [name.partition("/")[2] for name in run.columns if name.startswith("oracle_mixture/")]
    monkeypatch.setattr("replay.scenarios.scenario.Scenario.chunk_size", 150)
    env = spucb.Environment(experiment, **flags)
    check_env(env, skip_render_check=True)
    env.reset(seed=5)
    earned, is_over = 0.0, False
    for row in pl.read_parquet(f"o/decisions/{run['run_id'][0]}.parquet").to_dicts():
        assert not is_over
        for action in (
            names.index(row["configuration"]),
            row["outcome"] in ("admitted", "expired"),
        ):
            seen, reward, is_over, *_ = env.step(action)
            earned += reward
            assert seen in env.observation_space
    assert is_over and earned == pytest.approx(run["reward"][0], rel=1e-9)
    with pytest.raises(spucb.InputError, match="reset"):
        env.step(0)


def test_an_observation_shows_the_request_only_after_the_choice():
    env, seen = spucb.Environment(horizon=100), spucb.arrivals(seed=2, horizon=100)
    assert env.reset(seed=2)[0].tolist() == [0, 0, 1, 1, 0, 0, 0, 0, 0, 0]
    use = seen.consumptions[0, 2] / seen.budget * 100
    assert env.step(2)[0] == pytest.approx([1, 0, 1, 1, 0, 0, 1, seen.rewards[0, 2], *use])
    with pytest.raises(spucb.InputError, match="action"):
        env.step(3)


@pytest.mark.slow
def test_gymnasium_is_loaded_only_for_the_environment():
    code = "import sys; from spucb import *; assert 'gymnasium' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def numbered(keys=""):
    """A row's reward is its place among the kept rows, which are every second."""
    pl.DataFrame({"n": np.arange(202) / 2}).write_csv("t.csv")
    trace = f'path = "t.csv"\nwhere = "n = FLOOR(n)"\nresources.one = "1"\n{keys}'
    return write("e.toml", f'configuration = [{{ name = "a", reward = "n" }}]\n[trace]\n{trace}')


@pytest.mark.parametrize(
    ("rows", "keys", "first", "last"),
    [
        ("0:50%", "", 0, 49),
        ("50%:", "", 50, 100),
        (" 10 : 20 ", "", 10, 19),
        ("90:500", "start = 5", 95, 100),
        ("50%:", "history = 10", 60, 100),
        (None, 'rows = ":12.5%"', 0, 11),
    ],
)
def test_rows_are_counted_among_the_kept_ones(rows, keys, first, last):
    seen = spucb.arrivals(numbered(keys), rows=rows)
    assert seen.rewards[:, 0].tolist() == list(range(first, last + 1))


def test_disjoint_windows_share_no_row():
    flags = {"window": "disjoint", "horizon": 10, "rows": "50%:"}
    seen = [spucb.arrivals(numbered(), seed=seed, **flags).rewards[:, 0] for seed in range(3, 8)]
    assert sorted(np.concatenate(seen)) == list(range(50, 100))
    runs = spucb.evaluate(numbered(), seeds="3-7", **flags)
    assert runs["start"].to_list() == [each[0] for each in seen]


@pytest.mark.parametrize("window", ["first", "random", "disjoint"])
def test_the_output_says_when_windows_overlap(window):
    flags = f"--window={window} --horizon=20 --seeds=1-5 --local --no-mlflow --no-report".split()
    status, output = cli("run", numbered(), *flags)
    assert status == 0 and ("too narrow" in output) == (window != "disjoint")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"rows": "half"}, "--rows: 'half' is no range"),
        ({"rows": 50}, "no range"),
        ({"rows": "-5:"}, "no range"),
        ({"rows": "0:150%"}, "no range"),
        ({"rows": "60%:50%"}, "none of the 101"),
        ({"rows": "0:10", "horizon": 11}, "10 usable rows in rows 0:10"),
        (
            {"window": "disjoint", "seeds": "1-6", "horizon": 20},
            "1-5, or a --horizon of at most 16",
        ),
        ({"window": "disjoint", "seeds": [1, 6], "horizon": 20}, "Give --seeds 1-2"),
    ],
)
def test_bad_rows(flags, cause):
    with pytest.raises(spucb.InputError, match=cause):
        spucb.evaluate(numbered(), **flags)
    with pytest.raises(spucb.InputError, match="Drop --rows"):
        spucb.evaluate("s0", rows="0:5")


@pytest.mark.parametrize("name", BUILT_IN)
def test_init_copies_a_built_in_experiment(name):
    assert cli("init", "--from", name).status == 0
    assert Path("experiment.toml").read_text().endswith(BUILT_IN[name].read_text()[-200:])


def test_a_copy_runs_like_its_original_on_the_trace_that_is_given():
    spucb.write_synthetic_trace("t.csv", 500)
    assert cli("init", "t.csv", "--from=alibaba", "--out=sub/mine.toml").status == 0
    flags = {"policy": "random", "seeds": 1, "horizon": 100}
    ours, theirs = (
        spucb.evaluate("sub/mine.toml", **flags),
        spucb.evaluate("alibaba", trace="t.csv", **flags),
    )
    assert ours["run_id"].equals(theirs["run_id"]) and ours["sweep"][0].startswith("mine")
    assert cli("init", "--from=alibab").status == cli("init", "t.csv", "--from=s0").status == 2


def test_a_trace_that_has_changed_is_read_again():
    file = numbered()
    assert spucb.arrivals(file).rewards.shape == spucb.arrivals(file).rewards.shape == (101, 1)
    write("t.csv", "n\n7\n")
    assert spucb.arrivals(file).rewards.tolist() == [[7]]
