import os
import shutil
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from cluster.tracking.uri import QUIET
from replay.common.garbage import collect_less_often

collect_less_often()  # importing and compiling take a fifth less

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """A test that needs an MLflow store is slow, and so is all that starts Ray or a server."""
    for item in items:
        if "store" in getattr(item, "fixturenames", ()) or item.nodeid.startswith("tests/cluster/"):
            item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def private_environment(tmp_path_factory):
    """No test meets the developer's caches, cluster or MLflow server, or calls home."""
    with pytest.MonkeyPatch.context() as patch:
        for name in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI", "MLFLOW_EXPERIMENT_NAME"):
            patch.delenv(name, raising=False)
        for name, value in QUIET.items():
            patch.setenv(name, value)
        patch.setenv("SPUCB_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv(
            "PATH", os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        )
        yield


@pytest.fixture(scope="session", autouse=True)
def workers_get_their_share():
    """Ray's workers are nice by 15, which beside busy tests leaves them a twentieth of a core."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("RAY_worker_niceness", "0")
        yield


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def figures_only_if_marked(request, monkeypatch):
    """Drawing takes most of a small sweep's time."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("replay.report.page.FIGURES", {})
        monkeypatch.setattr("replay.report.page.QUEUE_FIGURES", {})
        monkeypatch.setattr("replay.report.comparison_page._FIGURES", {})


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    from cluster.tracking.store import open_store  # loads MLflow

    open_store(f"sqlite:///{(path := tmp_path_factory.mktemp('store') / 'empty.db')}")
    return path


@pytest.fixture
def store(empty_database, tmp_path):
    """The default MLflow store, ready made, as creating one takes seconds."""
    return f"sqlite:///{shutil.copy(empty_database, tmp_path / 'mlflow.db')}"
