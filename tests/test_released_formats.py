"""What commit 09e8818 stored opens whole and goes on, and released runs keep their ids."""

import gzip
import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from tests.support.mlflow_store import logged
from tests.support.shared import ROOT
from tests.support.stored_policies import opened
from tests.support.sweeps import cli, play, write

FIXTURES = ROOT / "tests/fixtures"
EXPECTED = json.loads((FIXTURES / "controllers-1/expected.json").read_text())
RUNS = json.loads((FIXTURES / "released-runs.json").read_text())


# The policies whose results have changed since, and so their ids.
CHANGED = {
    "09e8818": {"adaptive", "sp-ucb-olp", "greedy", "one-hot", "oracle"},
    "8206e66": {"adaptive"},
}
STORED = ["adaptive", "dual-descent", "greedy", "one-hot", "random", "reservoir", "sp-ucb-olp"]
FILES = [f"{name}.{kind}" for name in [*STORED, "ucb-bwk"] for kind in ("npz", "pickle.gz")]
RANDOM = np.random.default_rng(1)
REWARDS, USES = RANDOM.random((300, 3)) * [1, 1.2, 0.8], RANDOM.random((300, 3, 2))


def the_rest(gate, k):
    """A letter for each configuration, in upper case where the request is admitted."""
    decisions = ""
    for period in range(120, 300):
        k = gate.select() if k is None else k
        decisions += ("ABC" if gate.admit(REWARDS[period, k], USES[period, k]) else "abc")[k]
        k = None
    return decisions


def total(amounts, decisions):
    return sum(amounts[t, "ABC".index(k)] for t, k in enumerate(decisions, 120) if k.isupper())


@pytest.mark.parametrize("file", [*FILES, "planner.pickle.gz", "policy.pickle.gz"])
def test_a_controller_goes_on(file):
    name = file.partition(".")[0]
    gate, expected = opened(FIXTURES / "controllers-1" / file), EXPECTED[name]
    again, left = pickle.loads(pickle.dumps(gate)), gate.remaining
    assert gate.period == 120
    decisions = the_rest(gate, expected["selected"])
    assert decisions == the_rest(again, expected["selected"])
    assert gate.remaining == pytest.approx(left - total(USES, decisions))
    if name != "adaptive":
        assert decisions == expected["decisions"]
    else:  # it has changed, but it has the budget that it had, and makes as much of it
        assert 0 <= (left - total(USES, expected["decisions"])).min() < 1
        assert total(REWARDS, decisions) > 0.97 * total(REWARDS, expected["decisions"])


@pytest.mark.parametrize(("commit", "experiment"), [(c, name) for c in RUNS for name in RUNS[c]])
def test_runs_keep_their_ids_and_rewards(commit, experiment):
    released = RUNS[commit][experiment]
    runs = play(experiment, policies=list(released), seeds=1, rho=0.7, horizon=400)
    assert runs["label"].to_list() == list(released)
    for label, policy, run_id, reward in runs.select("label", "policy", "run_id", "reward").rows():
        released_id, released_reward = released[label]
        assert (run_id != released_id) == (policy in CHANGED[commit]), label
        if run_id == released_id:
            assert reward == pytest.approx(released_reward, rel=1e-12), label


@pytest.mark.slow
def test_a_folder_and_its_mlflow_store_take_more_runs(monkeypatch):
    shutil.copytree(FIXTURES / "results-1", "o")
    write("mlflow.db", gzip.decompress((FIXTURES / "mlflow-1.db.gz").read_bytes()))
    with closing(sqlite3.connect("mlflow.db")) as store, store:
        for table, column in (("runs", "artifact_uri"), ("experiments", "artifact_location")):
            moved = f"UPDATE {table} SET {column} = replace({column}, '/STORE', ?)"
            store.execute(moved, [str(Path.cwd())])
    uri = f"sqlite:///{Path('mlflow.db').absolute()}"
    before = {run.info.run_id: run.data.metrics for run in logged(uri, "run")}

    assert cli("sync", "o").status == 0 and len(logged(uri)) == 7
    more = ("--policy=random", "--seeds=1-3", "--horizon=20", "--local", "--out=o")
    status, output = cli("run", "demo", *more)
    assert status == 0 and "1 to do, 2 reused" in output
    after = {run.info.run_id: run.data.metrics for run in logged(uri, "run")}
    assert len(before) == 4 and len(after) == 5 and before.items() <= after.items()
