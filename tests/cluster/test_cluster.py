"""Sweeps on a real Ray cluster of two nodes, on loopback."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from polars.testing import assert_frame_equal

import spucb
from cluster.runtime.session import loopback_only, ray_session
from policies.helpers.code_cache import cache_root
from tests.support.ray_nodes import actors
from tests.support.sweeps import cli, ended, slow_policy, start, stored, wait_for, write


@pytest.fixture(scope="module")
def cluster():
    from ray.cluster_utils import Cluster

    with loopback_only() as private, pytest.MonkeyPatch.context() as patch:
        patch.setenv("HOME", private)
        patch.setenv("RAY_TMPDIR", private)
        patch.setenv("NUMBA_CACHE_DIR", str(cache_root()))  # as in an image, so no node compiles
        head = {"num_cpus": 0, "include_dashboard": False}
        nodes = Cluster(initialize_head=True, head_node_args=head)
        try:
            yield nodes
        finally:
            nodes.shutdown()


def on(cluster, *arguments, **options):
    return start(
        "run", *arguments, "--address", cluster.address, "--no-mlflow", "--out=o", **options
    )


@pytest.mark.parametrize("listening", [False, True])
def test_an_address_where_no_ray_answers(listening):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        address = f"127.0.0.1:{ours.getsockname()[1]}"
        status, output = cli("run", "example-1", "--address", address, "--no-mlflow")
    assert status == 2 and f"No Ray cluster answers at {address}" in output


def test_a_cluster_without_cpus(cluster, monkeypatch):
    monkeypatch.setattr("cluster.actors.watchdog._QUIET", 0.5)
    monkeypatch.setattr("cluster.actors.watchdog._FOR_AN_AUTOSCALER", 3.0)
    status, output = cli("run", "example-1", "--address", cluster.address, "--no-mlflow")
    assert status == 2 and "Waiting for the Ray cluster" in output and "no free CPU" in output


def test_a_cluster_whose_cpus_another_job_holds(cluster, monkeypatch):
    import ray

    monkeypatch.setattr("cluster.actors.watchdog._FOR_AN_AUTOSCALER", 2.0)
    node = cluster.add_node(num_cpus=1)
    try:
        with ray.init(cluster.address):
            assert ray.util.placement_group([{"CPU": 1}]).wait(60)
            with pytest.raises(spucb.InputError, match=r"no free CPU .*\(1 in all\)"):
                spucb.run("example-1", no_mlflow=True)
    finally:
        cluster.remove_node(node)


def test_after_the_users_own_init_our_code_is_shipped_and_a_slow_worker_awaited(
    cluster, monkeypatch
):
    import ray

    class Telling(spucb.Planner):
        def plan(self, run):
            raise LookupError(sys.modules["replay.engine"].__file__)

    monkeypatch.setattr("cluster.actors.watchdog._FOR_AN_AUTOSCALER", 2.0)
    monkeypatch.setattr("cluster.actors.watchdog._QUIET", 1.0)
    slow = write("slow-python", f'#!/bin/sh\nsleep 3\nexec {sys.executable} "$@"\n').absolute()
    slow.chmod(0o755)
    node = cluster.add_node(num_cpus=1)
    try:
        with (
            ray.init(cluster.address, runtime_env={"py_executable": str(slow)}),
            pytest.warns(UserWarning, match="Waiting for a worker to start"),
            pytest.raises(spucb.SweepError, match="py_modules_files"),
        ):
            spucb.run("example-1", policy=Telling, seeds=1, no_mlflow=True)
    finally:
        cluster.remove_node(node)


@pytest.mark.parametrize("under_uv", [False, True])
def test_the_working_folder_is_left_to_ray_under_uv(under_uv, monkeypatch):
    import ray

    seen = {}
    write("pyproject.toml", ""), write("policies.py", "")
    monkeypatch.setattr("ray._private.ray_constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV", True)
    hook = "ray._private.runtime_env.uv_runtime_env_hook._get_uv_run_cmdline"
    monkeypatch.setattr(hook, lambda: ["uv", "run", "spucb"] if under_uv else None)
    monkeypatch.setattr(
        ray,
        "init",
        lambda _, runtime_env, **__: seen.update(runtime_env, files=sorted(Path().iterdir())),
    )
    with ray_session("127.0.0.1:9", None):
        assert (Path("pyproject.toml") in seen["files"]) == under_uv
        assert seen.get("excludes") == (["/policies.py"] if under_uv else None)


def test_a_wrong_token(cluster):
    status, output = ended(on(cluster, "example-1", env={**os.environ, "RAY_AUTH_TOKEN": "wrong"}))
    assert status == 2 and "token" in output and "Traceback" not in output


def test_another_version_of_ray(cluster):
    older = "import ray, spucb.cli; ray.__version__ = '2.0.0'; spucb.cli.main()"
    command = [
        sys.executable,
        "-c",
        older,
        "run",
        "example-1",
        "--no-mlflow",
        "--address",
        cluster.address,
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 2 and "Version mismatch" in done.stderr


def test_actors_then_a_node_then_the_driver_die_and_no_bit_changes(cluster, monkeypatch):
    monkeypatch.setenv("SPUCB_CACHE", "mine/cache")
    sweep = [
        "alibaba",
        "--trace=mine/t.csv",
        "--policy=mine/p.py:Slow",
        "--policy=oracle",
        "--horizon=400",
        "--seeds=1-300",
    ]
    slow_policy("mine/p.py")
    Path("slow").unlink()
    spucb.write_synthetic_trace("mine/t.csv", 1000)
    assert cli("run", *sweep, "--local", "--no-mlflow", "--out=calm").status == 0

    def goes_on():
        before = stored("o")
        wait_for(lambda: stored("o") > before or driver.poll() is not None)
        assert driver.poll() is None, ended(driver).output

    write("slow", "")
    cluster.add_node(num_cpus=1)
    driver = on(cluster, *sweep)
    try:
        wait_for(Path("o/sweep.json").exists)
        # From here on, and before any worker starts, the trace and the policy are on no disk.
        hidden = {name: Path(name).read_bytes() for name in ("mine/t.csv", "mine/p.py")}
        shutil.rmtree("mine")
        assert not actors("PolicyWorker")
        goes_on()
        joined = cluster.add_node(num_cpus=1)
        wait_for(lambda: len(actors("PolicyWorker")) == len(actors("SaddleSolver")) == 2)
        for kind in ("TraceStream", "SaddleSolver", "PolicyWorker"):
            for process in wait_for(lambda kind=kind: actors(kind)):
                process.kill()
            goes_on()
        wait_for(lambda: len(actors("PolicyWorker")) == 2)
        cluster.remove_node(joined, allow_graceful=False)
        goes_on(), goes_on()
    finally:
        driver.kill()
    ended(driver)
    wait_for(lambda: not actors("PolicyWorker"))

    Path("slow").unlink()
    for name, content in hidden.items():
        write(name, content)
    done, (status, output) = stored("o"), ended(on(cluster, *sweep))
    assert status == 0 and f"{600 - done} to do, {done} reused" in output, output
    assert_frame_equal(spucb.load_results("o"), spucb.load_results("calm"), check_exact=True)
