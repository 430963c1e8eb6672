"""How an embedded Ray starts and stops."""

import ipaddress
import os
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from polars.testing import assert_frame_equal

import spucb
from cluster.driver import RunOptions, SweepListener, prepared, run_sweep
from cluster.runtime import internals
from replay.sweeps.sweep import prepare
from tests.support.ray_nodes import actors, survivors
from tests.support.sweeps import (
    ended,
    play,
    slow_policy,
    start,
    stored,
    wait_for,
)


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
