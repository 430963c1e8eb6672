import json
import subprocess
import sys

import pytest

from tests.support.shared import ROOT
from tests.support.sweeps import play

SCRIPT = """
from tests.support.sweeps import play
print(play("demo", policies="oracle", seeds="1-20")["reward"].to_list())
"""


@pytest.mark.slow
def test_it_earns_the_same_on_another_kind_of_cpu(monkeypatch):
    ours = play("demo", policies="oracle", seeds="1-20")["reward"].to_list()
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    assert json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT])) == ours
