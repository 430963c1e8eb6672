import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import spucb
from policies.catalogue import POLICIES
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.sweeps.sweep import prepare
from tests.support.jobs import experiment, jobs, serve
from tests.support.sweeps import play, write

pytestmark = pytest.mark.slow

LIVE = [name for name, policy in POLICIES.items() if not policy.clairvoyant]
MIXED = "[capacity]\ngpu = 5\n[budget]\ntotal.cpu = 25"
seeds = st.integers(0, 9999)


def first_come(workload, capacity):
    """The model as it is written, with no heap and no running sums."""
    rewards, uses, stays, _ = workload.under(0)
    admitted = np.zeros(len(rewards), bool)
    for i, now in enumerate(workload.time):
        held = uses[admitted & (workload.time + stays > now)].sum(axis=0)
        admitted[i] = (held + uses[i] <= np.multiply(capacity, 1 + 1e-9)).all()
    return admitted


@settings(max_examples=15)
@given(seeds, st.booleans())
def test_first_come_follows_the_model(seed, whole):
    workload = jobs(seed, whole=whole)
    (run,) = play(experiment(), workload.frame(), policies="first-come").to_dicts()
    admitted = first_come(workload, [5, 2])
    assert run["reward"] == pytest.approx(workload.pay[admitted].sum())
    assert (run["accepted"], run["blocked"]) == (admitted.sum(), (~admitted).sum())
    stays = np.minimum(workload.stay, workload.time[-1] - workload.time)
    held = (workload.gpu * stays)[admitted].sum()
    assert run["utilisation/gpu"] == pytest.approx(held / 5 / np.ptp(workload.time))


@settings(max_examples=8)
@given(seeds, st.booleans(), st.booleans())
def test_no_limit_is_passed_and_the_bound_is_above_every_run(seed, whole, mixed):
    file = experiment(MIXED) if mixed else experiment()
    runs = play(file, jobs(seed, whole=whole).frame(), policies=list(POLICIES), rho=[0.5, 2])
    assert (runs["peak/gpu"] <= runs["capacity/gpu"] * (1 + 1e-9)).all()
    used, limit = ("used/cpu", "budget/cpu") if mixed else ("peak/cpu", "capacity/cpu")
    assert (runs[used] <= runs[limit] * (1 + 1e-9)).all()
    assert runs["cr"].max() <= 1 and runs["v_fixed"].is_null().all()


@given(st.sampled_from(LIVE), seeds)
def test_capacity_is_never_exceeded_and_never_leaks(policy, seed):
    gate, leaving, workload = spucb.Controller(policy, 2, capacity=[5, 2]), [], jobs(seed, 60)
    for i in range(60):
        serve(gate, workload, i, i + 1, leaving)
        held = [workload.under(ticket.configuration)[1][ticket.number] for _, ticket in leaving]
        assert gate.in_use == pytest.approx(sum(held, np.zeros(2)), abs=1e-15)
        assert (gate.in_use <= [5 + 5e-9, 2 + 2e-9]).all()
    for end, ticket in sorted(leaving):
        gate.release(ticket, time=end)
    assert gate.in_use.max() < 1e-25 and not gate.tickets


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3600])
def test_an_exact_fill_fits_after_any_churn_and_in_any_unit_of_time(unit):
    """Each three fill the capacity until just when the next three come."""
    thirds = np.random.default_rng(0).dirichlet([1, 1, 1], 20_000).ravel()
    start = np.arange(60_000) // 3 * 7
    frame = pl.DataFrame({"time": start * unit, "stay": 7 * unit, "gpu": 5 * thirds})
    frame = frame.with_columns(pay=1.0, cpu=0.0)
    assert play(experiment(trace=""), frame, policies="first-come")["blocked"][0] == 0


@settings(max_examples=15)
@given(st.sampled_from(LIVE), seeds)
def test_later_arrivals_and_hidden_durations_change_no_earlier_decision(policy, seed):
    ours, other = jobs(seed), jobs(seed + 1)
    now = ours.time[99]
    later = np.arange(200) >= 100
    theirs = ours._replace(
        time=np.where(later, now + other.time, ours.time),
        pay=np.where(later, other.pay, ours.pay),
        stay=np.where(ours.time + ours.stay > now, 4 * ours.stay, ours.stay),  # none has ended
    )
    curves = []
    for workload in (ours, theirs):
        sweep = prepare(experiment(), workload.frame(), policies=policy)
        terms = RunSetup(2, np.array([5.0, 2.0]), np.ones(2, bool), 200, seed)
        run = Run(sweep.policies[policy].build(), terms).start()
        solve_inline(run.advance(next(sweep.scenario.stream(sweep.rows, 200, 200))(seed)))
        curves.append(np.column_stack([run.curves.reward, run.curves.counts, run.curves.in_use]))
    assert (curves[0][:25] == curves[1][:25]).all() and (curves[0] != curves[1]).any()


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("policy", LIVE)
def test_a_live_controller_decides_as_a_replay_does(policy, mixed):
    spec = "sp-ucb-olp:r_max=10,a_max=2" if policy == "sp-ucb-olp" else policy
    workload = jobs(3, 1500)
    limits = MIXED.replace("25", "200")
    file = experiment(limits) if mixed else experiment()
    (run,) = play(file, workload.frame(), policies=spec, seeds=4).to_dicts()
    if mixed:
        gate = spucb.Controller(spec, 2, capacity=[5], budget=[200], horizon=1500, seed=4)
    else:
        gate = spucb.Controller(spec, 2, capacity=[5, 2], seed=4)
    decisions = serve(gate, workload)
    earned = [workload.under(k)[0][i] for i, (k, admitted) in enumerate(decisions) if admitted]
    assert (sum(earned), len(earned)) == (run["reward"], run["accepted"])


def test_the_chunk_size_changes_no_bit():
    flags = {"policies": list(POLICIES), "seeds": "1-2", "horizon": 700, "rho": 1}
    whole, pieces = (play("demo-capacity", chunk_size=size, **flags) for size in (None, 37))
    assert_frame_equal(whole, pieces, check_exact=True)


def test_a_runs_memory_follows_what_is_held():
    sweep = prepare(experiment(), jobs(0, 50_000).frame(), policies="adaptive")
    run = Run(
        spucb.FirstCome(), RunSetup(2, np.array([5.0, 2.0]), np.ones(2, bool), 50_000, 0)
    ).start()
    solve_inline(run.advance(next(sweep.scenario.stream(sweep.rows, 50_000, 50_000))(0)))
    assert run.totals["accepted"] > 10_000 and len(run.holdings.records) == 64


def test_a_policy_in_python_sees_the_time_the_load_and_the_estimate():
    class Careful(spucb.Policy):
        def select(self, run):
            return int(run.in_use[0] > 0)

        def admit(self, run, k, reward, consumption):
            assert run.time == workload.time[run.period] and run.capacity.tolist() == [5, 2]
            assert run.estimate == pytest.approx(workload.under(k)[3][run.period])
            return (run.in_use + consumption <= 0.5 * run.capacity).all()

    workload = jobs(1)
    (run,) = play(experiment(), workload.frame(), policies=Careful).to_dicts()
    assert 2 < run["peak/gpu"] <= 2.5 and run["blocked"] == 0


@pytest.mark.parametrize("duration", ["{ exponential = 1 }", "1", "{ uniform = [0, 2] }"])
def test_erlangs_formula(duration):
    blocking = 1.0
    for servers in range(1, 26):
        blocking = 40 * blocking / (servers + 40 * blocking)
    text = f"""
horizon = 40000
arrival_rate = 40
capacity.slots = 25
[[configuration]]
name = "a"
reward = 1
use.slots = 1
duration = {duration}
"""
    shares = play(write("e.toml", text), policies="first-come", seeds="1-6")["blocked"] / 40_000
    assert abs(shares.mean() - blocking) < 3 * shares.std() / 6**0.5 < 0.01
