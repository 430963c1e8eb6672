"""Ray's real autoscaler over local nodes. Its own test helper would end every other Ray."""

import json
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

import spucb
from benchmarks.servers import free_port
from cluster.runtime.session import loopback_only, store_size
from tests.support.sweeps import cli, ended, play, start, write

SMALL = 80 * 2**20


def test_a_cluster_grows_from_no_workers_and_nodes_of_another_cpu_compile_and_earn_the_same():
    address = f"127.0.0.1:{free_port()}"
    worker = {"resources": {"CPU": 1, "object_store_memory": SMALL}, "max_workers": 4}
    config = {
        "cluster_name": "test",
        "max_workers": 4,
        "provider": {
            "type": "fake_multinode",
            "gcs_address": address,
            "launch_multiple": True,
            "use_node_id_as_ip": True,
            "disable_node_updaters": True,
            "disable_launch_config_check": True,
        },
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0}, "node_config": {}, "max_workers": 0},
            "worker": worker | {"node_config": {}},
        },
        "head_node_type": "ray.head.default",
        "upscaling_speed": 1.0,
        "idle_timeout_minutes": 5,
        "auth": {},
        "docker": {},
        "file_mounts": {},
        "cluster_synced_files": [],
        "file_mounts_sync_continuously": False,
        "rsync_exclude": [],
        "rsync_filter": [],
    }
    for commands in (
        "initialization",
        "setup",
        "head_setup",
        "worker_setup",
        "head_start_ray",
        "worker_start_ray",
    ):
        config[f"{commands}_commands"] = []
    with loopback_only() as private:
        environment = os.environ | {"HOME": private, "RAY_TMPDIR": private, "RAY_FAKE_CLUSTER": "1"}
        environment |= {"AUTOSCALER_UPDATE_INTERVAL_S": "1", "RAY_enable_autoscaler_v2": "0"}
        on_nodes = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(Path("empty").absolute())}
        flags = [
            f"--autoscaling-config={write('cluster.json', json.dumps(config)).absolute()}",
            f"--port={address.partition(':')[2]}",
            f"--object-store-memory={SMALL}",
            "--num-cpus=0",
            "--include-dashboard=false",
            "--disable-usage-stats",
        ]
        head = psutil.Popen(
            ["ray", "start", "--head", "--block", *flags],
            env=environment | on_nodes,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        try:
            assert any("Ray runtime started" in line for line in head.stdout)
            sweep = (
                "--policy=oracle",
                "--seeds=1-20",
                "--workers=2",
                "--no-mlflow",
                "--out=o",
                f"--address={address}",
            )
            status, output = ended(start("run", *sweep, f"--address={address}", env=environment))
            nodes = [each for each in head.children(recursive=True) if each.name() == "raylet"]
        finally:
            for process in [*head.children(recursive=True), head]:
                with suppress(psutil.Error):
                    process.kill()
            head.wait()
    assert status == 0 and any(Path("empty").glob("compiled/play_*")), output
    ours = play("demo", policies="oracle", seeds="1-20")
    assert spucb.load_results("o")["reward"].to_list() == ours["reward"].to_list()
    assert 2 <= len(nodes) - 1 < 4  # the autoscaler may answer one demand twice while it is placed


def test_other_systems(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert store_size(2) < store_size(64) == 2 * 2**30
    monkeypatch.setattr(sys, "platform", "win32")
    status, output = cli("run")
    assert status == 2 and "WSL" in output and not Path("results").exists()
