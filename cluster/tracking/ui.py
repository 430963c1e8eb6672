"""The MLflow UI on a store, served on loopback."""

import os
import socket
import sqlite3
import sys
from contextlib import closing, suppress
from pathlib import Path

from cluster.tracking.uri import QUIET, sqlite_file
from policies.helpers.errors import InputError

HOST = "127.0.0.1"
_LATEST = "SELECT experiment_id FROM runs WHERE lifecycle_stage = 'active' ORDER BY start_time DESC"


def charts(server: str, experiment: object) -> str:
    """The page that compares an experiment's policies. By itself, the UI opens on LLM traces."""
    page = f"/{experiment}/runs?compareRunsMode=CHART&" if experiment else "?"
    return f"{server.rstrip('/')}/#/experiments{page}workflowType=machine_learning"


def latest_experiment(uri: str) -> object:
    """Of an SQLite store, without the seconds that it takes to load MLflow."""
    if database := sqlite_file(uri):
        with suppress(sqlite3.Error), closing(sqlite3.connect(database)) as store:
            return next(store.execute(_LATEST), [None])[0]
    return None


def check_servable(uri: str, port: int) -> None:
    if (database := sqlite_file(uri)) and not database.is_file():
        raise InputError(
            f"There is no MLflow store at {database}. Run `spucb run` in this folder first, "
            "or name the store with --tracking-uri."
        )
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise InputError(
                f"Port {port}: {error.strerror}. Choose another with --port."
            ) from None


def serve(uri: str, port: int) -> None:
    """Become the server, so that whatever ends this command ends that too."""
    database = sqlite_file(uri)
    settings = {
        "MLFLOW_BACKEND_STORE_URI": uri,  # not an argument, which other users could read
        "MLFLOW_REGISTRY_STORE_URI": uri,  # the default, which MLflow would announce
        "PYTHONWARNINGS": os.environ.get("PYTHONWARNINGS", "ignore"),  # about MLflow's own code
        "MLFLOW_DEFAULT_ARTIFACT_ROOT": (database.parent if database else Path.cwd())
        .joinpath("mlruns")
        .as_uri(),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    environment = {**os.environ, **QUIET, **settings}
    environment.pop("MLFLOW_TRACKING_URI", None)
    options = [
        "--host",
        HOST,
        "--port",
        str(port),
        "--workers",
        "1",
        "--uvicorn-opts",
        "--log-level warning",
    ]
    os.execve(
        sys.executable, [sys.executable, "-P", "-m", "mlflow", "server", *options], environment
    )
