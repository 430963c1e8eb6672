"""Opening an MLflow store, and an experiment in it, when others may be doing the same."""

import fcntl
import itertools
import os
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Run
from mlflow.exceptions import MlflowException

from cluster.tracking.schema import refuse_other_revision
from cluster.tracking.uri import sqlite_file
from replay.common.atomic import write_bytes

_PAGE = 250  # runs


def _create(database: Path) -> None:
    """MLflow can't create one file twice at once, nor go on with one that it left half made."""
    database.parent.mkdir(parents=True, exist_ok=True)
    folder = os.open(database.parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        if database.exists() and database.stat().st_size:
            return
        with tempfile.TemporaryDirectory() as scratch:
            MlflowClient(f"sqlite:///{scratch}/new.db").search_experiments(max_results=1)
            write_bytes(database, Path(scratch, "new.db").read_bytes())
    finally:
        os.close(folder)


def open_store(uri: str) -> MlflowClient:
    refuse_other_revision(uri)
    if database := sqlite_file(uri):
        _create(database)
        # MLflow keeps a store for each URI, so a relative one would miss a change of folder.
        path = str(database).replace("%", "%25").replace("?", "%3F")
        uri = f"sqlite:///{path}{''.join(uri.partition('?')[1:])}"
    return MlflowClient(uri)


def search(client: Any, experiments: list[str], condition: str) -> Iterator[Run]:
    """The runs that meet `condition`, newest first."""
    token = None
    while True:
        page = client.search_runs(experiments, condition, max_results=_PAGE, page_token=token)
        yield from page
        if not (token := page.token):
            return


def experiment_id(client: Any, name: str) -> str:
    """A deleted experiment keeps its name and stays deleted, so the next free number is added."""
    database = sqlite_file(client.tracking_uri)
    artifacts = (database.parent / "mlruns").as_uri() if database else None
    for candidate in itertools.chain([name], (f"{name} ({n})" for n in itertools.count(2))):
        if client.get_experiment_by_name(candidate) is None:
            with suppress(MlflowException):  # another sweep was quicker, or the next call will say
                return client.create_experiment(candidate, artifacts)
        experiment = client.get_experiment_by_name(candidate)
        if experiment is None:
            return client.create_experiment(candidate, artifacts)
        if experiment.lifecycle_stage == "active":
            return str(experiment.experiment_id)
    raise AssertionError("the names never end")
