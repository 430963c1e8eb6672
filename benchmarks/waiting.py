"""How long a small sweep makes a person wait: the part `waiting` of `benchmarks.speed`."""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks.release import OURS, released
from benchmarks.timing import Line, command, faster, in_turn


def _with_nothing_compiled(tree: Path) -> None:
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        command("run", tree=tree)


def waiting(sample: Path) -> Iterator[Line]:
    trees = OURS, released()
    times = in_turn([partial(_with_nothing_compiled, tree) for tree in trees], 1)
    yield faster("The first `spucb run`, with nothing compiled, against the release", *times)
    command("run", tree=released())  # compiles
    for work, flags in (
        ("A later one", []),
        ("A later one with `--local --no-mlflow`", ["--local", "--no-mlflow"]),
    ):
        times = in_turn([partial(command, "run", *flags, tree=tree) for tree in trees], 3)
        yield faster(f"{work}, against the release", *times)
