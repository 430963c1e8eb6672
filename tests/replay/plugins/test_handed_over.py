"""Classes and instances from a script or a notebook, and users' files that are named like ours."""

import subprocess
import sys

import pytest

import spucb
from replay.plugins.specs import parse_spec
from tests.support.sweeps import cli, play, write

LEVEL = 0.5


class Threshold(spucb.Policy):
    def __init__(self, scale=1):
        self.scale = scale
        self.seen = 0

    def select(self, run):
        return 0

    def admit(self, run, k, reward, consumption):
        self.seen += 1
        return reward > LEVEL * self.scale


class Compiled(spucb.Rule):
    @staticmethod
    def admit(state, run, request):
        return request.reward > LEVEL


def outcome(policy):
    return play("example-1", policies=policy, seeds=1).select("run_id", "reward").row(0)


@pytest.mark.parametrize("policy", [Threshold, Compiled])
@pytest.mark.slow
def test_a_changed_global_makes_a_new_run_and_the_class_is_left_alone(policy, monkeypatch):
    def live():
        gate = spucb.Controller(policy, 1, [9], 9)
        return gate.decide(gate.open(), 1.0, [1])

    members, before = dict(vars(policy)), outcome(policy)
    assert live()
    monkeypatch.setitem(globals(), "LEVEL", 1.5)
    after = outcome(policy)
    assert before[0] != after[0] and before[1] > after[1] and not live()
    assert dict(vars(policy)) == members and policy.admit.__globals__ is globals()


def test_instances():
    ours = Threshold(scale=3)
    runs = play("example-1", policies=[ours, Threshold(), spucb.Greedy(resolve=5)], seeds="1-2")
    assert runs["label"][:3].to_list() == [
        "Threshold:scale=3",
        "Threshold:scale=1",
        "greedy:resolve=5",
    ]
    assert runs["reward"][0] < runs["reward"][1] == outcome(Threshold)[1] and ours.seen == 0
    other = Threshold(scale=3)
    other.seen = 1
    assert play("example-1", policies=[ours, other], seeds=1)["label"][1] == "Threshold:scale=3 (2)"


SCRIPT = """
import dataclasses, enum, functools
import numpy as np, spucb, settings
from replay.plugins.specs import parse_spec
TABLE, NAMES = np.arange(3.0), {"a", "b", "c", "d"}
UNUSED = 1
class Mode(enum.Enum):
    ON = 1
@functools.cache
def helper(x, by=2):
    return x * by
@dataclasses.dataclass
class Mine(spucb.Planner):
    every: int = 5
    def plan(self, run):
        return spucb.Plan([helper(settings.LEVEL) * TABLE[Mode.ON.value], len(NAMES) in {4, 5}])
print(parse_spec(Mine).digest)
"""


@pytest.mark.slow
def test_an_id_changes_when_behaviour_can_and_only_then():
    def digest(old="", new="", settings="LEVEL = 0\nOTHER = 1"):
        write("settings.py", settings), write("script.py", SCRIPT.replace(old, new, 1))
        return subprocess.check_output([sys.executable, "-B", "script.py"])

    same = {
        digest(),
        digest("UNUSED = 1", "UNUSED = 2\n\n# moved", "LEVEL = 0\nOTHER = 2"),
        digest("run):\n", 'run):\n        "Now with a docstring."\n'),
    }
    others = {
        digest("arange(3.0)", "ones(3)"),
        digest("by=2", "by=3"),
        digest(settings="LEVEL = 1"),
    }
    assert len(same) == 1 and len(same | others) == 4


def test_what_cannot_travel_is_refused():
    class Leaky(Threshold):
        rows = (n for n in range(3))

    with pytest.raises(spucb.InputError, match="can't be sent"):
        parse_spec(Leaky)


MINE = """
import spucb
class Mine(spucb.Planner):
    def plan(self, run):
        return spucb.Plan([1, 0])
"""
RUN = "print(spucb.run('example-1', policy=Mine, seeds=1, no_mlflow=True, local={})['accepted'][0])"


@pytest.mark.parametrize(
    ("file", "start", "local"),
    [
        ("policies.py", "from policies import Mine; import spucb", False),
        ("policies/mine.py", "import spucb; spucb.Plan; from policies.mine import Mine", True),
        ("cluster.py", "import spucb; spucb.run; from cluster import Mine", True),
        ("replay.py", "import replay, spucb; Mine = replay.Mine", True),
    ],
)
@pytest.mark.slow
def test_a_script_beside_a_namesake(file, start, local):
    write(file, MINE), write("script.py", f"{start}\n{RUN.format(local)}")
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "50\n"


@pytest.mark.slow
def test_a_namesake_that_cannot_work_is_named():
    write("policies/__init__.py", ""), write("policies/greedy.py", MINE)
    write("script.py", "from policies.greedy import Mine")
    failed = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True)
    assert "greedy.py clashes" in failed.stderr and "Rename" in failed.stderr
    assert "policies/greedy.py:Mine" in cli("run", "--policy=policies.greedy:Mine").output


@pytest.mark.parametrize(
    ("file", "module"), [("policies.py", "policies"), ("replay/x.py", "replay.x")]
)
def test_a_spec_may_name_a_namesake(file, module):
    write(file, MINE), write("other.py", f"from {module} import Mine")
    ours = sys.modules[module.partition(".")[0]]
    runs = play("example-1", policies=[f"{module}:Mine", "other.py:Mine"], seeds=1)
    assert runs["accepted"].to_list() == [50, 50] and sys.modules[ours.__name__] is ours
