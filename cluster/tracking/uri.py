"""Which MLflow store to use, and the settings that keep MLflow quiet and off the network."""

import os
from pathlib import Path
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
_SCHEMES = (
    "sqlite",
    "http",
    "https",
    "postgresql",
    "mysql",
    "mssql",
    "databricks",
    "arn",
    "azureml",
)


def tracking_uri(given: str | None) -> str:
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or DEFAULT
    scheme = uri.partition(":")[0].partition("+")[0]
    if scheme not in _SCHEMES or (scheme == "sqlite" and not sqlite_file(uri)):
        raise InputError(
            f"The tracking URI '{redact(uri, uri)}' is not one that MLflow can log to. "
            "Give a database, such as sqlite:///mlflow.db, or a server, such as http://host:5000."
        )
    return uri


def sqlite_file(uri: str) -> Path | None:
    name = uri.removeprefix("sqlite:///").partition("?")[0]
    is_file = uri.startswith("sqlite:///") and name not in ("", ":memory:")
    return Path(unquote(name)).absolute() if is_file else None
