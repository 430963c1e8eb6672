import os
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spucb
from policies.catalogue import POLICIES
from replay.sweeps.sweep import prepare
from tests.support.jobs import jobs, serve
from tests.support.shared import ROOT
from tests.support.stored_policies import Derived
from tests.support.sweeps import play, write

LIVE = [name for name, policy in POLICIES.items() if not policy.clairvoyant]


def requests(seed, horizon=300):
    random = np.random.default_rng(seed)
    return random.random((horizon, 3)) * [1, 1.2, 0.8], random.random((horizon, 3, 2))


def decide(gate, rewards, uses, stop=None):
    decisions = []
    for period in range(gate.period, stop or len(rewards)):
        k = gate.select()
        decisions.append((k, gate.admit(rewards[period, k], uses[period, k])))
    return decisions


@pytest.mark.parametrize("policy", LIVE)
def test_it_decides_as_a_replay_does(policy):
    (run,) = play("s4", policies=policy, seeds=7, rho=0.7, horizon=1500).to_dicts()
    arrivals = next(prepare("s4").scenario.stream(None, 1500, 1500))(7)
    gate = spucb.Controller(policy, 2, [run["budget/r1"], run["budget/r2"]], 1500, seed=7)
    decisions = decide(gate, arrivals.rewards, arrivals.table[:, arrivals.columns])
    assert (
        sum(arrivals.rewards[t, k] for t, (k, admitted) in enumerate(decisions) if admitted)
        == run["reward"]
    )
    assert gate.price.tolist() == [run["price/r1"], run["price/r2"]]
    assert gate.remaining[0] == run["budget/r1"] - run["used/r1"]


@pytest.mark.parametrize("policy", [*LIVE, "adaptive:max_samples=20"])
@pytest.mark.parametrize("stop", [2, 170])
def test_it_goes_on_after_being_saved_or_pickled(policy, stop):
    rewards, uses = requests(1)
    gate = spucb.Controller(policy, 3, [50, 60], 300)
    decide(gate, rewards, uses, stop)
    k = gate.select()
    gate.save("gate.npz")
    gates = [gate, spucb.Controller.load("gate.npz"), pickle.loads(pickle.dumps(gate))]
    endings = [
        (each.admit(rewards[stop, k], uses[stop, k]), decide(each, rewards, uses), *each.remaining)
        for each in gates
    ]
    assert endings[0] == endings[1] == endings[2]


@pytest.mark.parametrize("policy", ["sp-ucb-olp:resolve=1,max_samples=500", "one-hot:resolve=7"])
def test_its_kept_screening_is_saved_so_that_prices_keep_their_bits(policy):
    rewards, uses = requests(2, 3000)
    gate = spucb.Controller(policy, 3, [500, 600], 3000)
    decide(gate, rewards, uses, 2000)
    gate.save("gate.npz")
    gates = [gate, spucb.Controller.load("gate.npz"), pickle.loads(pickle.dumps(gate))]
    prices = [
        [decide(each, rewards, uses, stop) and each.price.tolist() for stop in range(2001, 3000, 9)]
        for each in gates
    ]
    assert prices[0] == prices[1] == prices[2]


def test_a_file_of_format_1_still_loads():
    gate = spucb.Controller.load(ROOT / "tests/fixtures/controller-1.npz")
    assert gate.period == 40 and len(decide(gate, *requests(1))) == 260


def test_a_number_that_a_file_lacks_gets_its_default():
    gate = spucb.Controller("adaptive", 3, [50, 60], 300)
    decide(gate, *requests(1), 100)
    gate.save("gate.npz")
    arrays = dict(np.load("gate.npz"))
    del arrays["accounts/peak"], arrays["accounts/totals/blocked"], arrays["plan/control/made_at"]
    np.savez("older.npz", **arrays)
    assert decide(spucb.Controller.load("older.npz"), *requests(1)) == decide(gate, *requests(1))


@pytest.mark.parametrize(
    ("policy", "named"),
    [
        ("adaptive", ""),
        ("dual-descent", ""),
        (Derived, "adaptive.voting base samples"),
    ],
)
def test_a_pickle_names_no_class_of_the_engine(policy, named):
    gate = spucb.Controller(policy, 2, capacity=[9, 3])
    serve(gate, jobs(1))
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(gate)) if isinstance(text, str)]
    ours = {text for text in texts if text.startswith(("policies.", "replay."))}
    assert ours == {"replay.controller", *(f"policies.{each}" for each in named.split())}


def test_a_cut_file_is_refused():
    write("cut.npz", (ROOT / "tests/fixtures/controller-1.npz").read_bytes()[:900])
    with pytest.raises(spucb.InputError, match=r"cut\.npz is not a whole file"):
        spucb.Controller.load("cut.npz")


def test_a_refused_call_changes_nothing():
    gate = spucb.Controller("adaptive", 3, [50, 60], 2)
    with pytest.raises(spucb.InputError, match="before select"):
        gate.admit(1, [1, 1])
    gate.select()
    before = pickle.dumps(gate)
    for reward, use in [
        (np.nan, [1, 1]),
        (np.inf, [1, 1]),
        (1, [1, np.nan]),
        (1, [-1, 1]),
        (1, [1]),
        ("x", [1, 1]),
        (None, [1, 1]),
    ]:
        with pytest.raises(spucb.InputError, match=r"reward|consumption"):
            gate.admit(reward, use)
    with pytest.raises(spucb.InputError, match="twice"):
        gate.select()
    gate.price[:] = 5
    assert pickle.dumps(gate) == before
    gate.admit(1, [1, 1]), gate.select(), gate.admit(1, [1, 1])
    with pytest.raises(spucb.InputError, match="periods are over"):
        gate.select()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("oracle", 2, [1], 5), "future"),
        (("adaptive", 0, [1], 5), "configurations"),
        (("adaptive", 2, [0], 5), "budget"),
        (("adaptive", 2, [1], 2.5), "horizon"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(spucb.InputError, match=message):
        spucb.Controller(*arguments)


@given(st.integers(0, 999), st.lists(st.floats(-9, 9), min_size=3, max_size=3), st.booleans())
def test_adaptive_decides_the_same_in_any_units(seed, powers, ties):
    (rewards, uses), (money, *units) = requests(seed), 10.0 ** np.array(powers)
    rewards = uses @ [2.0, 0.5] * [1, 0.9, 1] if ties else rewards
    plain = decide(spucb.Controller("adaptive", 3, [50, 60], 300, seed), rewards, uses)
    gate = spucb.Controller("adaptive", 3, np.multiply([50, 60], units), 300, seed)
    assert decide(gate, rewards * money, uses * units) == plain


@pytest.mark.slow
def test_a_save_removes_the_draft_that_a_killed_one_left():
    killed = "import os, spucb; os.fsync = lambda _: os._exit(9)\n"
    killed += "spucb.Controller('random', 1, [1], 1).save('gate[1].npz')"
    assert subprocess.run([sys.executable, "-c", killed]).returncode == 9
    assert len(list(Path().iterdir())) == 1
    (under_way := Path(f".gate[1].npz.{os.getppid()}.draft")).touch()
    spucb.Controller("random", 1, [1], 1).save("gate[1].npz")
    assert set(Path().iterdir()) == {Path("gate[1].npz"), under_way}
