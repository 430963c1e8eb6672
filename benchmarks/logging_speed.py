"""How fast MLflow takes runs: the part `tracking` of `benchmarks.speed`."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.release import OURS, released
from benchmarks.servers import MlflowServer, Postgres, programs
from benchmarks.timing import Line, at_most, command, faster


def _cpu(*processes: psutil.Process) -> float:
    """Seconds that they and their descendants have used."""
    family = [each for root in processes for each in (root, *root.children(recursive=True))]
    return sum(sum(each.cpu_times()[:4]) for each in family)


def _one_more(runs: int, store: str, tree: Path, *servers: psutil.Process) -> tuple[float, float]:
    """The seconds that `spucb sync` takes for one more run, and those of the servers' CPU."""
    costs = []
    for seeds in (2, 2 + runs):
        with tempfile.TemporaryDirectory() as out:
            sweep = "--policy=random", "--horizon=500", f"--seeds=1-{seeds}", f"--out={out}"
            command("run", "demo", *sweep, "--local", "--no-mlflow", tree=tree)
            before = _cpu(*servers)
            took = command("sync", out, f"--tracking-uri={store}", tree=tree).seconds
            costs.append([took, _cpu(*servers) - before])
    return tuple(np.diff(costs, axis=0)[0] / runs)


def tracking(sample: Path) -> Iterator[Line]:
    sweep = ("run", "alibaba", "--trace", sample)
    with_it, without = command(*sweep).seconds, command(*sweep, "--no-mlflow").seconds
    yield at_most("The `alibaba` sweep with MLflow, against `--no-mlflow`", with_it, without, 2)
    ours, before = (_one_more(1000, "sqlite:///mlflow.db", tree)[0] for tree in (OURS, released()))
    yield at_most("One more run into SQLite, against the release", ours, before, None)
    if not programs():
        return
    with (
        Postgres() as database,
        tempfile.TemporaryDirectory() as folder,
        MlflowServer(database.uri, folder) as server,
    ):
        url, servers = server.url, (server.process, psutil.Process(database.process.pid))
        _one_more(1, url, OURS)  # its first requests are slow
        (ours, busy), (before, _) = (
            _one_more(100, url, tree, *servers) for tree in (OURS, released())
        )
    yield faster(
        "One more run into `mlflow server` on PostgreSQL, against the release", ours, before
    )
    work = "Meanwhile, the CPU of that server (one process) and its database"
    yield Line(
        work, f"{busy / ours:.2f} cores", "", "", "The limit, at 0.9 or more", busy >= 0.9 * ours
    )
