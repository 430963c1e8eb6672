"""Windows and history, on a trace whose every row says its own number."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import spucb
from policies.helpers import keyed
from replay.scenarios.scenario import Setting
from replay.sweeps.sweep import prepare
from tests.support.numbered import ROWS, numbered
from tests.support.sweeps import cli, play


def met(sweep, seed):
    (horizon,) = sweep.scenario.limits
    tables = [chunk(seed).table for chunk in sweep.scenario.stream(sweep.rows, horizon, 64)]
    return np.vstack(tables)


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("history", ["", "history = 40\nseasons = 2"])
def test_a_random_window_is_the_same_start(timed, history):
    flags = {"policies": ["adaptive", "oracle", "dual-descent"], "horizon": 150}
    runs = play(numbered(f"start = 50\n{history}", timed), window="random", seeds="1-3", **flags)
    assert runs["start"].n_unique() == runs.select("seed", "start").n_unique() == 3
    for (seed, start), drawn in runs.group_by("seed", "start"):
        fixed = play(numbered(f"start = {start}\n{history}", timed), seeds=seed, **flags)
        assert_frame_equal(
            drawn.drop("run_id", "sweep"), fixed.drop("run_id", "sweep"), check_exact=True
        )


def test_random_windows_reach_both_ends_and_no_further():
    scenario = prepare(numbered("start = 7"), window="random", horizon=ROWS - 10).scenario
    assert {scenario.start_of(Setting(seed, 1, ROWS - 10)) for seed in range(99)} == {7, 8, 9, 10}


@pytest.mark.parametrize("timed", [False, True])
def test_a_shuffled_window_has_its_own_rows_and_times(timed):
    sweep = prepare(numbered("start = 9", timed), window="shuffled", horizon=200)
    first, second = met(sweep, 1), met(sweep, 2)
    assert sorted(first[:, 0]) == sorted(second[:, 0]) == list(range(10, 210))
    assert (first[:, 0] != second[:, 0]).mean() > 0.9
    if timed:
        assert first[:, sweep.scenario.timing[0, 0]].tolist() == list(range(10, 210))


@given(st.integers(1, 3000), st.integers(0, 2**40), st.integers(0, 3000))
def test_an_order_is_a_permutation_in_any_pieces(size, stream, cut):
    cut = min(cut, size)
    pieces = [*keyed.permuted(stream, size, 0, cut), *keyed.permuted(stream, size, cut, size - cut)]
    assert pieces == keyed.permuted(stream, size, 0, size).tolist()
    assert sorted(pieces) == list(range(size))


def test_every_order_is_about_as_likely():
    streams = (keyed.key(seed, "order") for seed in range(12_000))
    _, counts = np.unique(
        [keyed.permuted(each, 4, 0, 4) for each in streams], axis=0, return_counts=True
    )
    assert len(counts) == 24 and np.abs(counts - 500).max() < 4 * 500**0.5


class Witness(spucb.Policy):
    """Admits a request only if the history is the 40 rows before the window, and lacks it."""

    def start(self, run):
        rewards, uses = run.history
        assert rewards.shape == (40, 2) and run.seasons == 2 and not uses.flags.writeable
        assert (uses[:, 1, 0] == uses[:, 0, 0] / 2).all()
        self.past = uses[:, 0, 0].tolist()

    def select(self, run):
        return 0

    def admit(self, run, k, reward, consumption):
        in_order = self.past == list(np.arange(40) + self.past[0])
        return in_order and self.past[-1] < consumption[0] <= self.past[-1] + run.horizon


@pytest.mark.parametrize("window", ["first", "random", "shuffled"])
def test_no_policy_sees_a_row_of_its_own_window_in_its_history(window):
    experiment = numbered("history = 40\nseasons = 2")
    runs = play(experiment, window=window, policies=Witness, seeds="1-6", horizon=100, rho=3)
    assert runs["accepted"].to_list() == [100] * 6 and runs["start"].min() >= 40


@pytest.mark.parametrize(
    ("window", "horizon", "noise", "told"),
    [
        ("first", 100, 0, "change nothing"),
        ("random", "all", 0, "change nothing"),
        ("random", 400, 0, "overlap"),
        ("random", 2, 0, None),
        ("shuffled", 100, 0, None),
        ("first", 100, 0.1, None),
    ],
)
def test_what_is_said_of_the_seeds(window, horizon, noise, told):
    notes = prepare(numbered(noise=noise), window=window, horizon=horizon, seeds="1-3", rho=9).notes
    assert [told in note for note in notes] == [True] * bool(told)


@pytest.mark.parametrize(
    ("settings", "flag", "cure"),
    [
        ("history = 10\nstart = 5", "--seeds=1", "Raise start"),
        ("seasons = 2", "--seeds=1", "Set history"),
        (f"history = {ROWS}", "--seeds=1", "less history"),
        ("", "--window=randon", "random"),
        ('window = "last"', "--seeds=1", "shuffled"),
    ],
)
def test_bad_input(settings, flag, cure):
    status, output = cli("run", numbered(settings), flag)
    assert status == 2 and cure in output


def test_a_live_controller_with_the_same_history_decides_alike():
    experiment = numbered("history = 200\nseasons = 2")
    sweep = prepare(experiment, horizon=100)
    run = play(experiment, horizon=100, seeds=4).row(0, named=True)
    history, _ = sweep.scenario.history(sweep.rows, 4, 100)
    gate = spucb.Controller("adaptive", 2, [run["budget/n"]], 100, 4, history=history, seasons=2)
    arrivals, earned = next(sweep.scenario.stream(sweep.rows, 100, 100))(4), 0.0
    for period, (rewards, row) in enumerate(zip(arrivals.rewards, arrivals.table, strict=True)):
        k = gate.select()
        earned += rewards[k] * gate.admit(rewards[k], row[arrivals.columns[k]])
        if period == 30:
            gate.save("gate.npz")
            gate = spucb.Controller.load("gate.npz")
        if period == 60:
            gate = pickle.loads(pickle.dumps(gate))
    assert earned == run["reward"] > 0 and gate.price[0] == run["price/n"]
