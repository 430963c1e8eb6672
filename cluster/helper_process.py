"""Starting one of our own modules as a helper process, which ends when its input closes."""

import os
import runpy
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

from replay.common.garbage import collect_less_often

ROOT = Path(__file__).resolve().parents[1]  # holds our packages


def start_helper(
    module: str, arguments: list[str], environment: Mapping[str, str]
) -> "subprocess.Popen[bytes]":
    paths = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return subprocess.Popen(
        [sys.executable, "-P", "-m", __name__, module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        env={**os.environ, **environment, "PYTHONPATH": paths},
        start_new_session=True,  # Ctrl-C is for the driver, which then says what to do
    )


if __name__ == "__main__":
    collect_less_often()
    runpy.run_module(sys.argv.pop(1), run_name="__main__")
