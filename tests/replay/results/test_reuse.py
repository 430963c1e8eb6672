"""A stored run is reused if, and only if, it is what would be played now."""

import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import spucb
from replay.results.regret import CAUSES
from replay.sweeps.sweep import prepare
from replay.traces.expressions import Expression
from tests.support.mlflow_store import logged
from tests.support.readings import experiment
from tests.support.shared import ROOT
from tests.support.sweeps import cli, play, write

pytestmark = pytest.mark.slow

HERE = ("--local", "--no-mlflow", "--out=o")
MOODY = """
from pathlib import Path
import spucb

class Moody(spucb.Planner):
    def plan(self, run):
        if run.seed == 2 and Path("mood").exists():
            raise {"cross": KeyError, "interrupt": KeyboardInterrupt}[Path("mood").read_text()]
        return spucb.Plan([1, 0])
"""


@pytest.mark.parametrize(("mood", "status", "owed"), [("cross", 1, 1), ("interrupt", 130, 3)])
def test_a_run_that_was_asked_for_again_is_owed_until_it_succeeds(mood, status, owed):
    command = "run", "example-1", f"--policy={write('p.py', MOODY)}:Moody", "--seeds=1-3", *HERE
    assert cli(*command).status == 0
    write("mood", mood)
    assert cli(*command, "--again").status == status
    assert spucb.load_results("o").height == 3 - owed
    assert cli(*command).status == status and Path("o/failures.txt").exists() == (status == 1)
    Path("mood").unlink()
    assert f"Runs: {owed} to do" in cli(*command).output
    assert "Runs: 0 to do, 3 reused" in cli(*command).output


def test_mlflow_shows_no_run_that_is_owed(store):
    command = "run", "example-1", f"--policy={write('p.py', MOODY)}:Moody", "--seeds=1-3", "--local"
    cli(*command), write("mood", "cross"), cli(*command, "--again")
    seeds = [run.data.params["seed"] for run in logged(f"sqlite:///{Path.cwd()}/mlflow.db", "run")]
    assert sorted(seeds) == ["1", "3"]


def earlier(name):
    """Folders in which 09e8818 played dual-descent and random, and then a7c839e first-come.

    The former took NULL for a word. That changes the best configuration's reward in `best`, a poor
    one's in `poor`, and none in `neither`. Their budgets' keys are not in the resources' order.
    """
    shutil.copytree(ROOT / "tests/fixtures/readings", ".", dirs_exist_ok=True)
    Path(name).rename("o")
    return "run", f"{name}.toml", "--add-policy=first-come", *HERE


@pytest.mark.parametrize(("name", "reused"), [("best", 2), ("poor", 2), ("neither", 6)])
def test_an_earlier_releases_runs_are_reused_where_it_read_the_same(name, reused):
    command = earlier(name)
    parts = {path: path.read_bytes() for path in Path("o/parts").glob("*.parquet")}
    output = cli(*command).output
    assert f"Runs: {6 - reused} to do, {reused} reused" in output
    assert ("read differently" in output) == (reused < 6)
    fresh = play(f"{name}.toml", add_policy="first-come")
    unknown = "run_id", *CAUSES  # which those releases didn't record
    assert_frame_equal(spucb.load_results("o").drop(unknown), fresh.drop(unknown))
    assert parts == {path: path.read_bytes() for path in parts}
    output = cli(*command).output
    assert "0 to do, 6 reused" in output and "Checking" not in output


def test_a_later_change_of_reading_plays_the_runs_again_and_loses_none(monkeypatch):
    file = experiment("x\n1\n2\n3\n", 'resources.x = "x"', 'name = "a"\nreward = "x"')
    command = "run", file, "--policy=random", "--seeds=1", *HERE
    assert "1 to do" in cli(*command).output
    assert "1 reused" in cli(*command, "--decisions").output + cli(*command).output
    before, numbers = spucb.load_results("o"), Expression.numbers
    with monkeypatch.context() as patch:
        patch.setattr(Expression, "numbers", lambda *given: numbers(*given) * 2)
        assert "1 to do" in cli(*command).output and "1 reused" in cli(*command).output
        assert spucb.load_results("o")["run_id"][0] != before["run_id"][0]
    assert "1 reused" in cli(*command).output
    assert_frame_equal(spucb.load_results("o"), before)


def test_ids_ignore_the_order_of_keys_and_the_folders_above_a_trace():
    def ids(folder, amounts, x="x"):
        write(f"{folder}/table/a.csv", "x,y\n1,2\n")
        trace = f'resources = {{ x = "{x}", y = "y" }}\n[budget]\ntotal = {{ {amounts} }}'
        file = experiment(
            Path(folder, "table"), trace, f'name = "a"\nreward = 1\nuse = {{ {amounts} }}'
        )
        return prepare(file).run_list()["run_id"].to_list()

    assert ids("run=1", "x = 1, y = 2") == ids("run=2", "y = 2, x = 1") == ids("b", "x = 1, y = 2")
    assert ids("run=1", "x = 1", x="run") != ids("run=2", "x = 1", x="run")
    assert ids("b", "x = 1, y = 2") != ids("b", "y = 1, x = 2")


def test_a_damaged_list_is_named():
    command = "run", experiment("x\n1\n", 'resources.x = "x"'), "--policy=random", *HERE
    cli(*command)
    write(next(Path("o/parts").glob("*.requests")), "oops")
    status, output = cli(*command)
    assert status == 2 and ".requests is damaged" in output
    assert pl.read_parquet("o/runs.parquet").height == 10
