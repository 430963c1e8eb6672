"""What commit 09e8818 stored opens whole, and goes on as it would have."""

import gzip
import json
import pickle
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

from policies.catalogue import VERSIONS
from tests.support.mlflow_store import logged
from tests.support.shared import ROOT
from tests.support.stored_policies import opened
from tests.support.sweeps import cli, play, write

FIXTURES = ROOT / "tests/fixtures"
EXPECTED = json.loads((FIXTURES / "controllers-1/expected.json").read_text())
RUNS = json.loads((FIXTURES / "released-runs.json").read_text())


def is_unchanged(label):
    return VERSIONS.get(label.partition(":")[0], 1) == 1


def the_rest(gate, k):
    """A letter for each configuration, in upper case where the request is admitted."""
    random, decisions = np.random.default_rng(1), ""
    rewards, uses = random.random((300, 3)) * [1, 1.2, 0.8], random.random((300, 3, 2))
    for period in range(120, 300):
        k = gate.select() if k is None else k
        decisions += ("ABC" if gate.admit(rewards[period, k], uses[period, k]) else "abc")[k]
        k = None
    return decisions


@pytest.mark.parametrize("file", sorted(path.name for path in FIXTURES.glob("controllers-1/*z")))
def test_a_controller_goes_on(file):
    name = file.partition(".")[0]
    gate, expected = opened(FIXTURES / "controllers-1" / file), EXPECTED[name]
    again = pickle.loads(pickle.dumps(gate))
    assert gate.period == 120
    decisions = the_rest(gate, expected["selected"])
    assert decisions == the_rest(again, expected["selected"])
    if name != "adaptive":
        assert decisions == expected["decisions"]
    else:  # the plan in force is still the stored one
        assert decisions[0] == expected["decisions"][0] and gate.remaining.min() < 2


@pytest.mark.parametrize("experiment", RUNS)
def test_runs_keep_their_ids_and_rewards(experiment):
    runs = play(experiment, policies=list(RUNS[experiment]), seeds=1, rho=0.7, horizon=400)
    for label, run_id, reward in runs.select("label", "run_id", "reward").rows():
        released_id, released_reward = RUNS[experiment][label]
        assert (run_id == released_id) == is_unchanged(label)
        # The oracle's price tied with some of its own requests, where CPUs differ in the last bit.
        if label not in ("adaptive", "oracle"):
            assert reward == pytest.approx(released_reward, rel=1e-12)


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
