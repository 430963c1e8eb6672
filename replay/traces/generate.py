"""Synthetic traces: a job log, and tasks in the format of Alibaba 2018's batch_task.csv.

No row is Alibaba's. The tasks follow the published facts of that table: unsorted, with many ties; a
job's tasks arrive in a burst; plan_cpu is nearly always 50 or 100; plan_mem has a mean near 0.35;
about 6% is dirt.
"""

from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl

from policies.helpers.errors import InputError

_BLOCK = 2**18
_SECONDS = 8 * 86400
_USERS, _LIMITS = 40, 3600 * np.array([1, 4, 12, 24, 48])
_BUSY = 200  # processors, in the mean


def _block(random: np.random.Generator, rows: int, first_job: int) -> pl.DataFrame:
    job = np.cumsum(random.random(rows) < 0.3)  # 3.3 tasks a job
    jobs = job[-1] + 1
    start = 86400 + random.integers(_SECONDS, size=jobs)[job] + random.geometric(0.6, rows) - 1
    end = start + np.ceil(random.lognormal(3.0, 1.4, rows)).astype(np.int64)
    cpu = random.choice([5, 10, 50, 100, 200, 700], rows, p=[0.01, 0.03, 0.37, 0.565, 0.02, 0.005])
    mem = np.maximum(0.01, np.round(random.lognormal(-1.19, 0.5, rows), 2))
    instances = np.ceil(random.pareto(0.8, rows).clip(0.1, 99_999)).astype(np.int64)
    frame = pl.DataFrame(
        {
            "task": np.arange(rows) - np.searchsorted(job, job) + 1,
            "instances": instances,
            "job": job + first_job,
            "start": start,
            "end": end,
            "cpu": cpu,
            "mem": mem,
            "dirt": random.random(rows),
        }
    )

    def dirty(low: float, high: float) -> pl.Expr:
        return pl.col("dirt").is_between(low, high)

    start_ = pl.col("start")
    end_ = pl.col("end")
    return frame.select(
        task_name=pl.format("M{}", "task"),
        instance_num=pl.when(~dirty(0.060, 0.062)).then("instances"),
        job_name=pl.format("synthetic_{}", "job"),
        task_type=1,
        status=pl.when(dirty(0, 0.01)).then(pl.lit("Running")).otherwise(pl.lit("Terminated")),
        start_time=pl.when(dirty(0, 0.002)).then(0).otherwise(start_),
        end_time=pl.when(dirty(0, 0.01))
        .then(0)
        .when(dirty(0.01, 0.055))
        .then(start_ - dirty(0.01, 0.011).cast(pl.Int64))
        .otherwise(end_),
        plan_cpu=pl.when(~dirty(0.055, 0.0595)).then("cpu"),
        plan_mem=pl.when(dirty(0.0595, 0.06)).then(-1).when(~dirty(0.055, 0.06)).then("mem"),
    )


def write_synthetic_trace(path: str | PathLike[str], rows: int, seed: int = 0) -> None:
    """Write `rows` synthetic rows to a new file, in little memory. Its jobs are named synthetic."""
    if rows < 1 or Path(path).exists():
        raise InputError(f"Give rows >= 1 and a path that doesn't exist; got {rows} and {path}.")
    with Path(path).open("xb") as file:
        for start in range(0, rows, _BLOCK):
            random = np.random.default_rng([seed, start])
            _block(random, min(_BLOCK, rows - start), start).write_csv(file, include_header=False)


def write_synthetic_jobs(path: Path, rows: int) -> None:
    """In the Standard Workload Format. Users submit like jobs in bursts, ask for far more time than
    those need, and some fail at once.
    """
    random = np.random.default_rng(0)
    width, usual = 2 ** random.integers(0, 6, _USERS), random.lognormal(7.5, 1.3, _USERS)
    limit = _LIMITS[np.minimum(np.searchsorted(_LIMITS, 4 * usual), len(_LIMITS) - 1)]
    activity = 1 / np.arange(2, _USERS + 2)
    is_first = random.random(rows) < 0.25
    user = random.choice(_USERS, rows + 1, p=activity / activity.sum())[is_first.cumsum()]
    run = np.where(random.random(rows) < 0.1, 30, usual[user]) * random.lognormal(0, 0.6, rows)
    run = np.ceil(np.minimum(run, limit[user]))
    size = width[user] * 2 ** random.choice(3, rows, p=[0.8, 0.15, 0.05])
    gaps = random.exponential(1.0, rows) * np.where(is_first, 1.0, 0.02)
    submit = np.floor(gaps.cumsum() * (run * size).sum() / _BUSY / gaps.sum())
    known = {0: np.arange(rows) + 1, 1: submit, 3: run, 4: size, 8: limit[user], 11: user + 1}
    columns = {str(at): known.get(at, np.full(rows, -1)).astype(np.int64) for at in range(18)}
    pl.DataFrame(columns).write_csv(path, include_header=False, separator=" ")
