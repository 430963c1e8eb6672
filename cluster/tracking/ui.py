"""The MLflow UI on a store, served on loopback."""

import atexit
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from sqlalchemy import NullPool, column, create_engine, func, select, table
from sqlalchemy.exc import SQLAlchemyError

from cluster.tracking import charts, waiting
from cluster.tracking.schema import refuse_other_revision
from cluster.tracking.uri import QUIET, is_database, sqlite_file
from cluster.tracking.waiting import HOST, comes_up
from policies.helpers.errors import InputError
from replay.common.redact import redact


def latest_sweep(uri: str) -> tuple[list[str], str | None]:
    """Its experiment, and its view if it has one, without the seconds that loading MLflow takes."""
    runs = table("runs", *map(column, ("run_uuid", "experiment_id", "lifecycle_stage", "end_time")))
    tags = table("tags", column("run_uuid"), column("key"), column("value"))
    views = table("experiment_tags", column("key"))
    latest = (
        select(runs.c.experiment_id, runs.c.run_uuid)
        .join(tags, tags.c.run_uuid == runs.c.run_uuid)
        .where(
            tags.c.key == "spucb.kind", tags.c.value == "sweep", runs.c.lifecycle_stage == "active"
        )
        .order_by(func.coalesce(runs.c.end_time, 0).desc())
    )
    with suppress(SQLAlchemyError), create_engine(uri, poolclass=NullPool).connect() as store:
        for experiment, sweep in store.execute(latest.limit(1)).all():
            has_view = store.scalar(select(views.c.key).where(views.c.key == charts.TAG + sweep))
            return [str(experiment)], sweep if has_view else None
    return [], None


def check_servable(uri: str) -> None:
    if not is_database(uri):
        raise InputError(f"{redact(uri, uri)} has a UI of its own. Only a database can be served.")
    if (database := sqlite_file(uri)) and not database.is_file():
        raise InputError(
            f"There is no MLflow store at {database}. Run `spucb run` in this folder first, "
            "or name the store with --tracking-uri."
        )
    try:
        refuse_other_revision(uri)
    except (SQLAlchemyError, ImportError) as error:
        cause = redact(str(error).partition("\n")[0], uri)
        raise InputError(f"The store can't be opened: {cause}. Check --tracking-uri.") from None


def check_free(port: int) -> None:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, port))
        except OSError as error:
            raise InputError(
                f"Port {port}: {error.strerror}. Choose another with --port."
            ) from None


def serve(uri: str, port: int, when_up: str) -> None:
    """Become the server, so that whatever ends this command ends that too.

    A child prints `when_up` once the page answers.
    """
    subprocess.Popen([sys.executable, "-I", waiting.__file__, str(port), when_up])
    os.execve(sys.executable, *_command(uri, port))


def serve_in_background(uri: str, port: int) -> subprocess.Popen[bytes]:
    """Start the server and wait until it answers. It ends when this process exits."""
    command, environment = _command(uri, port)
    server = subprocess.Popen(
        command,
        env=environment,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        start_new_session=True,
    )
    atexit.register(stop, server)
    if not comes_up(port, lambda: server.poll() is None):
        raise InputError("The MLflow UI did not start. `spucb ui` in a terminal shows why.")
    return server


def stop(server: subprocess.Popen[bytes]) -> None:
    if server.poll() is None:
        os.killpg(server.pid, signal.SIGKILL)  # with its worker
        server.wait()


def _command(uri: str, port: int) -> tuple[list[str], dict[str, str]]:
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
    options = [f"--host={HOST}", f"--port={port}", "--workers=1"]
    options += ["--uvicorn-opts", "--log-level warning"]
    return [sys.executable, "-P", "-m", "mlflow", "server", *options], environment
