"""The link that `spucb ui` prints, and that command's like in Python."""

import os
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from os import PathLike

from cluster.tracking import charts, uri
from cluster.tracking import ui as server
from replay.common.redact import redact

Folder = str | PathLike[str]
_servers: dict[tuple[str, int], subprocess.Popen[bytes]] = {}  # by store and port


def is_server(store: str) -> bool:
    return store.startswith("http")


def link_to(folders: Sequence[Folder], store: str, port: int) -> tuple[str, list[str]]:
    """To the sweeps of `folders`, with what begins the names of each; or to the latest sweep."""
    if not is_server(store):
        server.check_servable(store)
    address = redact(store, store) if is_server(store) else f"http://{server.HOST}:{port}"
    if not folders:
        latest = ([], None) if is_server(store) else server.latest_sweep(store)
        return charts.link(address, *latest), []
    # Retries of a dead server would take minutes.
    with _environment(uri.QUIET | {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}):
        from cluster.tracking.views import view_of
        from replay.results.folder import ResultsFolder

        view = view_of([ResultsFolder(each) for each in folders], store)
    return charts.link(address, view.experiments, view.key), view.prefixes


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    """With those settings that the user has not made, which a later use of MLflow must not meet."""
    ours = {name: value for name, value in settings.items() if name not in os.environ}
    os.environ.update(ours)
    try:
        yield
    finally:
        for name in ours:
            del os.environ[name]


def ui(
    *folders: Folder | Iterable[Folder], tracking_uri: str | None = None, port: int = 5000
) -> str:
    """Return a link to those sweeps in MLflow. A database is served until Python exits."""
    from spucb.comparing import listed

    store = uri.tracking_uri(tracking_uri)
    link, _ = link_to(listed(folders), store, port)
    key = str(uri.sqlite_file(store) or store), port
    if not is_server(store) and (key not in _servers or _servers[key].poll() is not None):
        server.check_free(port)
        _servers[key] = server.serve_in_background(store, port)
    return link
