"""Decisions, groups, grids, and playing more or again."""

from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import spucb
from cluster.driver import RunOptions, SweepListener, run_sweep
from replay.report.figures import FIGURES
from replay.sweeps.sweep import prepare
from tests.support.mlflow_store import logged
from tests.support.numbered import ROWS, numbered
from tests.support.sweeps import cli, documented, play, write

pytestmark = pytest.mark.slow

HERE = {"local": True, "no_mlflow": True, "out": "o"}


@pytest.fixture(autouse=True)
def only_their_figures(monkeypatch):
    theirs = {
        title: draw for title, draw in FIGURES.items() if title.endswith(("group", "parameter"))
    }
    monkeypatch.setattr("replay.report.page.FIGURES", theirs)


def decisions(run, folder="o"):
    return pl.read_parquet(f"{folder}/decisions/{run['run_id']}.parquet")


@pytest.mark.parametrize("timed", [False, True])
def test_decisions_and_groups_add_up_to_their_run(timed):
    policies = ["adaptive", "greedy", "exponential", "random", f"{documented('Policy')}:Pacer"]
    flags = {"policies": policies, "seeds": "1-2", "window": "random", "horizon": 300}
    plain = play(numbered(timed=timed), **flags)
    sweep = prepare(numbered('group = "tier"', timed), decisions=True, **flags)
    runs = run_sweep(sweep, RunOptions("o", local=True, chunk_size=77), SweepListener()).runs
    assert_frame_equal(
        runs.drop("run_id", "sweep"), plain.drop("run_id", "sweep"), check_exact=True
    )
    groups = pl.read_parquet("o/groups.parquet")
    for run in runs.to_dicts():
        told, own = decisions(run), groups.filter(run_id=run["run_id"])
        admitted, outcomes = told.filter(outcome="admitted"), told["outcome"].to_list()
        assert (
            told["period"].to_list() == list(range(300)) and own["arrivals"].to_list() == [100] * 3
        )
        assert (told["time"] == told["period"] + run["start"] + 1).all()
        assert (told["line"] == ROWS + 2 - told["time"]).all()
        assert admitted.height == own["admitted"].sum() == run["accepted"]
        assert admitted["reward"].sum() == pytest.approx(run["reward"])
        for group, reward in own.select("group", "reward").rows():
            assert admitted.filter(pl.col("group").eq_missing(group))[
                "reward"
            ].sum() == pytest.approx(reward)
        if timed:
            assert outcomes.count("no room") == run["blocked"]
        else:
            assert admitted["use/n"].sum() == pytest.approx(run["used/n"])
        assert outcomes.count("observed") == {"greedy": 2, "adaptive": 4 * (not timed)}.get(
            run["policy"], 0
        )
        if run["policy"] != "Pacer":
            assert (
                told.filter(outcome="priced out")["reward"]
                <= told.filter(outcome="priced out")["cost"] * 1.00001
            ).all()
            assert (
                admitted.filter(pl.col("cost") > 0)
                .select(pl.col("reward") * 1.00001 > pl.col("cost"))
                .to_series()
            ).all()
    page = Path("o/report.html").read_text()
    assert "=cmd|&lt;b&gt;" in page and "(none)" in page and "fares worst" in page
    assert (
        "'=cmd" in Path("o/groups.csv").read_text()
        and Path("o/figures/admitted_by_group.pdf").exists()
    )


def test_decisions_are_made_for_runs_that_the_folder_has_without_them():
    before = spucb.run("example-1", policy="random", seeds="1-2", **HERE)
    command = (
        "run",
        "example-1",
        "--policy=random",
        "--seeds=1-2",
        "--decisions",
        "--local",
        "--no-mlflow",
        "--out=o",
    )
    assert "2 to do" in cli(*command).output and "0 to do" in cli(*command).output
    assert_frame_equal(spucb.load_results("o"), before)
    assert decisions(before.row(0, named=True))["line"].null_count() == 100


def test_groups_of_numbers_and_too_many(monkeypatch):
    spucb.run(numbered('group = "FLOOR(lasts / 10)"'), seeds=1, **HERE)
    assert sorted(pl.read_parquet("o/groups.parquet")["group"]) == ["0", "1", "2"]
    monkeypatch.setattr("replay.common.limits.GROUPS", 50)
    assert "CASE WHEN" in cli("run", numbered('group = "number"')).output


def test_a_grid_beside_the_experiments_own_policies():
    grid = "sp-ucb-olp:alpha=[0.01,1],resolve=[5,doubling]"
    flags = "--seeds=1", "--rho=0.5,0.7", "--rho=1", "--local", "--no-mlflow", "--out=o"
    assert cli("run", "example-1", f"--add-policy={grid}", *flags).status == 0
    runs = spucb.load_results("o")
    assert runs["rho"].unique().sort().to_list() == [0.5, 0.7, 1] and runs.height == 3 * (5 + 4)
    assert runs["param/alpha"][:9].to_list() == [None, 0.1, None, None, None, 0.01, 0.01, 1, 1]
    assert runs["param/resolve"][5:7].to_list() == ["5", "doubling"]
    assert Path("o/figures/cr_against_parameter.png").exists()


READER = """
import spucb
class Reader(spucb.Planner):
    def plan(self, run):
        return spucb.Plan([1, 0], [float(open("price").read()), 0])
"""


def test_again_replaces_runs_in_the_folder_and_in_mlflow(store):
    flags = {"policy": f"{write('p.py', READER)}:Reader", "seeds": "1-2", "local": True, "out": "o"}
    write("price", "0")
    first = spucb.run("example-1", **flags, decisions=True)
    write("price", "1.9")
    second = spucb.run("example-1", **flags, again=True)
    assert (second["reward"] < first["reward"]).all() and not list(Path("o/decisions").iterdir())
    assert_frame_equal(spucb.run("example-1", **flags, no_mlflow=True), second)
    assert sorted(run.data.metrics["reward"] for run in logged(store, "run")) == sorted(
        second["reward"]
    )
    (summary,) = logged(store, "summary")
    assert summary.data.metrics["reward"] == pytest.approx(second["reward"].mean())


def test_progress_is_shown_while_a_trace_is_read(monkeypatch):
    monkeypatch.setattr("spucb.terminal._QUIET", 0.0)
    spucb.write_synthetic_trace("t.csv", 321, seed=77)
    assert "Reading the trace: 321 rows" in cli("inspect", "t.csv").output
