"""The latest release beside this checkout: python -m benchmarks.release [TRACES]

Plays every built-in experiment that both have, and compares every bit of the runs whose ids are
the same. TRACES is a folder of published traces; an experiment whose trace isn't there is passed
over.
"""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from functools import cache
from pathlib import Path

import polars as pl

COMMIT = "d8e79a0"
OURS = Path(__file__).resolve().parents[1]
TRACES = {
    "alibaba": "alibaba-2018-batch_task.csv",
    "alibaba-2017": "alibaba-2017-batch_task.csv",
    "alibaba-gpu-2020": "pai_task_table.csv",
    "alibaba-gpu-2023": "alibaba-gpu-2023-openb_pod_list_default.csv",
    "azure-llm": "azure-llm-2023-code.csv",
    "llm-routing": "../routing/test.jsonl",
}
TRACES |= {
    "alibaba-capacity": TRACES["alibaba"],
    "alibaba-mixing": TRACES["alibaba"],
    "alibaba-gpu-capacity": TRACES["alibaba-gpu-2023"],
    "azure-llm-capacity": TRACES["azure-llm"],
}


@cache
def released(commit: str = COMMIT) -> Path:
    """A release's source, from git's history. It runs on the same installed libraries."""
    folder = OURS / "build" / f"release-{commit}"
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", commit], cwd=OURS, capture_output=True, check=True
        )
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
            tar.extractall(folder, filter="data")
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    return folder


def _play(tree: Path, arguments: list[str]) -> list[pl.DataFrame]:
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "spucb", "run", "--local", "--no-mlflow"]
        environment = {**os.environ, "PYTHONPATH": str(tree), "SPUCB_CACHE": out}
        subprocess.run(
            [*command, f"--out={out}", *arguments], env=environment, capture_output=True, check=True
        )
        return [pl.read_parquet(f"{out}/{name}.parquet") for name in ("runs", "series")]


def main() -> None:
    traces = Path(sys.argv[1] if sys.argv[1:] else "../shared/traces")
    # At the release, the process that compiles the solver gets other last digits than later ones.
    _play(released(), ["demo", "--seeds=1"])
    verdicts = []
    for name in sorted(path.stem for path in released().glob("replay/experiments/*.toml")):
        arguments = [name]
        if name in TRACES:
            if not (traces / TRACES[name]).exists():
                print(f"{name}: passed over")
                continue
            arguments.append(f"--trace={traces / TRACES[name]}")
        before, now = _play(released(), arguments), _play(OURS, arguments)
        kept = pl.col("run_id").is_in(set(before[0]["run_id"]) & set(now[0]["run_id"]))
        same = all(
            ours.filter(kept).select(theirs.columns).equals(theirs.filter(kept))
            for theirs, ours in zip(before, now, strict=True)
        )
        new = ", ".join(now[0].filter(~kept)["policy"].unique(maintain_order=True)) or "none"
        print(f"{name}: {'the same bits' if same else 'DIFFERENT'}; new ids: {new}", flush=True)
        verdicts.append(same)
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
