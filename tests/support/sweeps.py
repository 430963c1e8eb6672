"""Running sweeps and commands, and small inputs for them."""

import contextlib
import io
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from cluster.tasks import Task, TaskRunner
from replay.results.folder import ResultsFolder
from replay.sweeps.sweep import prepare
from spucb import cli as command_line
from tests.support.shared import ROOT

WITHOUT_FIGURES = """
from spucb.__main__ import main
from spucb.name_clashes import resolve_name_clashes
resolve_name_clashes()
from replay.report import figures
figures.FIGURES.clear()
figures.QUEUE_FIGURES.clear()
main()
"""


class Ended(NamedTuple):
    status: int
    output: str


def cli(*arguments):
    """The command, in this process."""
    output = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["spucb", *map(str, arguments)]),
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(output),
    ):
        try:
            command_line.main()
        except SystemExit as ended:
            return Ended(ended.code, output.getvalue())
    raise AssertionError("the command must exit")


def start(*arguments, **options):
    """The command, in a process of its own, which draws no figures."""
    command = [sys.executable, "-P", "-c", WITHOUT_FIGURES, *map(str, arguments)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options
    )


def ended(process):
    try:
        output, _ = process.communicate(timeout=240)
    finally:
        process.kill()
    return Ended(process.returncode, output)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while True:
        started = time.monotonic()
        if result := condition():
            return result
        assert started < deadline, "waited in vain"
        time.sleep(0.05 + 5 * (time.monotonic() - started))  # or looking would take a whole core


def stored(folder):
    """How many runs the folder holds."""
    return ResultsFolder(folder).finished().height


def play(experiment, trace=None, chunk_size=None, **flags):
    """A sweep's runs, without a report or MLflow."""
    sweep = prepare(experiment, trace, **flags)
    folder, run_list = ResultsFolder(f"played-{time.monotonic_ns()}"), sweep.run_list()
    runner = TaskRunner(sweep.scenario, sweep.rows, chunk_size, decisions=False)
    with folder.locked():
        folder.begin(sweep, run_list)
        for runs in run_list.drop("policy").partition_by("horizon"):
            done = runner.run_task(Task(runs.rows(), sweep.policies))
            assert not done.failures, "".join(done.failures.values())
            folder.add(done.part, {})
    return folder.runs()


def mean(runs, column="cr", **equal):
    return runs.filter(**equal)[column].mean()


def write(name, content):
    path = Path(name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def slow_policy(name="mine.py"):
    """Write `adaptive`, but slow until the file `slow` goes, so that a test can act mid-sweep."""
    source = f"""
import os, time
import spucb
from policies.adaptive import Adaptive

class Slow(spucb.Planner):
    def plan(self, run):
        if os.path.exists({str(write("slow", "").absolute())!r}):
            time.sleep(0.003)
        return Adaptive().plan(run)
"""
    write(name, source)


def blocks(page, language):
    """The code blocks of a page of the manual."""
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


def documented(kind):
    """Write the manual's example of a Planner, a Policy or a Rule to a file."""
    examples = blocks("docs/own-policies.md", "python")
    source = next(each for each in examples if f"(spucb.{kind})" in each)
    return write(f"my_{kind.lower()}.py", source)
