"""What is compiled when, and how often."""

import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.registry import CPUDispatcher

import spucb
from tests.support.shared import ROOT
from tests.support.sweeps import cli, documented, write

# Prints how many functions were compiled or loaded inside the requests of each Controller.
LIVE = """
import pickle, sys
import numpy as np
from numba.core import event
import spucb

def serve(gate, resources, timed):
    random, held = np.random.default_rng(0), []
    with event.install_recorder("numba:compiler_lock") as recorder:
        for period in range(1500):
            ticket = gate.open(period if timed else None)
            reward, use = period + random.random(), random.random(resources)
            if gate.decide(ticket, reward, use, 3.0 if timed else None) and timed:
                held.append(ticket)
            if len(held) > 3:
                gate.release(held.pop(0), period)
    print(len(recorder.buffer), "policies.saddle.highs" in sys.modules)
"""


@pytest.mark.parametrize(
    ("gate", "resources", "timed"),
    [
        ("spucb.Controller('adaptive', 2, [300] * 9, 1500)", 9, False),
        ("spucb.Controller.load('gate.npz')", 2, True),
        ("pickle.load(open('gate.pickle', 'rb'))", 1, False),
        ("spucb.Controller('my_planner.py:Periodic:every=5', 2, [300], 1500)", 1, False),
    ],
)
def test_no_live_request_waits_for_the_compiler(gate, resources, timed):
    history = [[1.0, 2.0]] * 50, [[[1.0, 1.0]] * 2] * 50
    spucb.Controller("adaptive", 2, [300], 1500, capacity=[3], history=history).save("gate.npz")
    write("gate.pickle", pickle.dumps(spucb.Controller("ucb-bwk", 2, [300], 1500)))
    documented("Planner")
    script = f"{LIVE}\nserve({gate}, {resources}, {timed})"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0 True\n"


def test_after_the_command_every_function_is_compiled():
    status, output = cli("compile")
    assert status == 0 and Path(output.split("kept in ")[1].strip()).is_dir()
    folder = Path(output.split("kept in ")[1].strip())
    kept = {path.name.split("-")[0] for path in folder.glob("numba-*/*.done")}
    ours = {
        function.__qualname__
        for name, module in list(sys.modules.items())
        if name.startswith(("policies.", "replay.", "cluster."))
        for function in vars(module).values()
        if isinstance(function, CPUDispatcher)
    }
    assert len(ours) > 40 and ours <= kept


def test_processes_that_start_together_compile_a_function_once(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "cache")
    script = """
import sys
from policies.helpers import code_cache, keyed
print(flush=True), sys.stdin.read()
with code_cache.on_compiling(print):
    keyed.normals(0, 0, 1)
print(len(keyed.normals.stats.cache_misses))
"""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, "-c", script], **pipes) for _ in range(3)]
    for worker in workers:
        worker.stdout.readline()
    for worker in workers:
        worker.stdin.close()
    said = sorted(worker.stdout.read().split() for worker in workers if worker.wait() == 0)
    assert [words[-1] for words in said] == ["0", "0", "1"] and said[-1][:2] == ["True", "False"]


def test_the_caches_key_follows_every_source_that_a_function_reads():
    for package in ("policies", "replay"):
        shutil.copytree(ROOT / package, package, ignore=shutil.ignore_patterns("__pycache__"))
    script = """
from policies.dual_descent import DualDescent
from policies.helpers.code_cache import folder_of
from replay.engine.loop import loop_for
print(folder_of(loop_for(DualDescent, "budget").play.py_func))
"""

    def key_after_editing(file):
        write(file, Path(file).read_text() + "\n# changed\n")
        return subprocess.check_output([sys.executable, "-c", script])

    keys = [key_after_editing("replay/report/page.py"), key_after_editing("replay/report/view.py")]
    assert keys[0] == keys[1]
    read = ("replay/scenarios/arrivals.py", "policies/dual_descent.py", "policies/samples.py")
    assert len({keys[0], *map(key_after_editing, read)}) == 4
