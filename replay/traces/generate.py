"""A synthetic trace in the format of Alibaba 2018's batch_task.csv. No row of it is Alibaba's.

It follows the published facts of that table: unsorted, with many ties; a job's tasks arrive in a
burst; plan_cpu is nearly always 50 or 100; plan_mem has a mean near 0.35; about 6% is dirt.
"""

from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl

from policies.helpers.errors import InputError

_BLOCK = 2**18
_SECONDS = 8 * 86400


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
