"""A trial of a tuning loop, by `spucb.evaluate` and by `spucb.run`: a part of make bench."""

import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import spucb
from benchmarks.timing import Line, at_most, in_turn


def _run(**flags: object) -> None:
    with tempfile.TemporaryDirectory() as out:
        spucb.run("demo", out=out, local=True, no_mlflow=True, **flags)


def evaluate(sample: Path) -> Iterator[Line]:
    warnings.simplefilter("ignore")
    for policy in ("dual-descent", "adaptive"):
        flags = {"trace": sample, "policy": policy, "seeds": "1-20", "horizon": 1500}
        trials = [partial(spucb.evaluate, "demo", **flags), partial(_run, **flags)]
        in_turn(trials, 1)
        work = f"`evaluate` of `{policy}` at 20 seeds, against `run` without Ray or MLflow"
        yield at_most(work, *in_turn(trials, 3), 1 / 8)
