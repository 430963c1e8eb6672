"""A real MLflow server on loopback, and reading back what a store has."""

import os
import signal
import socket
import subprocess
import urllib.request
from contextlib import suppress

import psutil
from mlflow import MlflowClient

from tests.support.ray_nodes import survivors
from tests.support.sweeps import wait_for


class Server:
    """`spucb ui` is `mlflow server`."""

    def __init__(self, store):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            self.port = probe.getsockname()[1]
        self.store, self.url = store, f"http://127.0.0.1:{self.port}"

    def start(self):
        command = ["spucb", "ui", "--tracking-uri", self.store, "--port", str(self.port)]
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = psutil.Popen(command, start_new_session=True, **quiet)
        wait_for(self._answers)
        return self

    def _answers(self):
        assert self.process.poll() is None
        with suppress(OSError), urllib.request.urlopen(f"{self.url}/health", timeout=5):
            return True

    def send(self, number):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def kill(self):
        family = self.process.children(recursive=True) if self.process.poll() is None else []
        self.send(signal.SIGKILL)
        self.process.wait()
        wait_for(lambda: not survivors(family))


def logged(uri, kind=None):
    """All live runs of all live experiments."""
    client, runs, token = MlflowClient(uri), [], None
    experiments = [each.experiment_id for each in client.search_experiments()]
    while True:
        runs += (page := client.search_runs(experiments, page_token=token))
        if not (token := page.token):
            return [run for run in runs if kind in (None, run.data.tags["spucb.kind"])]
