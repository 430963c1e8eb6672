"""Benchmarks on traces that are awkward: convex quotes, stragglers and uneven classes."""

import json
import re
import subprocess
import sys

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spucb
from replay.common.bulk import bulk_of
from replay.scenarios.optima import residuals, under_budgets
from replay.scenarios.scenario import Scenario, Setting
from replay.sweeps.sweep import prepare
from tests.support.shared import alibaba_sample
from tests.support.sweeps import cli, mean, play, write

QUOTED = """
[trace]
delay = 3
resources.slots = "1"
{}
[[configuration]]
name = "only"
reward = "truth"
quote.reward = "quote"
{}
"""
PLENTY = {
    "budget": ("[budget]\nper_period.slots = 2", 'quote.use.slots = "1"'),
    "capacity": ('time = "time"\nduration = "2"\n[capacity]\nslots = 50', ""),
}


def quoted(truth_of, limit="budget"):
    quote = np.random.default_rng(0).lognormal(0, 0.8, 1500)
    frame = pl.DataFrame({"time": range(1500), "quote": quote, "truth": truth_of(quote)})
    file = write("quoted.toml", QUOTED.format(*PLENTY[limit]))
    return play(file, frame, policies=["first-come", "oracle", "adaptive"], seeds=1)


@pytest.mark.parametrize("limit", PLENTY)
@pytest.mark.parametrize("truth_of", [np.square, lambda quote: np.exp(-quote)], ids=["up", "down"])
@pytest.mark.slow
def test_a_convex_reward_is_never_taken_for_a_loss(truth_of, limit):
    runs = quoted(truth_of, limit)
    assert runs["cr"][:2].to_list() == pytest.approx([1, 1]) and runs["cr"][2] > 0.98
    assert runs["accepted"][2] > 0.97 * 1500


@pytest.mark.slow
def test_real_losses_are_still_turned_away():
    first_come, oracle, adaptive = quoted(lambda quote: quote - 1)["cr"]
    assert first_come < 0.7 and oracle == pytest.approx(1, abs=1e-3) and adaptive > 0.97


JOBS = """
[trace]
path = "{}"
time = "submit"
duration = "seconds"
resources.gpu = "gpus"
{}
[[configuration]]
name = "only"
reward = "gpu"
"""


def job_log(name, strays=(), dated=False, more=""):
    """400 jobs in about 7 hours, and each stray's time and duration."""
    random = np.random.default_rng(0)
    times, seconds = random.exponential(60, 400).cumsum().round(), random.integers(600, 3000, 400)
    times, seconds = np.vstack([np.column_stack([times, seconds]), *strays]).astype(int).T
    submit = np.datetime64("2025-03-01T00:00:00") + times if dated else times + 10**7
    gpus = 1 + np.arange(len(times)) % 3
    rows = {"submit": submit.astype(str), "seconds": seconds, "gpus": gpus}
    pl.DataFrame(rows).write_csv(f"{name}.csv")
    return write(f"{name}.toml", JOBS.format(f"{name}.csv", more))


@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    "strays",
    [[(-3e6, 900)], [(-3e6, 3e6 - 9), (-9e4, 60), (-2e4, 60)], [(-9e4, 60), (5e6, 60)]],
    ids=["one old job", "several, and one runs all the while", "at both ends"],
)
def test_stragglers_change_neither_the_default_capacity_nor_the_utilisation(strays, dated):
    def figures(file):
        runs = play(file, policies="first-come", seeds=1)
        return runs.select("capacity/gpu", "utilisation/gpu", "horizon").row(0)

    plain, stretched = figures(job_log("plain")), job_log("stretched", strays, dated)
    assert figures(stretched)[:2] == pytest.approx(plain[:2], rel=0.01) and plain[1] > 0.8
    where = re.search(r"lie far before .*(where = .*)", cli("inspect", stretched).output)[1]
    assert figures(job_log("cured", strays, dated, where)) == pytest.approx(plain)
    assert "lie far" not in cli("inspect", "cured.toml").output


def test_stragglers_in_a_window_or_a_draft():
    file = job_log("jobs", [(-1500, 60)])
    assert "1 of seed 1's 50 requests lie far" in " ".join(prepare(file, horizon=50).notes)
    assert not prepare(file, seeds=1).notes
    capacities = []
    for name, strays in (("plain", []), ("stretched", [(-3e6, 900)])):
        job_log(name, strays)
        renamed = pl.read_csv(f"{name}.csv").rename({"seconds": "duration"})
        renamed.write_csv(f"{name}.csv")
        assert cli("init", f"{name}.csv", f"--out={name}-draft.toml").status == 0
        capacities.append(prepare(f"{name}-draft.toml").experiment.capacity)
    assert capacities[0] == capacities[1] and capacities[0]["gpus"] > 20


@given(st.integers(0, 9999), st.integers(100, 2000), st.sampled_from([1e-3, 1.0, 1e6]))
def test_steady_arrivals_are_all_bulk(seed, count, unit):
    times = np.random.default_rng(seed).exponential(unit, count).cumsum()
    assert bulk_of(times, times, count)[:2] == (0, count - 1)


CLASSES = """
seeds = 1
[trace]
path = "classes.csv"
context = "class"
resources.cost = "cost"
{}
[[configuration]]
name = "small"
reward = "small"
{}
[[configuration]]
name = "large"
reward = "large"
use.cost = "3 * cost"
{}
"""


def uneven_classes(rows, classes, late=False):
    """Half of the rows are of one class."""
    random = np.random.default_rng(0)
    kinds = np.where(random.random(rows) < 0.5, 0, random.integers(classes, size=rows))
    small, large, cost = random.random((3, rows))
    columns = {"class": kinds, "small": small, "large": large * (1 + kinds % 4), "cost": cost}
    pl.DataFrame(columns).write_csv("classes.csv")
    parts = ("delay = 2", *['quote.use.cost = "cost"'] * 2) if late else [""] * 3
    return write("classes.toml", CLASSES.format(*parts))


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("way", ["at once", "streamed", "by the interior method"])
def test_cutting_a_class_into_pieces_changes_no_benchmark(way, late, monkeypatch):
    sweep, setting = prepare(uneven_classes(3000, 20, late)), Setting(1, 1.0, 3000)
    whole = under_budgets(sweep.scenario, sweep.rows, setting)
    monkeypatch.setattr("replay.scenarios.expectations._PADDED", 1)
    if way == "streamed":
        monkeypatch.setattr(Scenario, "chunk_size", 100)
    elif way != "at once":
        uncertified = lambda *given: given[-1].fill(np.nan)  # noqa: E731
        monkeypatch.setattr("policies.saddle.solve.solve_into", uncertified)
    cut = under_budgets(sweep.scenario, sweep.rows, setting)
    assert cut.v_mix == pytest.approx(whole.v_mix, rel=1e-8) and whole.v_mix > whole.v_no_context
    assert cut.accrued == pytest.approx(whole.accrued, abs=1e-4)
    assert max(residuals(sweep.scenario, sweep.rows, setting, cut.optimum).values()) < 0.01


@pytest.mark.slow
def test_memory_goes_with_the_rows_however_uneven_the_classes():
    script = f"""
import re, spucb
flags = dict(policy=["adaptive", "oracle"], local=True, no_mlflow=True, no_report=True)
print(list(spucb.run("{uneven_classes(60_000, 4000)}", **flags)["cr"]))
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    ratios, kib = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()
    assert int(kib) < 2**20 and json.loads(ratios)[1] > 0.99


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.slow
def test_mixing_pays_in_its_experiment_and_the_baselines_learn_to_mix(real):
    trace = alibaba_sample() if real else "synthetic.csv"
    if not real:
        spucb.write_synthetic_trace(trace, 6000)
    runs = play("alibaba-mixing", trace, seeds="1-3", policies=["re-solve", "thompson", "one-hot"])
    assert (runs["v_mix"] > 1.2 * runs["v_fixed"]).all() and mean(runs, policy="one-hot") < 0.85
    assert min(mean(runs, policy="re-solve"), mean(runs, policy="thompson")) > 0.98
