"""What the second formats stored opens, and goes on."""

import gzip
import pickle
import shutil

import pytest

import spucb
from replay.results.folder import ResultsFolder
from tests.support.shared import ROOT

FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.parametrize("file", ["adaptive.npz", "adaptive.pickle.gz"])
def test_a_controller_with_a_history_and_open_tickets(file):
    """It has 8 GPUs and a budget of 100 for 60 requests, and is 20 in: one held, one undecided."""
    path = FIXTURES / "controllers-2" / file
    if path.suffix == ".npz":
        gate = spucb.Controller.load(path)
    else:
        gate = pickle.loads(gzip.decompress(path.read_bytes()))
    held, undecided = gate.tickets
    assert (gate.period, gate.in_use.tolist(), gate.remaining.tolist()) == (20, [2], [80])
    gate.release(held, time=30.0)
    assert gate.decide(undecided, 9.0, [7, 1], duration=1.0)
    assert not gate.decide(gate.open(31.0), 9.0, [7, 1], duration=1.0)


def test_a_folder_with_groups_under_capacity():
    stored = ResultsFolder(shutil.copytree(FIXTURES / "results-2", "o"))
    tables = stored.runs(), stored.series().collect(), stored.groups().collect()
    stored.publish()
    again = stored.runs(), stored.series().collect(), stored.groups().collect()
    assert [table.height for table in tables] == [2, 40, 6]
    assert all(new.select(old.columns).equals(old) for old, new in zip(tables, again, strict=True))
