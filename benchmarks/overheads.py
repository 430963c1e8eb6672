"""What a sweep costs outside the workers: python -m benchmarks.overheads [MLFLOW_SERVER_URL]"""

import os
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

from benchmarks.timing import duration, seconds
from cluster.driver import Watcher, Where, run_sweep
from cluster.tracking.uri import QUIET, Destination
from replay.report.page import report
from replay.results.folder import ResultsFolder
from replay.sweeps.sweep import prepare

RUNS = 2000


def _logging(uri: str, most: int) -> float:
    from cluster.tracking.logbook import Logbook  # once MLflow is told to keep quiet

    book = Logbook(ResultsFolder("out"), Destination(uri))
    return seconds(lambda: book.catch_up(lambda: book.logged < most), 1) / book.logged


def main() -> None:
    os.environ.update(QUIET)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        sweep = prepare("demo", policies="random", seeds=f"1-{RUNS}")
        # The driver's share of a sweep on Ray: it plans, stores and reports, while workers play.
        before = time.process_time()
        run_sweep(sweep, Where("out"), Watcher())
        driver = time.process_time() - before - seconds(lambda: report("out"), 1)
        print(f"Driver, CPU: at most {duration(driver / RUNS)} a run")
        size = sum(path.stat().st_size for path in Path("out").rglob("*.parquet"))
        print(f"Results folder: {size / RUNS / 1000:.0f} kB a run")
        print(f"MLflow on SQLite: {duration(_logging('sqlite:///direct.db', RUNS))} a run")
        for url in sys.argv[1:]:
            print(f"MLflow server: {duration(_logging(url, 60))} a run")


if __name__ == "__main__":
    main()
