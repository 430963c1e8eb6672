"""What is compiled when, and how often."""

import os
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import spucb
from policies.helpers.code_cache import cache_root
from tests.support.shared import ROOT
from tests.support.sweeps import documented, ended, start, write


def python(script, *before, **environment):
    command = [*before, sys.executable, "-c", script]
    return subprocess.check_output(command, text=True, env=os.environ | environment).split()


def without_write_permission():
    """What makes a command obey the modes of files, which root doesn't."""
    return ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []


def read_only(folder):
    for path in [Path(folder), *Path(folder).rglob("*")]:
        path.chmod(0o555)


# Prints how many functions were compiled or loaded inside the requests of a Controller, and
# whether it got the loop of a replay.
LIVE = """
import pickle, sys
import numpy as np
from numba.core import event
import spucb

def serve(gate, contexts=(None,), late=False):
    random, held, timed = np.random.default_rng(0), [], len(gate.in_use)
    with event.install_recorder("numba:compiler_lock") as recorder:
        for period in range(1500):
            allowed = [1] if period % 100 == 99 else None
            ticket = gate.open(period if timed else None, contexts[period % len(contexts)], allowed)
            reward = period * (1 + period % 2) + random.random()
            use = random.random(timed + len(gate.remaining))
            admitted = gate.decide(ticket, reward, use, 3.0 if timed else None)
            if admitted and period > 1400:
                gate.fail(ticket)
            elif admitted:
                held += [ticket] * timed
                if late:
                    gate.settle(ticket, reward, use)
            if len(held) > 3:
                gate.release(held.pop(0), period)
    print(len(recorder.buffer), "policies.saddle.highs" in sys.modules)
    print(bool(gate._run.loop.play.signatures))
"""


@pytest.mark.parametrize(
    "arguments",
    [
        "spucb.Controller('adaptive', 2, [300] * 9, 1500)",
        "spucb.Controller.load('gate.npz')",
        "pickle.load(open('gate.pickle', 'rb'))",
        "spucb.Controller('my_planner.py:Periodic:every=5', 2, [300], 1500)",
        "spucb.Controller('adaptive', 2, [300], 1500, contexts=['a', 'b']), 'ab'",
        "spucb.Controller('adaptive', 2, [300], 1500, capacity=[3], late=True), late=True",
    ],
)
def test_no_live_request_waits_for_the_compiler(arguments):
    history = [[1.0, 2.0]] * 50, [[[1.0, 1.0]] * 2] * 50
    spucb.Controller("adaptive", 2, [300], 1500, capacity=[3], history=history).save("gate.npz")
    write("gate.pickle", pickle.dumps(spucb.Controller("ucb-bwk", 2, [300], 1500)))
    documented("Planner")
    assert python(f"{LIVE}\nserve({arguments})") == ["0", "True", "False"]


ANYTHING = """
from numba.core import event
import spucb
from policies.catalogue import POLICIES
from tests.support.prompts import routing
from tests.support.sweeps import play

with event.install_recorder("numba:compile") as recorder:
    for experiment in ("demo", "demo-capacity", "s0", routing()):
        play(experiment, policies=list(POLICIES), seeds=1, horizon=600)
    spucb.Controller("adaptive", 2, [300], 1500, capacity=[3], late=True)
print(*{each.data["dispatcher"].py_func.__qualname__ for _, each in recorder.buffer})
"""


def test_after_the_command_nothing_is_compiled_even_if_its_cache_is_read_only(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "image")
    output = subprocess.check_output(["spucb", "compile"], text=True)
    assert output.endswith(f"kept in {Path('image').absolute()}\n")
    read_only("image")
    for package in ("spucb", "cluster", "replay", "policies", "tests/support"):  # with no cache
        shutil.copytree(ROOT / package, package, ignore=shutil.ignore_patterns("__pycache__"))
    assert python(ANYTHING, *without_write_permission()) == []


# Prints what is announced, how often `normals` was compiled, and its result.
NORMALS = """
from policies.helpers import code_cache, keyed
with code_cache.on_compiling(print):
    draw = keyed.normals(0, 0, 1)[0]
print(len(keyed.normals.stats.cache_misses), draw)
"""


def test_processes_that_start_together_compile_a_function_once(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    script = f"import sys, policies.helpers.keyed\nprint(flush=True), sys.stdin.read()\n{NORMALS}"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(3)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        worker.stdin.close()
    said = [worker.stdout.read().split() for worker in workers if worker.wait() == 0]
    said.sort(key=lambda words: words[-2])
    assert [words[-2] for words in said] == ["0", "0", "1"] and said[-1][:2] == ["True", "False"]


# Defines what calls each function whose sums are regrouped, and gives a digest of the results.
SUMS = """
import hashlib
import numpy as np
from policies.adaptive import optimism
from policies.saddle import passes

PRICE = np.array([0.2, 0.3])

def admitted(values, sizes):
    means = np.zeros((2, 3))
    passes.admitted(values, sizes, PRICE, passes.workspace(values, sizes), means)
    return means

def bonuses(values, sizes):
    return optimism.bonuses(values, sizes, sizes + [0, 5], np.array([0.5, 0.5]), PRICE, 10**5)

def surpluses(values, sizes):
    return np.hstack(optimism.surpluses(values, sizes, PRICE))

def digest(function):
    random = np.random.default_rng(0)
    results = [function(random.random((2, 1, 3, n)), np.array([n, n])) for n in range(2, 300)]
    return hashlib.sha256(np.array(results).tobytes()).hexdigest()
"""


def test_sums_have_the_same_bits_whether_compiled_or_loaded_and_in_any_order(monkeypatch):
    def digests(*names):
        said = python(f"{SUMS}\nprint(*map(digest, [{', '.join(names)}]))")
        return dict(zip(names, said, strict=True))

    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    compiling = digests("admitted", "bonuses", "surpluses")
    assert digests("admitted", "bonuses", "surpluses") == compiling
    assert digests("surpluses", "bonuses", "admitted") == compiling


@pytest.mark.parametrize(
    "damaged",
    [lambda code: b"", lambda code: code[:-1000], lambda code: code[:500].ljust(len(code), b"\0")],
    ids=["empty", "cut", "zeroed"],
)
def test_a_damaged_file_is_compiled_again(damaged, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    first = python(NORMALS)
    for path in Path("cache/compiled").iterdir():
        path.write_bytes(damaged(path.read_bytes()))
    assert python(NORMALS) == first and first[:3] == ["True", "False", "1"]
    assert python(NORMALS) == ["0", first[-1]]


def test_with_no_writable_folder_each_process_compiles():
    Path("locked").mkdir(mode=0o555)
    said = python(NORMALS, *without_write_permission(), SPUCB_COMPILED="locked/cache")
    assert said[:3] == ["True", "False", "1"] and not any(Path("locked").iterdir())


def test_the_key_follows_every_source_that_a_loop_reads():
    for package in ("policies", "replay"):
        shutil.copytree(ROOT / package, package, ignore=shutil.ignore_patterns("__pycache__"))
    script = """
from policies.dual_descent import DualDescent
from policies.helpers.code_cache import sources_of
from replay.engine import loop, rule_code
print(sources_of(loop.__name__) + rule_code.compiled_methods([DualDescent.select])[1])
"""

    def key_after_editing(file):
        write(file, Path(file).read_text() + "\n# changed\n")
        return python(script)[0]

    first = python(script)[0]
    assert key_after_editing("replay/report/page.py") == first
    read = ("replay/scenarios/arrivals.py", "policies/dual_descent.py", "policies/samples.py")
    assert len({first, *map(key_after_editing, read)}) == 4


RULE = """
import os
from typing import NamedTuple
import numba, numpy as np, spucb
import helper

LEVELS = np.array([float(os.environ.get("LEVEL", 0.5))])

class Memory(NamedTuple):
    low: float
    high: float

class Mine(spucb.Rule):
    def __init__(self, low=0.0):
        self.low = low

    def start(self, run):
        self.state = Memory(float(self.low), 0.2)

    @staticmethod
    def admit(state, run, request):
        return request.reward > helper.scaled(LEVELS[0]) + state.low
"""
HELPER = """
import numba
FACTOR = 1.0

@numba.njit
def scaled(level):
    return FACTOR * level
"""


def test_a_users_rule_is_compiled_once_and_again_after_any_edit(monkeypatch):
    def run(*parameters):
        flags = "--local", "--no-mlflow", "--no-report", "--again", "--seeds=1", "--rho=9"
        policy = ":".join(["--policy=mine.py:Mine", *parameters])
        status, output = ended(start("run", "demo", "--horizon=300", policy, *flags))
        assert status == 0, output
        return "Compiling" in output, spucb.load_results("results/demo")["reward"][0]

    spucb.compile()
    shutil.copytree(cache_root() / "compiled", "cache/compiled")
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    write("mine.py", RULE), write("helper.py", HELPER)
    compiled, first = run()
    assert compiled and run() == (False, first)
    compiled, other = run("low=0.1")
    assert not compiled and other != first

    outcomes = []
    write("helper.py", HELPER.replace("1.0", "1.5"))
    outcomes.append(run())
    monkeypatch.setenv("LEVEL", "0.6")
    outcomes.append(run())
    write("mine.py", RULE.replace("low: float\n    high", "high: float\n    low"))
    outcomes.append(run())
    assert all(compiled for compiled, _ in outcomes)
    assert len({first, *(reward for _, reward in outcomes)}) == 4


@pytest.mark.slow
def test_the_manuals_rule_is_compiled_once():
    documented("Rule").replace("mine.py")
    flags = "--local", "--no-mlflow", "--no-report", "--again", "--seeds=1", "--horizon=300"
    for _ in range(2):
        status, output = ended(start("run", "demo", "--policy=mine.py:Pacing", *flags))
    assert status == 0 and "Compiling" not in output
