import numpy as np
import pytest

from replay.scenarios.scenario import Scenario, Setting, TraceScenario
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import prepare
from tests.support.sweeps import write

LEANING = """
[trace]
resources = { x = "x", y = "y" }
[[configuration]]
name = "a"
reward = "r"
use.y = "%s"
noise = 0.1
[[configuration]]
name = "b"
reward = "0.9 * r"
use.x = "%s"
"""


@pytest.mark.parametrize(("uses", "mixes"), [(("y", "x"), False), (("0", "0"), True)])
def test_a_long_trace_has_the_optima_of_one_solved_whole(uses, mixes, monkeypatch):
    np.savetxt("t.csv", np.random.default_rng(0).random((40_000, 3)), header="r x y", comments="")
    sweep = prepare(write("e.toml", LEANING % uses), "t.csv", horizon="all")
    arguments = sweep.scenario, sweep.rows, Setting(1, 0.5, 40_000)
    whole, made, stream = measure(*arguments), [], TraceScenario.stream
    monkeypatch.setattr(Scenario, "chunk_size", 1000)
    monkeypatch.setattr(TraceScenario, "stream", lambda *given: made.append(1) or stream(*given))
    streamed = measure(*arguments)
    for name in ("v_mix", "v_fixed", "v_hindsight", "bounds"):
        assert getattr(streamed, name) == pytest.approx(getattr(whole, name), rel=1e-9)
    assert (len(made) > 3) == (whole.v_mix > 1.01 * whole.v_fixed) == mixes
