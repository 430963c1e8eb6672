"""Real data that may lie beside the checkout. It is not ours to ship."""

from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"../shared/{name} is not here")
    return path


def alibaba_sample():
    return shared("traces/alibaba-2018-batch_task.csv")
