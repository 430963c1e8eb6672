"""A live Controller with classes, late outcomes, or a budget that lasts until a time."""

import math
import pickle

import numpy as np
import pytest

import spucb
from tests.support.prompts import prompts

CLASSES = ["easy", "hard"]


def late_gate(policy="first-come", **options):
    options = {"budget": [10.0], "horizon": 100, "contexts": CLASSES, "late": True} | options
    return spucb.Controller(policy, 2, **options)


def admitted(gate, quote=2.0, **options):
    ticket = gate.open(context="easy", **options)
    assert gate.decide(ticket, 1.0, [quote])
    return ticket


def serve(gate, rows, in_flight, times=None):
    """Each outcome comes five admissions later. Returns the class, choice and bill of each."""
    served = []
    for at, (kind, small, large, tokens) in enumerate(rows):
        ticket = gate.open(None if times is None else times[at], kind)
        k = ticket.configuration
        if gate.decide(ticket, 1.0, [(0.15, 1.5)[k]]):
            in_flight.append((ticket, (small, large)[k], [(0.1, 1)[k] * tokens]))
            served.append((kind, k, in_flight[-1][2][0]))
        if len(in_flight) > 5:
            gate.settle(*in_flight.pop(0))
    return served


@pytest.mark.parametrize("reward_first", [True, False])
def test_the_parts_are_settled_in_either_order(reward_first):
    gate = late_gate()
    ticket, parts = admitted(gate), [{"consumption": [11.0]}, {"reward": math.nan}]
    gate.settle(ticket, **parts[reward_first])
    assert gate.tickets == [ticket] and gate.remaining == [8.0 if reward_first else -1.0]
    gate.settle(ticket, **parts[not reward_first])
    assert gate.tickets == [] and gate.remaining == [-1.0]
    assert not gate.decide(gate.open(context="hard"), 1.0, [0.1])


def test_under_capacity_a_ticket_is_both_settled_and_released():
    gate = late_gate(capacity=[4])
    for first in ("settle", "release"):
        ticket = gate.open(0.0, "easy")
        assert gate.decide(ticket, 1.0, [3, 2.0], duration=1.0)
        steps = {"settle": (0.5, [3, 1.0]), "release": (0.0,)}
        getattr(gate, first)(ticket, *steps.pop(first))
        assert gate.tickets == [ticket]
        ((second, arguments),) = steps.items()
        getattr(gate, second)(ticket, *arguments)
    assert (gate.tickets, gate.in_use, gate.remaining) == ([], [0.0], [8.0])


def test_a_refused_call_changes_nothing():
    gate = late_gate()
    half, undecided = admitted(gate), gate.open(context="hard")
    gate.settle(half, reward=0.5)
    before = pickle.dumps(gate)
    for call in [
        lambda: gate.open(context="chat"),
        lambda: gate.open(context=["easy"]),
        lambda: gate.open(),
        lambda: gate.select("easy"),
        lambda: gate.settle(half),
        lambda: gate.settle(half, reward=0.5, consumption=[1.0]),
        lambda: gate.settle(half, consumption=[-1.0]),
        lambda: gate.settle(half, consumption=[math.nan]),
        lambda: gate.settle(half, consumption=[1.0, 1.0]),
        lambda: gate.settle(undecided, 1.0, [1.0]),
        lambda: gate.decide(half, 1.0, [1.0]),
        lambda: gate.release(half),
    ]:
        with pytest.raises(spucb.InputError):
            call()
        assert pickle.dumps(gate) == before
    whole = admitted(gate)
    with pytest.raises(spucb.InputError):
        gate.settle(whole, reward=math.inf, consumption=[0.0])
    assert gate.remaining == [6.0]


@pytest.mark.parametrize(
    "options",
    [
        {"contexts": ["a", "a"]},
        {"contexts": "ab"},
        {"contexts": range(5000)},
        {"until": 5.0},
        {"late": "no"},
        {"history": (np.ones((1, 2)), np.ones((1, 2, 1)), ["chat"])},
    ],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(spucb.InputError):
        late_gate(**options)


def test_a_ticket_from_before_a_crash_is_not_taken_for_a_newer_one():
    gate = late_gate()
    kept = admitted(gate)
    gate.save("gate.npz")
    lost = admitted(gate)
    gate = spucb.Controller.load("gate.npz")
    assert admitted(gate).number == lost.number
    with pytest.raises(spucb.InputError, match="after the save"):
        gate.settle(lost, 1.0, [0.0])
    gate.settle(kept, 1.0, [0.0])
    assert gate.remaining == [8.0]


@pytest.mark.parametrize("how", ["file", "pickle"])
def test_a_saved_controller_goes_on_with_its_unsettled_tickets(how):
    rows, in_flight = prompts().rows(), []
    gate = late_gate("adaptive", budget=[330.0], horizon=600)
    serve(gate, rows[:200], in_flight)
    gate.save("gate.npz")
    other = spucb.Controller.load("gate.npz") if how == "file" else pickle.loads(pickle.dumps(gate))
    assert len(other.tickets) == 5
    assert serve(other, rows[200:], [*in_flight]) == serve(gate, rows[200:], in_flight)


@pytest.mark.parametrize("count", [400, 4000])
def test_a_budget_lasts_until_its_time_however_many_requests_come(count):
    times = np.sort(np.random.default_rng(0).uniform(1.8e9, 1.8e9 + 1000, count))
    gate = late_gate("adaptive", budget=[0.3 * count], horizon=None, until=1.8e9 + 1000)
    rows, in_flight = prompts(count=count).rows(), []
    halves = [slice(count // 2), slice(count // 2, None)]
    bills = [sum(b for *_, b in serve(gate, rows[at], in_flight, times[at])) for at in halves]
    assert bills == pytest.approx([0.15 * count] * 2, rel=0.15)
    assert 0.95 < sum(bills) / (0.3 * count) <= 1
    with pytest.raises(spucb.InputError, match="past until"):
        gate.open(1.8e9 + 1001, "easy")


def test_a_history_of_only_what_was_served_routes_the_first_requests():
    past = prompts(1, 200)
    rewards = past["small", "large"].to_numpy().copy()
    uses = past["tokens"].to_numpy()[:, None, None] * [[0.1], [1.0]]
    unserved = np.arange(200), np.arange(200) % 2
    rewards[unserved] = uses[unserved] = np.nan
    gate = late_gate("adaptive", budget=[55.0], history=(rewards, uses, past["kind"].to_list()))
    served = serve(gate, prompts(count=30).rows(), [])
    assert np.mean([(kind == "hard") == k for kind, k, _ in served]) > 0.8
