"""What the command line makes of a table, and invented jobs to make tables of."""

import re
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from replay.sweeps.sweep import prepare
from tests.support.sweeps import cli, write

EPOCH = 1_700_000_000


class Job(NamedTuple):
    number: int
    submit: int
    start: int
    end: int
    cpus: int

    @property
    def run(self):
        return self.end - self.start


def _job(n):
    submit = EPOCH + 500 * n
    return Job(n + 70, submit, submit + 7, submit + 7 + 900 * (1 + n % 3), 2 ** (n % 4))


JOBS = [_job(n) for n in range(12)]  # their mean duration is 1,800, and their CPUs' 3.75


def iso(seconds):
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%dT%H:%M:%S")


def clock(seconds):
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def table(header, line, jobs=JOBS):
    return "".join(f"{each}\n" for each in [header, *map(line, jobs)] if each is not None)


class Reading(NamedTuple):
    kept: int
    resources: dict  # the mean of each
    duration: float | None  # its mean
    trace: dict  # that table of the experiment file
    output: str


def _reading(ended, experiment):
    assert ended.status == 0, ended.output
    means, kind = {"resource": {}, "duration": {}}, None
    for name, *cells in (re.split(r"  +", line.strip()) for line in ended.output.splitlines()):
        if cells[:2] == ["min", "mean"]:
            kind = name
        elif kind and len(cells) == 4:
            means[kind][name] = float(cells[1])
    kept = int(re.search(r"([\d,]+) kept", ended.output)[1].replace(",", ""))
    trace = tomllib.loads(Path(experiment).read_text())["trace"]
    duration = next(iter(means["duration"].values()), None)
    return Reading(kept, means["resource"], duration, trace, ended.output)


def guessed(content, name="t.dat"):
    """By `spucb init`."""
    Path("experiment.toml").unlink(missing_ok=True)
    path = content if isinstance(content, Path) else write(name, content)
    return _reading(cli("init", path), "experiment.toml")


def experiment(content, trace, configurations='name = "only"\nreward = 1'):
    path = content if isinstance(content, Path) else write("t.dat", content)
    text = f'[trace]\npath = "{path}"\n{trace}\n[[configuration]]\n{configurations}\n'
    return write("written.toml", text)


def written(content, trace):
    """By `spucb inspect`, on an experiment with these lines under [trace]."""
    return _reading(cli("inspect", experiment(content, trace)), "written.toml")


def aligned(frame):
    widths = [max(len(column.name), column.str.len_chars().max()) + 2 for column in frame]
    rows = [frame.columns, ["-" * width for width in widths], *frame.fill_null("").rows()]
    return "".join(" ".join(map(str.rjust, row, widths)) + " \n" for row in rows)


def estimates(file="experiment.toml"):
    sweep = prepare(file)
    return sweep.rows.read(0, sweep.rows.rows)[:, sweep.scenario.timing[0, 2]].tolist()
