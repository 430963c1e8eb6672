"""Which MLflow store to use, and the settings that keep MLflow quiet and off the network."""

import os
from importlib.metadata import entry_points
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from policies.helpers.errors import InputError
from replay.common.redact import redact

DEFAULT = "sqlite:///mlflow.db"
QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
}
_DATABASES = "sqlite", "postgresql", "mysql", "mssql"
_SERVERS = "http", "https", "databricks", "arn", "azureml"
_PLUG_INS = {"arn": "sagemaker-mlflow", "azureml": "azureml-mlflow"}


class Destination(NamedTuple):
    uri: str
    experiment: str | None = None  # else the one named like the sweep's


def destination(uri: str | None, experiment: str | None) -> Destination:
    name = (
        experiment if experiment is not None else os.environ.get("MLFLOW_EXPERIMENT_NAME") or None
    )
    if name is not None and not (name.strip() and name.isprintable() and len(name) <= 250):
        raise InputError(
            f"--mlflow-experiment needs a name of 1 to 250 characters; got {name!r:.80}."
        )
    uri = tracking_uri(uri)
    if uri.startswith("databricks") and not (name or "").startswith("/"):
        raise InputError(
            "Databricks names an experiment by a path in its workspace. Give one, as in "
            "--mlflow-experiment /Users/you@example.com/spucb."
        )
    return Destination(uri, name)


def is_database(uri: str) -> bool:
    return uri.startswith(_DATABASES)


def tracking_uri(given: str | None) -> str:
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT
    scheme = uri.partition(":")[0].partition("+")[0]
    if scheme not in _DATABASES + _SERVERS or (scheme == "sqlite" and not sqlite_file(uri)):
        raise InputError(
            f"The tracking URI '{redact(uri, uri)}' is not one that MLflow can log to. "
            "Give a database, such as sqlite:///mlflow.db, or a server, such as http://host:5000."
        )
    if is_database(uri) and not uri.startswith("sqlite:"):
        _check_driver(uri)
    elif scheme in _PLUG_INS and not entry_points(group="mlflow.tracking_store", name=scheme):
        raise InputError(
            f"The tracking URI '{redact(uri, uri)}' needs a plug-in of MLflow that isn't "
            f"installed. Run `pip install {_PLUG_INS[scheme]}`."
        )
    return uri


def _check_driver(uri: str) -> None:
    import sqlalchemy  # which takes a while, and the default store doesn't need it yet

    scheme = uri.partition(":")[0]
    try:
        sqlalchemy.make_url(f"{scheme}://").get_dialect().import_dbapi()
    except (ImportError, sqlalchemy.exc.ArgumentError) as error:
        raise InputError(
            f"The tracking URI's driver, {scheme}, is not installed ({str(error).splitlines()[0]}"
            "). Install it with pip, or name one that you have, as in postgresql+psycopg2://."
        ) from None


def sqlite_file(uri: str) -> Path | None:
    name = uri.removeprefix("sqlite:///").partition("?")[0]
    is_file = uri.startswith("sqlite:///") and name not in ("", ":memory:")
    return Path(unquote(name)).absolute() if is_file else None
