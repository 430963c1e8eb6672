"""Regret so far, and the three causes of regret."""

import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spucb
from replay.results.folder import ResultsFolder
from replay.results.regret import CAUSES
from replay.sweeps.experiment import BUILT_IN
from replay.sweeps.sweep import prepare
from tests.support.jobs import experiment, jobs
from tests.support.prompts import routing
from tests.support.shared import ROOT, alibaba_sample
from tests.support.sweeps import cli, play, write

TRADES = """
[trace]
resources = {{ x = "x", y = "y" }}
{}
[[configuration]]
name = "a"
reward = "pay"
noise = 0.2
[[configuration]]
name = "b"
reward = "1 + kind - pay"
use = {{ x = "y", y = "0.5 * x" }}
"""


def trades(seed, count, classes):
    random = np.random.default_rng(seed)
    drift = np.linspace(1, random.uniform(0.3, 3), count)
    x, y, pay = random.random((3, count)) * drift
    frame = pl.DataFrame({"x": x, "y": y, "pay": pay, "kind": random.integers(3, size=count)})
    return write("trades.toml", TRADES.format('context = "kind"' * classes)), frame


def played(*arguments, **flags):
    runs = play(*arguments, **flags)
    return runs, ResultsFolder(max(Path().glob("played-*"))).series().collect()


def assert_end_at_the_runs_figures(runs, series):
    last = series.filter(pl.col("step") == pl.col("horizon"))
    assert last.select("regret", "cr").equals(runs.select("regret", "cr"))
    assert last["benchmark"].to_list() == (runs["horizon"] * runs["v_mix"]).to_list()
    shortfalls = series["regret"] / series["benchmark"]
    assert (series["cr"] + shortfalls - 1).abs().max() < 1e-9


@given(st.integers(0, 9999), st.integers(5, 130), st.booleans(), st.sampled_from([0.3, 1, 5]))
@pytest.mark.slow
def test_the_causes_add_up_and_the_curves_follow_their_definition(seed, count, classes, rho):
    file, frame = trades(seed, count, classes)
    flags = {"policies": ["random", "greedy", "first-come"], "seeds": seed, "rho": rho}
    runs, series = played(file, frame, chunk_size=17, **flags)
    total = runs.select(pl.sum_horizontal(*CAUSES)).to_series()
    assert total.to_list() == pytest.approx(runs["regret"].to_list(), abs=1e-9)
    assert min(runs["regret_admission"].min(), runs["regret_unspent"].min()) > -1e-9
    assert_end_at_the_runs_figures(runs, series)

    run, curve = runs.row(-1, named=True), series.filter(policy="first-come")
    price, budget = (np.array([run[f"{k}/{n}"] for n in "xy"]) for k in ("oracle_price", "budget"))
    sweep = prepare(file, frame, **flags)
    requests = next(sweep.scenario.stream(sweep.rows, count, count))(seed)
    surplus = np.maximum(requests.rewards - requests.table[:, requests.columns] @ price, 0)
    best = count * run["v_mix"] - price @ budget
    assert run["regret_choice"] == pytest.approx(best - surplus[:, 0].sum(), abs=1e-9)
    if not classes:
        steps = curve["step"].to_numpy()
        so_far = (surplus @ [run["oracle_mixture/a"], run["oracle_mixture/b"]]).cumsum()[steps - 1]
        kept = curve["reward"].to_numpy() - curve.select("used/x", "used/y").to_numpy() @ price
        expected = so_far - kept + run["regret_unspent"] * steps / count
        assert curve["regret"].to_list() == pytest.approx(expected, abs=1e-5 * count)


@pytest.mark.parametrize("timed", [True, False], ids=["capacity", "late"])
def test_under_capacity_or_with_late_outcomes_there_are_curves_but_no_causes(timed):
    arguments = (experiment(), jobs(0, 2000).frame()) if timed else (routing(count=3000),)
    runs, series = played(*arguments, policies=["oracle", "random"], seeds=1)
    assert runs.select(*CAUSES).null_count().row(0) == (2, 2, 2)
    assert_end_at_the_runs_figures(runs, series)
    oracle = series.filter(policy="oracle")
    assert oracle["regret"].abs().max() < max(1.2 * runs["regret"][0], 0.01 * runs["reward"][0])


@pytest.mark.slow
def test_spending_early_never_looks_best():
    _, series = played("demo", policies=["oracle", "first-come", "random"], seeds="1-3")
    means = series.group_by("policy", "step").agg(pl.col("regret", "cr").mean())
    assert means["cr"].max() < 1.01 and means.filter(policy="oracle")["regret"].abs().max() < 20
    assert (means.filter(policy="first-come").sort("step")["regret"].diff().drop_nulls() > 0).all()


@pytest.mark.slow
def test_on_real_rows():
    text = BUILT_IN["alibaba"].read_text().replace("[trace]", "[trace]\nstart = 20_000")
    flags = {"policies": ["oracle", "first-come"], "seeds": "1-10"}
    runs, series = played(write("e.toml", text), alibaba_sample(), **flags)
    expected = {"oracle": [0, 1, 1, 0, 0, 1], "first-come": [15, 180, 262, 0, 190, 72]}
    for policy, figures in expected.items():
        curve = [series.filter(policy=policy, step=t)["regret"].mean() for t in (200, 3000, 5000)]
        causes = runs.filter(policy=policy).select(*CAUSES).mean().row(0)
        assert [*curve, *causes] == pytest.approx(figures, rel=0.02, abs=1)


def test_an_earlier_releases_curves_are_marked_and_never_mixed_with_todays():
    shutil.copytree(ROOT / "tests/fixtures/results-1", "o")
    before = spucb.load_results("o").filter(policy="random")
    assert "charge the benchmark evenly" in spucb.report("o").read_text()

    output = cli("run", "o", "--seeds=1-3", "--policy=random", "--local", "--no-mlflow").output
    assert "2 runs are of an earlier release" in output
    runs, series = spucb.load_results("o"), ResultsFolder("o").series().collect()
    assert runs["regret"][:2].equals(before["regret"])
    assert runs["regret_choice"].is_null().to_list() == [True, True, False]
    assert series.drop_nulls("regret")["seed"].value_counts().sort("seed")["count"].to_list() == [
        1,
        1,
        20,
    ]
    assert spucb.summarise(runs)["regret_choice"].is_null().all()
    assert "earlier release" not in cli("run", "o", "--again", "--local", "--no-mlflow").output
