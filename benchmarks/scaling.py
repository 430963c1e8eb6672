"""Beyond one machine, as far as one can show it: the part `scaling` of `benchmarks.speed`."""

import asyncio
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import psutil
import ray
from ray.cluster_utils import Cluster

import spucb
from benchmarks.marginal import PAPERS
from benchmarks.timing import Line, command, duration
from cluster.actors import pool
from cluster.backlog import MOST_RUNS, Backlog
from cluster.result_writer import ResultWriter
from cluster.runtime.session import loopback_only, ray_session
from cluster.tasks import Done, Task, TaskRunner
from replay.results.folder import ResultsFolder
from replay.results.parts import Part
from replay.sweeps.sweep import Sweep, prepare

_WORKERS = 800
_RUNS = 1_000_000  # the most that a sweep may have
_FIXED_PLAN = """
import spucb

class Fixed(spucb.Planner):
    max_samples = 0

    def plan(self, run):
        return spucb.Plan([1, 0, 0])
"""


def _bytes_to_a_node() -> Line:
    """All that crosses loopback between a head without CPUs and a node of two, in 12 tasks."""
    horizon = 2_000_000
    with loopback_only() as private, mock.patch.dict(os.environ, HOME=private, RAY_TMPDIR=private):
        spucb.write_synthetic_trace(trace := Path(private, "t.csv"), 11 * horizon // 10)
        Path(private, "fixed.py").write_text(_FIXED_PLAN)
        window = 8 * horizon * prepare("alibaba", trace, horizon=1).rows.width
        store = {"object_store_memory": 2**28}
        nodes = Cluster(True, head_node_args={"num_cpus": 0, "include_dashboard": False, **store})
        try:
            nodes.add_node(num_cpus=2, **store)
            sweep = [f"--trace={trace}", "--seeds=1-12", "--no-mlflow"]
            sweep += [f"--policy={private}/fixed.py:Fixed", f"--address={nodes.address}"]
            sent = []
            for size in (10, 10, horizon):  # the first ships the code, and the second is taken off
                before = psutil.net_io_counters(pernic=True)["lo"].bytes_recv
                command("run", "alibaba", *sweep, f"--horizon={size}", "--workers=2")
                sent.append(psutil.net_io_counters(pernic=True)["lo"].bytes_recv - before)
        finally:
            nodes.shutdown()
    moved = sent[2] - sent[1]
    work, ratio = "Bytes that reach a node in 12 tasks, against the window", moved / window
    return Line(
        work,
        f"{moved / 1e6:.0f} MB",
        f"{window / 1e6:.0f} MB",
        f"{ratio:.2f}x",
        "≤ 1.2x",
        ratio <= 1.2,
    )


@ray.remote(num_cpus=0, max_concurrency=2 * _WORKERS)
class StandIns:
    """Answers for all the workers: a task waits out its runs' time, and returns a part's bytes."""

    def __init__(self, part: bytes, seconds_a_run: float) -> None:
        self._part = part
        self._seconds = seconds_a_run

    async def progress(self) -> tuple[int, bool]:
        return 0, False

    async def run_task(self, task: Task, sent: float) -> Done:
        """It counts from when it was `sent`, as real workers do not queue."""
        await asyncio.sleep(sent + self._seconds * len(task.runs) - time.monotonic())
        size = len(self._part) * len(task.runs) // MOST_RUNS
        return Done(Part([run[0] for run in task.runs], self._part[:size]), {}, [], 0.0)


def _busy_share(sweep: Sweep, part: bytes, seconds_a_run: float) -> float:
    """From before the first task is handed out until the last is on disk."""
    with (
        tempfile.TemporaryDirectory() as out,
        # One store stands for those of all the nodes, where results wait to be fetched.
        mock.patch("cluster.runtime.session.store_size", lambda _: 2 * _WORKERS * len(part)),
        mock.patch.dict(os.environ, RAY_worker_niceness="0"),  # or the driver starves the stand-ins
        mock.patch("ray.kill"),  # the handle is no actor
        ray_session(None, 2) as session,
    ):
        actor = StandIns.remote(part, seconds_a_run)
        ray.get(actor.progress.remote())

        run_task = SimpleNamespace(
            remote=lambda task: actor.run_task.remote(task, time.monotonic())
        )
        handle = SimpleNamespace(run_task=run_task, progress=actor.progress)

        class Simulated(pool.Pool):
            def _maintain(self) -> None:
                """No worker, solver or stream is started, or dies."""
                self._stream, self._wanted = None, _WORKERS
                while len(self._workers) < _WORKERS:
                    self._workers.append(pool._Worker(handle, None, 0, "a node"))

        folder, run_list = ResultsFolder(out), sweep.run_list()
        folder.begin(sweep, run_list)
        started = time.perf_counter()
        with ResultWriter(folder, run_list, lambda *_: None) as writer:
            backlog = Backlog(sweep, run_list, writer.deliver)
            Simulated(sweep, backlog, 0, None, session, print).work(writer.tick, lambda _: None)
        return run_list.height * seconds_a_run / _WORKERS / (time.perf_counter() - started)


def scaling(sample: Path) -> Iterator[Line]:
    yield _bytes_to_a_node()

    few = prepare("alibaba", sample, policies=PAPERS, seeds=f"1-{MOST_RUNS}")
    task = Task(few.run_list().drop("policy").rows(), few.policies)
    runner = TaskRunner(few.scenario, few.rows, few.scenario.chunk_size, decisions=False)
    runner.run_task(task.part(task.runs[:1]))  # loads the compiled code
    started = time.perf_counter()
    done = runner.run_task(task)
    a_run = (time.perf_counter() - started) / MOST_RUNS
    sweep = prepare("alibaba", sample, policies=PAPERS, seeds=f"1-{_RUNS}")
    share = _busy_share(sweep, done.part.data, a_run)
    work = f"Simulation: {_WORKERS} stand-in workers on {_RUNS:,} runs of {duration(a_run)}"
    yield Line(work, f"{share:.0%} busy", "", "", "≥ 80%", share >= 0.8)
