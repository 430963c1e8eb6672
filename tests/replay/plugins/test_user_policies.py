import copy

import numpy as np
import pytest

import spucb
from policies.catalogue import VERSIONS
from replay.engine.decision_log import ADMITTED
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.sweeps.sweep import prepare
from tests.support.jobs import experiment, jobs
from tests.support.sweeps import cli, documented, mean, play, write

THRESHOLD = """
import spucb
from helper import LEVEL

class Threshold(spucb.Policy):
    def __init__(self, scale=1.0):
        self.scale = scale
    def select(self, run):
        return int(run.random.integers(run.configurations))
    def admit(self, run, k, reward, consumption):
        return reward > LEVEL * self.scale
"""


@pytest.mark.slow
def test_the_policies_in_the_docs_run():
    examples = {"Planner": "Periodic", "Policy": "Pacer", "Rule": "Pacing"}
    specs = [f"{documented(kind)}:{name}" for kind, name in examples.items()]
    runs = play("demo", policies=[*specs, "random"], seeds="1-2")
    assert all(mean(runs, label=spec) > mean(runs, label="random") for spec in specs)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("select(state, run): return 2", "one of 0 to 1"),
        ("select(state, run): return int(run.counts[5])", "IndexError"),
        ("learn(state, run, request, wanted): run.used[0] = 0", "readonly"),
        ("learn(state, run, request, wanted): request.consumption[0] = 0", "readonly"),
    ],
)
@pytest.mark.slow
def test_a_rule_cannot_reach_past_what_it_is_shown(method, message):
    write("bad.py", f"import spucb\nclass Bad(spucb.Rule):\n    @staticmethod\n    def {method}\n")
    with pytest.raises(AssertionError, match=message):
        play("example-1", policies="bad.py:Bad", seeds=1)


@pytest.mark.slow
def test_a_users_rule_is_told_of_each_stay_that_ends():
    class Listing(spucb.Rule):
        def start(self, run):
            self.state = np.full((200, 4), np.nan)

        @staticmethod
        def admit(state, run, request):
            run.tag[0] = run.period
            return True

        @staticmethod
        def ended(state, run, stay):
            state[stay.tag, 0] = stay.reward
            state[stay.tag, 1] = stay.consumption[0]
            state[stay.tag, 2] = stay.estimate
            state[stay.tag, 3] = stay.duration

    workload, rule = jobs(0, whole=True), Listing()
    sweep = prepare(experiment(), workload.frame())
    setup = RunSetup(2, np.array([5.0, 2.0]), np.ones(2, bool), 200, 0, log_rows=200)
    run = Run(rule, setup).start()
    solve_inline(run.advance(next(sweep.scenario.stream(sweep.rows, 200, 200))(0)))
    options = [workload.under(k) for k in range(2)]
    facts = np.array([np.column_stack([o[0], o[1][:, 0], o[3], o[2]]) for o in options])
    expected = facts[run.log.configuration, np.arange(200)]
    has_ended = (run.log.outcome == ADMITTED) & (
        workload.time + expected[:, 3] <= workload.time[-1]
    )
    assert has_ended.sum() > 40 and (expected[has_ended, 3] == 0).any()
    assert rule.state[has_ended] == pytest.approx(expected[has_ended])
    assert np.isnan(rule.state[~has_ended]).all()


def test_a_copy_of_the_view_keeps_its_moment_and_can_be_changed():
    class Halving(spucb.Greedy):
        def start(self, run):
            self.first = copy.copy(run)
            self.first.budget = run.budget / 2
            super().start(self.first)

        def plan(self, run):
            assert self.first.period == 0 and (run.budget == 2 * self.first.budget).all()
            return super().plan(run)

    halved, whole = play("s4", policies=[Halving, "greedy"], seeds=1, rho=0.7)["used/r1"]
    assert halved == pytest.approx(whole / 2, rel=0.25)


@pytest.mark.slow
def test_built_in_policies_can_be_subclassed():
    class Bolder(spucb.SpUcbOlp):
        def radius(self, run):
            return 2 * super().radius(run)

    class Choosy(spucb.DualDescent):
        @staticmethod
        def admit(state, run, request):
            return False

    policies = [Bolder, "sp-ucb-olp:alpha=0.2", Choosy]
    ours, doubled, nothing = play("example-1", policies=policies, seeds=1)["reward"]
    assert ours == doubled > nothing == 0


def test_a_new_version_of_one_policy_leaves_the_ids_of_the_others(monkeypatch):
    before = prepare("s4", seeds=1, rho=1).run_list()
    monkeypatch.setitem(VERSIONS, "one-hot", 99)
    changed = prepare("s4", seeds=1, rho=1).run_list()["run_id"] != before["run_id"]
    assert before.filter(changed)["policy"].to_list() == ["one-hot"]


def test_a_file_and_a_module_agree_and_any_edit_makes_new_runs():
    write("mine.py", THRESHOLD), write("helper.py", "LEVEL = 1.0")

    def run(spec):
        return play("example-1", policies=spec, seeds=1).select("run_id", "reward", "policy").row(0)

    first = run("mine.py:Threshold")
    assert (
        first == run("mine:Threshold") == run("./mine.py:Threshold:scale=1.0")
        and first[2] == "Threshold"
    )
    others = [run("mine.py:Threshold:scale=1.5")]
    write("helper.py", "LEVEL = 0.5")
    others.append(run("mine.py:Threshold"))
    write("mine.py", THRESHOLD.replace(">", "<"))
    others.append(run("mine:Threshold"))
    assert all(len(set(column)) == 4 for column in list(zip(first, *others, strict=True))[:2])


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("raise KeyError('mine')", "KeyError: 'mine'"),
        ("raise SystemExit(0)", "SystemExit"),
        ("return None", "must return a Plan"),
        ("return spucb.Plan([0.7, 0.7])", "sum to 1"),
        ("return spucb.Plan([1, 0], [float('nan'), 0])", "finite prices"),
        ("yield spucb.SaddleProblem(run.samples, [1, 2, 3])", "shape (2,)"),
    ],
)
def test_a_policy_that_goes_wrong_fails_its_own_runs(body, message):
    write(
        "bad.py",
        f"import spucb\nclass Bad(spucb.Planner):\n    def plan(self, run):\n        {body}\n",
    )
    with pytest.raises(spucb.SweepError) as raised:
        spucb.run("example-1", policy="bad.py:Bad", seeds="1-2", local=True, no_mlflow=True)
    assert message in str(raised.value) and "2 run(s) failed" in str(raised.value)


def test_the_others_finish_and_the_status_is_1():
    (
        write("mine.py", THRESHOLD.replace("reward > LEVEL", "1 / (run.seed - 2) > LEVEL")),
        write("helper.py", "LEVEL = 0"),
    )
    status, output = cli(
        "run",
        "example-1",
        "--policy=mine.py:Threshold",
        "--policy=random",
        "--seeds=1-3",
        "--local",
        "--no-mlflow",
    )
    assert status == 1 and 'mine.py", line 11, in admit' in output and "ZeroDivisionError" in output
    assert spucb.load_results("results/example-1")["seed"].to_list() == [1, 1, 2, 3, 3]


@pytest.mark.parametrize(
    ("source", "spec", "message"),
    [
        ("", "absent.py:A", "no file"),
        ("", "absent:A", "No module named 'absent'"),
        ("class Mine: pass", "p.py:Mien", "Did you mean 'Mine'"),
        ("class A: pass", "p.py:A", "Derive it from spucb.Planner"),
        ("import spucb\nclass A(spucb.Policy): pass", "p.py:A", "lacks admit() and select()"),
        ("x = (", "p.py:A", "SyntaxError"),
        ("\n1 / 0", "p.py:A", "p.py, line 2"),
        (THRESHOLD, "p.py:Threshold:scal=1", "Did you mean 'scale'"),
    ],
)
def test_a_wrong_spec_is_bad_input(source, spec, message):
    write("p.py", source), write("helper.py", "LEVEL = 0")
    status, output = cli("run", "example-1", "--policy", spec)
    assert status == 2 and message in output
