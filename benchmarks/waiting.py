"""How long a small sweep makes a person wait: the part `waiting` of `benchmarks.speed`."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest import mock

from benchmarks.manual import write_manuals_policies
from benchmarks.release import OURS, released
from benchmarks.timing import Line, at_most, command, faster, in_turn
from policies.helpers.code_cache import cache_root
from replay.plugins.origins import OUR_PACKAGES

_SMALL = "run", "--local", "--no-mlflow", "--no-report"
_SLOW_TO_COMPILE = "8206e66"  # the release that the first run's target is set against


def _with_nothing_compiled(tree: Path) -> None:
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=empty):
        command("run", tree=tree)


def _from_a_read_only_cache(image: Path) -> None:
    """A copy of our packages has no code of its own, so it can only read the image's."""
    obeying = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(image)):
        command(*_SMALL, "--policy=dual-descent", tree=image.parent, before=obeying)


def _kept_code(folder: Path) -> Iterator[Line]:
    rule = partial(command, *_SMALL, f"--policy={write_manuals_policies(folder)}:Pacing")
    rule()
    for package in OUR_PACKAGES:
        shutil.copytree(OURS / package, folder / package, ignore=shutil.ignore_patterns("compiled"))
    shutil.copytree(cache_root() / "compiled", folder / "image/compiled")
    subprocess.run(["chmod", "-R", "a-w", folder / "image"], check=True)
    built_in = partial(command, *_SMALL, "--policy=dual-descent")
    warm, *others = in_turn([built_in, rule, partial(_from_a_read_only_cache, folder / "image")], 5)
    for work, ours in zip(
        ("A second run of a user's rule", "A run from a read-only cache"), others, strict=True
    ):
        yield at_most(f"{work}, against a built-in policy's", ours, warm, 1.4)


def waiting(sample: Path) -> Iterator[Line]:
    trees = OURS, released(_SLOW_TO_COMPILE)
    times = in_turn([partial(_with_nothing_compiled, tree) for tree in trees], 1)
    work = f"The first `spucb run`, with nothing compiled, against {_SLOW_TO_COMPILE}"
    yield faster(work, *times, 1.3)
    trees = OURS, released()
    command("run", tree=released())  # compiles
    for work, flags in (
        ("A later one", []),
        ("A later one with `--local --no-mlflow`", ["--local", "--no-mlflow"]),
    ):
        times = in_turn([partial(command, "run", *flags, tree=tree) for tree in trees], 3)
        yield faster(f"{work}, against the release", *times)
    with tempfile.TemporaryDirectory() as folder:
        yield from _kept_code(Path(folder))
