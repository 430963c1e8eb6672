"""What was stored goes on: by a7c839e (format 2), eb42d63 (Controller 3), 8206e66 (Controller 4)
and d8e79a0 (results folder 3, and Controller 5).
"""

import json
import pickle
import re
import shutil

import numpy as np
import pytest

from replay.results.folder import ResultsFolder
from tests.support.gateway import route
from tests.support.jobs import jobs, serve
from tests.support.shared import ROOT
from tests.support.stored_policies import opened
from tests.support.sweeps import cli

FIXTURES = ROOT / "tests/fixtures"


def files(pattern):
    return sorted(str(path.relative_to(FIXTURES)) for path in FIXTURES.glob(pattern))


def expected_of(file):
    folder, name = file.split("/")
    return json.loads((FIXTURES / folder / "expected.json").read_text())[name.partition(".")[0]]


@pytest.mark.parametrize("file", files("controllers-[23]/[ad]*z"))
def test_a_controller_with_a_history_and_open_tickets(file):
    """It has 8 GPUs and a budget of 100 for 60 requests, and is 20 in: one held, one undecided."""
    gate = opened(FIXTURES / file)
    held, undecided = gate.tickets
    assert (gate.period, gate.in_use.tolist(), gate.remaining.tolist()) == (20, [2], [80])
    gate.release(held, time=30.0)
    assert gate.decide(undecided, 9.0, [7, 1], duration=1.0)
    assert not gate.decide(gate.open(31.0), 9.0, [7, 1], duration=1.0)


@pytest.mark.parametrize("file", files("controllers-[2345]/busy-*"))
@pytest.mark.slow
def test_a_busy_controller_goes_on(file):
    """It is 300 jobs in, with some held and the last ticket undecided."""
    gate, expected = opened(FIXTURES / file), expected_of(file)
    courses = []
    for each in (pickle.loads(pickle.dumps(gate)), gate):
        *held, undecided = each.tickets
        assert (each.period, each.in_use.tolist()) == (300, expected["in_use"])
        leaving = sorted((expected["ends"][str(ticket.number)], ticket) for ticket in held)
        each.release(undecided)
        decisions = serve(each, jobs(1, 600), 300, None, leaving)
        courses.append("".join("ny"[admitted] for _, admitted in decisions))
    assert courses[0] == courses[1]
    if re.search("2/busy-(adaptive|derived)", file):  # under its new rule
        assert courses[0].count("y") == pytest.approx(expected["admitted"].count("y"), rel=0.25)
    else:
        assert courses[0] == expected["admitted"]


@pytest.mark.parametrize("file", files("controllers-[23]/planner*"))
def test_a_users_planner_goes_on(file):
    gate, random = opened(FIXTURES / file), np.random.default_rng(1)
    rewards, uses, decisions = random.random((300, 3)), random.random((300, 3, 2)), ""
    for period in range(120, 300):
        k = gate.select()
        decisions += ("ABC" if gate.admit(rewards[period, k], uses[period, k]) else "abc")[k]
    assert decisions == expected_of(file)["decisions"]


@pytest.mark.parametrize(
    ("folder", "rows"),
    [("results-2", [2, 40, 6]), ("results-2-again", [4, 80, 12]), ("results-3", [2, 40, 6])],
)
def test_a_folder_with_groups(folder, rows):
    stored = ResultsFolder(shutil.copytree(FIXTURES / folder, "o"))
    tables = stored.runs(), stored.series().collect(), stored.groups().collect()
    stored.publish()
    again = stored.runs(), stored.series().collect(), stored.groups().collect()
    assert [table.height for table in tables] == rows
    assert all(new.select(old.columns).equals(old) for old, new in zip(tables, again, strict=True))


@pytest.mark.parametrize("file", files("controllers-[45]/late-*"))
@pytest.mark.slow
def test_a_gateway_goes_on(file):
    """It has classes and late outcomes, and is 300 requests in, with tickets in every state."""
    gate, expected = opened(FIXTURES / file), expected_of(file)
    assert [[each.number, each.configuration] for each in gate.tickets] == expected["tickets"]
    for name in ("remaining", "in_use", "price", "mixture"):
        assert getattr(gate, name).tolist() == expected[name]
    decisions = route(gate, 300, 600)
    if re.search("until|capacity|history", file):  # where `adaptive` has changed
        assert decisions.count("B") == pytest.approx(expected["decisions"].count("B"), rel=0.05)
    else:
        assert decisions == expected["decisions"]
        assert gate.remaining.tolist() == expected["remaining_at_the_end"]


@pytest.mark.slow
def test_a_folder_without_the_work_of_its_groups_takes_runs_that_have_it():
    shutil.copytree(FIXTURES / "results-3", "o")
    assert cli("report", "o").status == 0
    status, output = cli("run", "o", "--add-policy=random", "--local", "--no-mlflow")
    assert status == 0 and "1 to do, 2 reused" in output
    groups = ResultsFolder("o").groups().collect()
    assert groups["asked/gpu"].is_null().to_list() == [True] * 6 + [False] * 3


@pytest.mark.parametrize("file", files("controllers-5/planner*"))
def test_a_planner_that_derives_from_adaptive_goes_on_with_its_history(file):
    gate = opened(FIXTURES / file)
    left, random = gate.remaining, np.random.default_rng(1)
    for _ in range(gate.period, 300):
        gate.select()
        gate.admit(random.random(), random.random(2))
    assert 0 <= (gate.remaining / left).min() < 0.05
