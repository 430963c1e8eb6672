"""The first release beside this checkout: python -m benchmarks.release [TRACES]

Plays every built-in experiment that both have, and compares run ids and every bit. TRACES is a
folder of published traces; an experiment whose trace isn't there is passed over.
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

from policies.catalogue import VERSIONS

COMMIT = "09e8818"
OURS = Path(__file__).resolve().parents[1]
TRACES = {
    "alibaba": "alibaba-2018-batch_task.csv",
    "alibaba-2017": "alibaba-2017-batch_task.csv",
    "alibaba-gpu-2020": "pai_task_table.csv",
    "alibaba-gpu-2023": "alibaba-gpu-2023-openb_pod_list_default.csv",
    "azure-llm": "azure-llm-2023-code.csv",
}


@cache
def released() -> Path:
    """Its source, from this repository's history. It runs on the same installed libraries."""
    folder = OURS / "build" / f"release-{COMMIT}"
    if not folder.exists():
        archive = subprocess.run(
            ["git", "archive", COMMIT], cwd=OURS, capture_output=True, check=True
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
    unchanged = pl.col("policy").is_in([name for name, version in VERSIONS.items() if version == 1])
    verdicts = []
    for name in sorted(path.stem for path in released().glob("replay/experiments/*.toml")):
        arguments = [name]
        if name in TRACES:
            if not (traces / TRACES[name]).exists():
                print(f"{name}: passed over")
                continue
            arguments.append(f"--trace={traces / TRACES[name]}")
        pairs = zip(_play(released(), arguments), _play(OURS, arguments), strict=True)
        same = all(
            ours.filter(unchanged).select(theirs.columns).equals(theirs.filter(unchanged))
            for theirs, ours in pairs
        )
        print(f"{name}: {'the same ids and bits' if same else 'DIFFERENT'}", flush=True)
        verdicts.append(same)
    sys.exit(0 if all(verdicts) else 1)


if __name__ == "__main__":
    main()
