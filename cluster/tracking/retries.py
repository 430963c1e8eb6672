"""Asking a busy MLflow server again, and knowing when that is of no use."""

import re
import time
from collections.abc import Callable
from typing import Any

from mlflow.exceptions import RestException

from policies.helpers.errors import InputError
from replay.common.redact import redact

_PAUSES = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0)  # seconds
_REFUSALS = {
    401: "it wants credentials, or refuses ours (401). Set MLFLOW_TRACKING_USERNAME and "
    "MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN",
    403: "it forbids the request (403). Get permission for the experiment, or name another with "
    "--mlflow-experiment; or the server's --allowed-hosts lacks the name that you use",
}


def one_line(error: Exception, uri: str) -> str:
    return redact(" ".join(str(error).split()), uri)[:500] or type(error).__name__


def _status(error: Exception) -> int:
    """Of the HTTP reply, or 0. Unless the reply was MLflow's own, only the message has it."""
    if found := re.search(r"(?:error code|too many) (\d{3}) |^(\d{3}) \w+ Error", str(error)):
        return int(found[1] or found[2])
    return error.get_http_status_code() if isinstance(error, RestException) else 0


class RetryingClient:
    """An MlflowClient that backs off on 429 and 5xx. A refusal is an InputError."""

    def __init__(self, client: Any, on_pause: Callable[[Exception], object]) -> None:
        self._client = client
        self._on_pause = on_pause
        self.tracking_uri = client.tracking_uri

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            pauses = iter(_PAUSES)
            while True:
                try:
                    return getattr(self._client, name)(*arguments, **keywords)
                except Exception as error:
                    status = _status(error)
                    if status in _REFUSALS:
                        raise InputError(f"{_REFUSALS[status]}.") from None
                    if (status != 429 and status < 500) or (pause := next(pauses, None)) is None:
                        raise
                    self._on_pause(error)
                    time.sleep(pause)

        return call
