import ipaddress
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import polars as pl
import psutil
import pytest
from polars.testing import assert_frame_equal

import spucb
from cluster.driver import RunOptions, SweepListener, prepared, run_sweep
from cluster.runtime import internals
from cluster.runtime.session import ray_session
from policies.catalogue import POLICIES
from replay.engine import loop
from replay.results.folder import ResultsFolder
from replay.sweeps.sweep import prepare
from tests.support.numbered import numbered
from tests.support.prompts import routing
from tests.support.ray_nodes import actors, survivors
from tests.support.sweeps import (
    documented,
    ended,
    play,
    slow_policy,
    start,
    stored,
    wait_for,
    write,
)

CRASH = """
import os, spucb
class Crash(spucb.Planner):
    def plan(self, run):
        if run.seed == 2:
            os._exit(9)
        if run.seed == 3:
            raise KeyError("mine")
        return spucb.Plan([1, 0])
"""


@pytest.fixture(scope="class")
def ray():
    before = dict(os.environ)
    with ray_session(None, 2):
        yield
    assert {
        n: v for n, v in os.environ.items() if n.startswith(("RAY_ENABLE", "HOME"))
    }.items() <= before.items()


@pytest.mark.usefixtures("ray")
class TestInOneSession:
    def test_ray_and_local_give_the_same_bits_whatever_the_chunks_and_workers(self):
        policies = [*POLICIES, "sp-ucb-olp:resolve=25", "adaptive:max_samples=40"]
        policies += ["greedy:resolve=3,max_samples=400", "one-hot:resolve=3"]
        sweep = prepare("demo", policies=policies, seeds="1-8", horizon=900)
        run_sweep(sweep, RunOptions("here", local=True), SweepListener())
        for workers, chunk_size in ((1, None), (2, 53)):
            run_sweep(
                sweep,
                RunOptions(out := f"ray{workers}", workers=workers, chunk_size=chunk_size),
                SweepListener(),
            )
            assert_frame_equal(
                spucb.load_results(out), spucb.load_results("here"), check_exact=True
            )
            assert_frame_equal(
                *(ResultsFolder(each).series() for each in (out, "here")), check_exact=True
            )

    @pytest.mark.parametrize(("late", "quotes"), [("", (None, None)), ("delay = 7", (0.1, 1))])
    def test_they_agree_on_classes_and_late_outcomes(self, late, quotes):
        file = routing(f'context = "kind"\n{late}', quotes)
        sweep = prepare(file, policies=["adaptive", "oracle", "greedy"])
        run_sweep(sweep, RunOptions("ray", chunk_size=53), SweepListener())
        here = play(file, policies=list(sweep.policies))
        assert_frame_equal(spucb.load_results("ray"), here, check_exact=True)

    def test_they_agree_under_capacity_too(self):
        sweep = prepare("demo-capacity", policies=list(POLICIES), seeds="1-2", horizon=600, rho=1)
        here = run_sweep(sweep, RunOptions("here", local=True), SweepListener())
        there = run_sweep(sweep, RunOptions("there", workers=2, chunk_size=53), SweepListener())
        assert_frame_equal(there.runs, here.runs, check_exact=True)

    @pytest.mark.parametrize("window", ["random", "shuffled"])
    @pytest.mark.parametrize("room", [0.8, 0.0], ids=["shared", "too large to share"])
    def test_they_agree_on_windows_history_groups_and_decisions(self, window, room, monkeypatch):
        monkeypatch.setattr("cluster.actors.pool._SHARED", room)
        monkeypatch.setattr("cluster.actors.pool.BLOCK_BYTES", 4000)
        experiment = numbered('history = 90\nseasons = 3\ngroup = "tier"')
        sweep = prepare(experiment, decisions=True, window=window, seeds="1-4", horizon=200)
        run_sweep(sweep, RunOptions("here", local=True), SweepListener())
        run_sweep(sweep, RunOptions("there", workers=1, chunk_size=53), SweepListener())
        tables = [*Path("here").glob("*.parquet"), *Path("here").glob("decisions/*")]
        assert len(tables) == 3 + 4
        for path in tables:
            assert pl.read_parquet(path).equals(pl.read_parquet(Path("there", *path.parts[1:])))

    def test_workers_use_the_code_that_the_driver_compiled(self):
        loop_module = loop.__name__

        class Telling(spucb.Planner):
            def plan(self, run):
                if run.period:
                    raise LookupError(
                        dict(
                            sys.modules[loop_module]
                            .loop_for(spucb.Rule, "budget")
                            .play.stats.cache_misses
                        )
                    )
                return spucb.Plan([1, 0, 0], until=spucb.Until(1))

        with pytest.raises(spucb.SweepError) as raised:
            spucb.run(policy=Telling, seeds=1, horizon=9, no_mlflow=True)
        assert "LookupError: {}" in str(raised.value)

    def test_a_users_rule_gives_the_same_bits(self):
        flags = {"policy": f"{documented('Rule')}:Pacing", "seeds": "1-3", "no_mlflow": True}
        here = spucb.run(local=True, out="here", **flags)
        assert_frame_equal(spucb.run(workers=1, **flags), here, check_exact=True)

    def test_services_die_in_the_middle_of_a_run(self):
        slow_policy("mine.py")
        flags, killed = {"policies": "mine.py:Slow", "seeds": "1-4", "horizon": 5000}, []

        class Killer(SweepListener):
            def progress(self, runs, share):
                kinds = ["TraceStream", "SaddleSolver", "TraceStream"][len(killed) :]
                if kinds and share > 0.02 * (1 + len(killed)) and (found := actors(kinds[0])):
                    killed.append([each.kill() for each in found])

        finished = run_sweep(
            prepare("demo", **flags), RunOptions("o", workers=1, chunk_size=11), Killer()
        )
        Path("slow").unlink()
        assert len(killed) == 3
        assert_frame_equal(finished.runs, play("demo", **flags), check_exact=True)

    def test_a_run_that_kills_its_worker_fails_alone(self):
        class Handed(spucb.Planner):
            def plan(self, run):
                return spucb.Plan([0, 1])

        with pytest.raises(spucb.SweepError) as raised:
            policies = [f"{write('p.py', CRASH)}:Crash", Handed]
            spucb.run("example-1", policy=policies, seeds="1-3", workers=1, no_mlflow=True)
        assert "died or failed 3 times" in str(raised.value) and 'raise KeyError("mine")' in str(
            raised.value
        )
        assert raised.value.runs.select("policy", "seed").rows() == [
            ("Crash", 1),
            *(("Handed", n) for n in (1, 2, 3)),
        ]


def test_on_one_cpu_it_keeps_to_loopback_says_nothing_and_leaves_nothing(store):
    slow_policy("policies.py")  # a name that could hide our package
    command = ["spucb", "run", "--policy=policies.py:Slow", "--seeds=1-2", "--horizon=900"]
    if traced := shutil.which("strace"):
        command = [
            traced,
            "-fqq",
            "--seccomp-bpf",
            "-o",
            "calls",
            "-e",
            "trace=connect,sendto",
            *command,
        ]
    process = subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, [max(os.sched_getaffinity(0))]),
    )
    wait_for(lambda: actors("PolicyWorker", process.pid) or process.poll() is not None)
    family, addresses = psutil.Process(process.pid).children(recursive=True), set()
    for member in survivors(family):
        with suppress(psutil.NoSuchProcess):
            addresses |= {link.laddr.ip for link in member.net_connections()}
    status, output = ended(process)
    assert status == 0 and not re.search(r"INFO|WARN|pid=|\.cc:|mlflow\.", output), output
    if traced:
        addresses |= set(
            re.findall(r'inet_(?:addr\(|pton\(AF_INET6, )"([^"]+)"', Path("calls").read_text())
        )
    assert addresses and all(
        ipaddress.ip_address(a.removeprefix("::ffff:")).is_loopback for a in addresses
    )
    assert not survivors(family)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_no_process_outlives_the_command(number, store):
    slow_policy("mine.py")
    sweep = "--policy=mine.py:Slow", "--seeds=1-200", "--horizon=200", "--workers=1"
    process = start("run", *sweep, "--out=o")
    wait_for(lambda: stored("o"))
    family = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(number)
    assert ended(process).status == (130 if number == signal.SIGTERM else -9)
    wait_for(lambda: not survivors(family), seconds=5)
    assert len(family) > 5


def test_ray_starts_while_a_long_trace_is_read(monkeypatch):
    monkeypatch.setattr("cluster.runtime.early_start._LONG", -1.0)
    flags, home, where = {"policies": "greedy", "seeds": 1}, os.environ["HOME"], RunOptions("o")

    def slowly(notify):
        sweep = prepare("demo", notify=notify, **flags)
        wait_for(lambda: "ray" in sys.modules and getattr(sys.modules["ray"], "is_initialized", 0))
        wait_for(sys.modules["ray"].is_initialized)
        return sweep

    with prepared(where, slowly) as sweep:
        assert os.environ["HOME"] == home
        runs = run_sweep(sweep, where, SweepListener()).runs
    assert not sys.modules["ray"].is_initialized()
    assert_frame_equal(runs, play("demo", **flags), check_exact=True)


def test_a_ray_without_a_private_name_is_told_apart(monkeypatch):
    monkeypatch.delattr("ray._private.utils.get_num_cpus")
    with pytest.raises(spucb.InputError, match=r"get_num_cpus.*supports Ray 2\.61"):
        internals.cpus_within_quota()
