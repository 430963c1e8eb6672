import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from replay.scenarios import bound
from tests.support.jobs import experiment, jobs
from tests.support.shared import shared
from tests.support.sweeps import cli, play

pytestmark = pytest.mark.slow


def lp_on_highs(workload, limits, held):
    """A row for every arrival and capacity. It shares no code with our solver."""
    time, count = workload.time, len(workload.time)
    rewards, uses, stays, _ = (
        np.concatenate(each) for each in zip(*map(workload.under, (0, 1)), strict=True)
    )
    number = np.tile(np.arange(count), 2)
    present = (number <= np.arange(count)[:, None]) & (time[number] + stays > time[:, None])
    rows = [
        (present if holds else np.ones((1, 1))) * use
        for use, holds in zip(uses.T, held, strict=True)
    ]
    ends = [np.full(len(row), limit) for row, limit in zip(rows, limits, strict=True)]
    solved = linprog(
        -rewards * (uses <= limits).all(axis=1),
        A_ub=sparse.vstack(
            [*map(sparse.csr_array, rows), sparse.hstack([sparse.eye_array(count)] * 2)]
        ),
        b_ub=np.concatenate([*ends, np.ones(count)]),
    )
    return -solved.fun


@settings(max_examples=25)
@given(st.integers(0, 9999), st.booleans(), st.floats(1, 30), st.sampled_from([0, 1, None]))
def test_the_bound_and_its_gap_enclose_the_lp(seed, whole, gpus, spent):
    workload, limits, held = jobs(seed, 150, whole), [gpus, 2.0], [spent != 0, spent != 1]
    tables = ""
    for j, name in enumerate(("gpu", "cpu")):
        limits[j] *= 1 if held[j] else 10
        tables += f"[{'capacity' if held[j] else 'budget.total'}]\n{name} = {limits[j]}\n"
    file = experiment(tables.replace("[capacity]\ncpu", "cpu") if spent is None else tables)
    (run,) = play(file, workload.frame(), policies="oracle").to_dicts()
    upper, exact = 150 * run["v_mix"], lp_on_highs(workload, limits, held)
    assert upper * (1 - run["bound_gap"]) <= exact * (1 + 1e-9) and exact <= upper * (1 + 1e-9)
    assert run["bound_gap"] <= bound.TARGET_GAP and run["cr"] > 0.5
    # A budget has no tolerance for an exact fill, and the LP gives no room to a stay of no length.
    assert run["blocked"] <= (spent is not None) + (workload.stay == 0).sum()


def test_a_long_trace_stops_at_one_per_cent_and_says_so(monkeypatch):
    monkeypatch.setattr(bound, "LONG", 100)
    flags = "--horizon=3000", "--seeds=1", "--rho=1", "--policy=random", "--local", "--no-mlflow"
    status, output = cli("run", "demo-capacity", *flags)
    assert status == 0 and "stopped within 0." in output


# The LP, first-come's reward, and the least CR that adaptive may have.
REFERENCES = {
    "alibaba-per-task": (60_304.30, 55_648.68, 0.939),
    "alibaba-per-second": (4_838_596.20, 3_749_085.27, 0.806),
    "gpu-2023": (61_667.91, 51_119.24, 0.845),
    "azure-code": (6_768.61, 5_178.66, 0.837),
    "hotel": (7_653_058.67, 5_904_711.88, 0.897),
    "U2": (49_599.06, 47_997, 0.966),
    "I5": (89_923.52, 43_411, 0.707),
}


@pytest.mark.parametrize("case", REFERENCES)
def test_reference_case(case):
    exact, reward, least = REFERENCES[case]
    runs = play(shared(f"capacity/{case}.toml"), rho=[1, 0.25, 0.5, 2, 4])
    ours, plain = runs.filter(policy="adaptive"), runs.filter(policy="first-come")
    assert plain["reward"][0] == pytest.approx(reward, rel=1e-3 if case == "azure-code" else 1e-6)
    assert exact <= plain["v_mix"][0] * plain["horizon"][0] <= 1.005 * exact
    assert ours["cr"][0] >= least and (ours["cr"] - plain["cr"]).min() >= -0.01
