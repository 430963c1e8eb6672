"""5,000 runs while actors are killed at random, against --local: python -m benchmarks.chaos"""

import random
import sqlite3
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import chdir, closing, suppress

import psutil

import spucb

SWEEP = ["demo", "--seeds=1-1000", "--horizon=2000"] + [
    f"--policy={each}"
    for each in ("adaptive", "greedy:resolve=20", "sp-ucb-olp", "dual-descent", "oracle")
]
KINDS = ("PolicyWorker", "SaddleSolver", "TraceStream")
PAUSE = (2.0, 8.0)  # seconds between kills


def _start(*flags: str) -> psutil.Popen:
    command = [sys.executable, "-m", "spucb", "run", *SWEEP, *flags]
    return psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def main() -> None:
    chance = random.Random(0)
    kills = Counter[str]()
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        started = time.perf_counter()
        driver = _start("--out=chaos")
        while time.sleep(chance.uniform(*PAUSE)) or driver.poll() is None:
            with suppress(psutil.Error, IndexError):
                kind = chance.choice(KINDS)
                ours = driver.children(recursive=True)
                chance.choice(
                    [p for p in ours if "".join(p.cmdline()).startswith(f"ray::{kind}")]
                ).kill()
                kills[kind] += 1
        took = time.perf_counter() - started
        _start("--out=calm", "--local", "--no-mlflow").wait()
        runs = spucb.load_results("chaos")
        calm = spucb.load_results("calm")
        with closing(sqlite3.connect("mlflow.db")) as store:
            logged = [
                id_ for (id_,) in store.execute("SELECT value FROM tags WHERE key = 'spucb.run_id'")
            ]
    same = runs.equals(calm)
    once = sorted(logged) == sorted(calm["run_id"])
    print(
        f"Killed {dict(kills)} in {took:.0f} s. Status {driver.returncode}, {runs.height:,} runs."
    )
    print(f"Equal to --local, bit for bit: {same}. Each in MLflow exactly once: {once}.")
    sys.exit(0 if same and once and runs.height == 5000 else 1)


if __name__ == "__main__":
    main()
