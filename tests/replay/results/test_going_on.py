"""`spucb run FOLDER`, and what is said when a command replaces another sweep's tables."""

import json
import os
import re
import shlex
import shutil
from pathlib import Path

import polars as pl
import pytest

import spucb
from replay.results.folder import ResultsFolder
from replay.results.going_on import prepare_any
from replay.sweeps.experiment import BUILT_IN
from replay.sweeps.sweep import prepare
from tests.support.numbered import numbered
from tests.support.prompts import routing
from tests.support.shared import ROOT
from tests.support.sweeps import cli, documented, write

pytestmark = pytest.mark.slow

HERE = "--local", "--no-mlflow"
QUIETLY = {"local": True, "no_mlflow": True}
OPEN_ENDED = """
horizon = 9
[[configuration]]
name = "a"
reward = { normal = [1, 1], clip = [-inf, 2] }
use.clip = { normal = [1, 1], truncate = [0, inf] }
"""


@pytest.mark.parametrize(
    "experiment",
    [
        *(name for name, path in BUILT_IN.items() if "[trace]" not in path.read_text()),
        "demo",
        lambda: write("e.toml", OPEN_ENDED),
        lambda: numbered('group = "tier"\nhistory = 50\nwindow = "random"', timed=True),
        routing,
    ],
)
def test_a_folder_has_all_that_its_sweep_needs(experiment):
    first = prepare(experiment() if callable(experiment) else experiment)
    with (folder := ResultsFolder("o")).locked():
        folder.begin(first, first.run_list())
    assert prepare_any("o").run_list().equals(first.run_list())


def test_flags_are_kept_changed_or_added_from_any_folder():
    Path("project").mkdir()
    os.chdir("project")
    file, policy = numbered(), f"{documented('Policy')}:Pacer"
    Path("numbered.csv").rename("other.csv")
    flags = "--trace=oth*.csv", "--window=random", "--horizon=50", "--seeds=1-2", "--decisions"
    assert cli("run", file, *flags, f"--policy={policy}", "--out=a", *HERE).status == 0
    first = spucb.load_results("a")
    file.unlink()
    os.chdir("..")
    Path("project").rename("moved")

    status, output = cli("run", "moved/a", "--add-policy=random", *HERE)
    assert status == 0 and "2 to do, 2 reused" in output and "replaces" not in output
    assert spucb.load_results("moved/a").filter(label=policy).equals(first)
    assert len(list(Path("moved/a/decisions").iterdir())) == 4 and not Path("results").exists()
    assert spucb.run("moved/a", seeds="1-3", out="b", **QUIETLY).height == 6
    assert spucb.load_results("moved/a").height == 4


@pytest.mark.parametrize(
    ("name", "runs"), [("results-1", 2), ("results-2", 1), ("results-2-again", 2)]
)
def test_a_released_folder_goes_on(name, runs):
    shutil.copytree(ROOT / "tests/fixtures" / name, "results/o")
    numbered()
    before = spucb.load_results("results/o")
    os.chdir("results")
    assert cli("run", "o", "--add-policy=first-come", *HERE).status == 0
    after = spucb.load_results("o")
    assert after.filter(label="first-come").height == runs
    assert before.height and set(before["label"]) <= set(after["label"])
    # The other policies have had new versions since.
    assert set(before.filter(label="random")["run_id"]) <= set(after["run_id"])


@pytest.mark.parametrize("second", [["example-1"], ["o", "--policy=greedy"], ["o", "--seeds=2"]])
def test_replaced_tables_come_back_by_the_command_that_is_shown(second):
    first = spucb.run(numbered(), policy="random", seeds="1-2", out="o", **QUIETLY)
    output = cli("run", *second, "--horizon=20", "--out=o", *HERE).output
    command = re.search(r"This replaces .* numbered.*: spucb (run .*)", output)[1]
    status, output = cli(*shlex.split(command), *HERE)
    assert status == 0 and "0 to do" in output and spucb.load_results("o").equals(first)


def test_what_a_folder_cannot_keep_is_asked_for():
    class Mine(spucb.FirstCome): ...

    file, frame = numbered(), pl.read_csv("numbered.csv")
    spucb.run(file, trace=frame, policy=Mine, seeds=1, out="o", **QUIETLY)
    with pytest.raises(spucb.InputError, match=r"data frame.*trace="):
        spucb.run("o", **QUIETLY)
    with pytest.raises(spucb.InputError, match=r"Mine as a Python object.*policy="):
        spucb.run("o", trace=frame, **QUIETLY)
    assert spucb.run("o", trace=frame, policy=[Mine, "random"], **QUIETLY).height == 2


def test_what_has_gone_is_named_and_nothing_is_lost():
    policy = documented("Policy")
    first = spucb.run(numbered(), policy=f"{policy}:Pacer", seeds=1, out="o", **QUIETLY)
    for gone, cure in ((policy, "--policy"), (Path("numbered.csv"), "--trace")):
        gone.unlink()
        status, output = cli("run", "o", *HERE)
        assert status == 2 and gone.name in output and cure in output
    assert spucb.load_results("o").equals(first)
    assert "holds no results" in cli("run", ".", *HERE).output
    write("o/sweep.json", json.dumps({"format": 2}))
    assert "damaged" in cli("run", "o", *HERE).output


def test_a_trace_or_a_policy_that_has_changed_is_named():
    policy = documented("Policy")
    spucb.run(numbered(), policy=[f"{policy}:Pacer", "random"], seeds=1, out="o", **QUIETLY)
    assert "has changed" not in cli("run", "o", *HERE).output
    write(policy, policy.read_text().replace("return 0", "return 1"))
    output = cli("run", "o", *HERE).output
    assert f"The code of {policy}:Pacer has changed" in output and "1 to do, 1 reused" in output
    pl.read_csv("numbered.csv").head(500).write_csv("numbered.csv")
    output = cli("run", "o", *HERE).output
    assert re.search(r"numbered.csv has changed .* 500 usable rows, where there were 600", output)
    assert "The code" not in output
