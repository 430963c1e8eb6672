"""The compiled queue follows the reference one."""

import math

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import spucb
from policies.base import QueueTerms
from policies.helpers.arrays import read_only
from replay.engine.decision_log import OUTCOMES
from replay.engine.queue import take_fates
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.scenarios.arrivals import Arrivals, QueueColumns
from replay.scenarios.queueing import Queueing
from tests.support.reference import Job, queued
from tests.support.shared import shared
from tests.support.sweeps import play, write

pytestmark = pytest.mark.slow

LIMITS = np.array([8.0, 16.0, 400.0])
TIME, DURATION, ESTIMATE, PATIENCE, GROUP, REWARD, USES = *range(6), slice(6, 9)


def size(job):
    return (job.use / LIMITS)[:2].max()


def by_arrival(job, now):
    return 0


def by_area(job, now):
    return -job.estimate * size(job)


def by_wfp(job, now):
    return (now - job.arrival) ** 3 * size(job) / job.estimate**3 if job.estimate else math.inf


ORDERS = {  # of the queue, and of backfilling
    spucb.Fcfs: (by_arrival, None),
    spucb.Easy: (by_arrival, by_arrival),
    spucb.Sjbf: (by_arrival, lambda job, now: -job.estimate),
    spucb.Saf: (by_area, by_area),
    spucb.Wfp: (by_wfp, by_wfp),
}


def jobs(seed, count=120, patience=math.inf, gap=3):
    """Whole numbers, so that events tie. Some jobs last no time, overrun or never fit."""
    random = np.random.default_rng(seed)
    table = np.empty((count, 9))
    table[:, TIME] = random.integers(0, gap, count).cumsum()
    table[:, [DURATION, ESTIMATE]] = random.integers(0, [9, 14], (count, 2))
    table[:, PATIENCE] = random.choice([0, 3, 20, np.inf], count) if patience is None else patience
    table[:, GROUP], table[:, REWARD] = random.integers(3, size=count), random.normal(1, 1, count)
    table[:, USES] = random.integers(0, [10, 17, 9], (count, 3)) // random.integers(
        1, 5, (count, 1)
    )
    return table


def replayed(policy, table, has_budget=False, chunk=10**6, queue=True, limits=LIMITS, **terms):
    held, count = np.array([True, True, not has_budget]), len(table)
    columns = QueueColumns(group=GROUP, own_patience=PATIENCE)
    queueing = Queueing(QueueTerms(groups=3, **terms), columns) if queue else None
    run = Run(policy, RunSetup(1, limits, held, count, 0, queueing=queueing)).start()
    fates = {}
    for start in range(0, count, chunk):
        rows = read_only(table[start : start + chunk].copy())
        timing = np.array([[TIME, DURATION, ESTIMATE]])
        rewards = rows[:, [REWARD]].copy()
        solve_inline(run.advance(Arrivals(start, rewards, rows, np.array([[6, 7, 8]]), timing)))
        for fate in take_fates(run.queue)[0] if queue else []:
            assert fate["period"] not in fates
            fates[fate["period"]] = OUTCOMES[fate["outcome"]], fate["wait"]
    return run, [fates[period] for period in sorted(fates)]


def expected(table, order, has_budget=False, wanted=None, **terms):
    wanted = np.ones(len(table), bool) if wanted is None else wanted
    listed = [Job(*row[:3], row[USES], row[PATIENCE]) for row in table[wanted]]
    passes = [(table[t, TIME], wanted[:t].sum() - 0.5, False) for t in np.flatnonzero(~wanted)]
    held = np.array([True, True, not has_budget])
    return queued(listed, LIMITS, held, *order, passes=passes, **terms)


seeds, chunks = st.integers(0, 9999), st.sampled_from([1, 7, 1000])
patiences = st.sampled_from([math.inf, None, 0.0, 6.0])


@pytest.mark.parametrize("scheduler", ORDERS)
@given(seeds, chunks, patiences, st.booleans(), st.sampled_from([1, 4, 1000]))
def test_the_engine_follows_the_model(scheduler, seed, chunk, patience, has_budget, depth):
    table = jobs(seed, patience=patience)
    table[:, 8] *= has_budget
    run, fates = replayed(scheduler(), table, has_budget, chunk, depth=depth)
    assert fates == expected(table, ORDERS[scheduler], has_budget, depth=depth)
    started = np.array([outcome == "admitted" for outcome, _ in fates])
    assert run.curves.reward[-1] == pytest.approx(table[started, REWARD].sum())
    assert (run.accounts.peak <= LIMITS).all() and run.view.used[2] <= LIMITS[2]


@pytest.mark.parametrize(("scheduler", "depth"), [(spucb.Easy, 10**6), (spucb.Sjbf, 300)])
def test_a_queue_that_grows_without_end(scheduler, depth):
    table = jobs(1, 900, gap=2)
    table[:, TIME] //= 4
    run, fates = replayed(scheduler(), table, depth=depth)
    assert run.queue.lengths.max() > 600
    assert fates == expected(table, ORDERS[scheduler], depth=depth)


def test_the_blocks_of_a_long_queue_hide_no_job():
    """A scheduler with its own durations for backfilling can't skip a block for its estimates."""

    class Unaided(spucb.Scheduler):
        @staticmethod
        def backfill_duration(state, run, job, reserved):
            return job.estimate

    table = jobs(2, 30_000, gap=2)
    table[:, TIME] //= 2
    run, fates = replayed(spucb.Easy(), table, chunk=4096, depth=5000)
    assert run.queue.lengths.max() > 10_000
    assert fates == replayed(Unaided(), table, depth=5000)[1]


@given(seeds, chunks, patiences)
def test_a_policy_in_python_wants_and_the_scheduler_starts(seed, chunk, patience):
    class Choosy(spucb.Policy):
        def select(self, run):
            return 0

        def admit(self, run, k, reward, consumption):
            return reward > 0.5

    table = jobs(seed, patience=patience)
    wanted = table[:, REWARD] > 0.5
    fates = replayed(Choosy(), table, True, chunk)[1]
    assert fates == expected(table, ORDERS[spucb.Easy], True, wanted)


@pytest.mark.parametrize("policy", [spucb.FirstCome, spucb.Adaptive])
@settings(max_examples=15)
@given(seeds, st.booleans())
def test_with_no_patience_nothing_changes(policy, seed, has_budget):
    table = jobs(seed, 300, patience=0.0)
    table[:, DURATION] += 1
    ours, theirs = (replayed(policy(), table, has_budget, queue=each)[0] for each in (True, False))
    for name in ("reward", "used", "price", "in_use"):
        assert np.array_equal(getattr(ours.curves, name), getattr(theirs.curves, name))
    assert ours.totals["blocked"] + ours.queue.totals["expired"] == theirs.totals["blocked"]


@pytest.mark.parametrize("scheduler", [spucb.AdaptiveQueue, spucb.FairShare])
@given(seeds, chunks, patiences)
def test_no_job_is_lost_and_no_capacity_is_passed(scheduler, seed, chunk, patience):
    table = jobs(seed, patience=patience)
    _, fates = replayed(scheduler(), table, chunk=chunk)
    assert len(fates) == len(table) and fates == replayed(scheduler(), table)[1]
    starts = table[:, TIME] + [wait if how == "admitted" else np.nan for how, wait in fates]
    running = (starts <= starts[:, None]) & (starts[:, None] < starts + table[:, DURATION])
    assert (running @ table[:, USES] <= LIMITS).all()


@pytest.mark.parametrize(("time", "amount"), [(1000.0, 1024.0), (1 / 3600, 0.001)])
def test_adaptive_queue_decides_alike_in_any_units(time, amount):
    table = jobs(3, 3000)
    table[:, :3] += np.random.default_rng(0).random((len(table), 3)) * [0, 1, 0] + [0, 0, 9]
    table[:, TIME] = np.sort(1.5 * table[:, TIME] + np.random.default_rng(1).random(len(table)))
    scaled = table * [*[time] * 4, 1, 1, *[amount] * 3]
    waits = [wait for _, wait in replayed(spucb.AdaptiveQueue(), table)[1]]
    others = replayed(spucb.AdaptiveQueue(), scaled, limits=LIMITS * amount)[1]
    assert max(waits) > 20 and [wait / time for _, wait in others] == pytest.approx(waits, abs=1e-6)


@pytest.mark.parametrize("limit", [10, 1e6])
def test_a_wide_job_does_not_starve_among_narrow_ones(limit):
    table = np.zeros((3000, 9))
    table[:, TIME], table[:, [DURATION, ESTIMATE]] = 1.5 * np.arange(3000), 10.0
    table[:, PATIENCE], table[:, 6] = np.inf, 1
    table[100, [ESTIMATE, 6]] = limit, 8
    ours, easys, safs = (
        max(wait for _, wait in replayed(each(), table)[1])
        for each in (spucb.AdaptiveQueue, spucb.Easy, spucb.Saf)
    )
    assert ours <= 2.5 * easys < safs / 50


def test_fair_share_serves_the_group_that_has_used_least_of_late():
    table = np.zeros((4, 9))
    table[:, PATIENCE], table[:, 6] = np.inf, 8
    table[:, [TIME, DURATION, GROUP]] = [0, 100, 0], [1, 10, 1], [101, 5, 1], [102, 5, 0]
    table[:, ESTIMATE] = table[:, DURATION]
    starts = {
        half_life: [wait for _, wait in replayed(spucb.FairShare(half_life=half_life), table)[1]]
        for half_life in (1000, 1)
    }
    assert starts == {1000: [0, 99, 9, 13], 1: [0, 99, 14, 8]}


def test_an_m_m_c_queue_follows_erlang():
    servers, load = 5, 4.0
    text = f"""horizon = 200_000\narrival_rate = {load}\ncapacity.server = {servers}\n[queue]
    [[configuration]]\nname = "a"\nreward = 1\nuse.server = 1\nduration.exponential = 1"""
    runs = play(write("mmc.toml", text), policies="fcfs", seeds="1-8")
    full = load**servers / math.factorial(servers) / (1 - load / servers)
    waits = full / (full + sum(load**n / math.factorial(n) for n in range(servers)))
    assert runs["wait_mean"].mean() == pytest.approx(waits / (servers - load), rel=0.03)
    assert runs["wait_p95"].mean() == pytest.approx(math.log(waits / 0.05), rel=0.04)
    assert runs["utilisation/server"].mean() == pytest.approx(load / servers, rel=0.01)


@pytest.mark.parametrize("log", ["kth", "ctc"])
def test_every_wait_of_a_real_log(log):
    reference = pl.read_csv(shared(f"queues/{log}.csv"))
    names = [name.removeprefix("wait_") for name in reference.columns if name.startswith("wait_")]
    options = {"local": True, "no_mlflow": True, "no_report": True, "decisions": True, "out": "o"}
    with pytest.warns(UserWarning, match="one sample"):
        runs = spucb.run(shared(f"queues/{log}.toml"), policy=names, **options)
    for name, run in zip(names, runs.to_dicts(), strict=True):
        theirs = reference[f"wait_{name}"].to_numpy()
        ours = pl.read_parquet(f"o/decisions/{run['run_id']}.parquet")["wait"].to_numpy()
        assert np.abs(ours - theirs).max() < 1e-5
        assert run["wait_p95"] == pytest.approx(np.quantile(theirs, 0.95), rel=0.01)
        assert (run["wait_mean"], run["wait_max"]) == pytest.approx((theirs.mean(), theirs.max()))
