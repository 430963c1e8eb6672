"""A live Controller whose configurations fail, are not allowed, or meet a changing rate."""

import math
import pickle

import numpy as np
import pytest

import spucb
from benchmarks import gateway
from benchmarks.gateway import FAVOURITE, LEFT_OUT, NONE, TROUBLES, Trouble, on_a_bad_day
from policies.catalogue import POLICIES
from replay.engine.tickets import REMEMBERED
from tests.support.shared import shared

KINDS = {
    "a budget": {"budget": [10.0], "horizon": 50},
    "a late budget": {"budget": [10.0], "horizon": 50, "late": True},
    "a date": {"budget": [10.0], "until": 99.0, "late": True},
    "capacity": {"capacity": [4.0]},
    "late capacity": {"capacity": [4.0], "late": True},
    "both": {"capacity": [4.0], "budget": [10.0], "horizon": 50},
    "both, late": {"capacity": [4.0], "budget": [10.0], "horizon": 50, "late": True},
}


def admit(gate, time=0.0, **options):
    ticket, held = gate.open(time, **options), len(gate.in_use)
    assert gate.decide(ticket, 1.0, [3.0] * (held + len(gate.remaining)), 1.0 if held else None)
    return ticket


@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_returns_all_that_the_ticket_held(kind):
    gate = spucb.Controller("first-come", 2, **KINDS[kind])
    for _ in range(60):  # more than the horizon
        ticket = admit(gate)
        gate = pickle.loads(pickle.dumps(gate))
        gate.fail(ticket)
        assert not (gate.tickets or gate.in_use.any()) and (gate.remaining == 10).all()
    undecided, before = gate.open(0.0), pickle.dumps(gate)
    for wrong in (ticket, undecided, None):
        with pytest.raises(spucb.InputError):
            gate.fail(wrong)
    assert pickle.dumps(gate) == before


def test_a_settled_bill_stays_and_a_settled_ticket_cannot_fail():
    gate = spucb.Controller("first-come", 2, **KINDS["a late budget"])
    billed, whole = admit(gate), admit(gate)
    gate.settle(billed, consumption=[1.0])
    gate.settle(whole, 1.0, [2.0])
    gate.fail(billed)
    with pytest.raises(spucb.InputError, match="not open"):
        gate.fail(whole)
    assert gate.remaining == [7.0] and not gate.tickets


def test_only_the_latest_closed_tickets_can_fail():
    gate = spucb.Controller("first-come", 1, [1e9], 10**6)
    oldest, kept, *_ = (admit(gate) for _ in range(REMEMBERED + 1))
    gate.fail(kept)
    with pytest.raises(spucb.InputError, match="before 1,000 more"):
        gate.fail(oldest)


@pytest.mark.parametrize("order", [("reward", "consumption"), ("consumption", "reward")])
@pytest.mark.parametrize(("reward", "bills"), [(math.nan, 0), (0.5, 1)])
def test_a_bill_of_nothing_counts_only_with_a_reward(order, reward, bills):
    gate = spucb.Controller("first-come", 1, **KINDS["a late budget"])
    ticket = admit(gate)
    for part in order:
        gate.settle(ticket, **{part: reward if part == "reward" else [0.0]})
    run = gate._run.view
    assert (run.fits[0, 0, 1, 0], run.failed[0]) == (bills, 1 - bills)


@pytest.mark.slow
@pytest.mark.parametrize("policy", [name for name in POLICIES if name != "oracle"])
@pytest.mark.parametrize("late", [False, True])
def test_every_policy_keeps_to_what_is_allowed_and_still_admits(policy, late):
    random, spent = np.random.default_rng(0), 0
    gate = spucb.Controller(policy, 4, [200.0], 400, late=late)
    for _ in range(400):
        allowed = random.choice([1, 2, 3], random.integers(1, 4), replace=False)
        ticket = gate.open(allowed=allowed)
        assert ticket.configuration in allowed
        if gate.decide(ticket, random.random(), [1.0]):
            spent += 1
            if late:
                gate.settle(ticket, random.random(), [1.0])
    assert spent > 120


def test_adaptive_falls_back_on_the_next_best():
    gate, chosen = spucb.Controller("adaptive", 3, [1e6], 2000), []
    for t in range(2000):
        ticket = gate.open(allowed=[0, 2] if t > 1000 and t % 5 == 0 else None)
        gate.decide(ticket, (0.1, 0.9, 0.5)[ticket.configuration], [1.0])
        chosen.append(ticket.configuration)
    assert np.bincount(chosen[1005:]).tolist() == [0, 796, 199]


@pytest.mark.parametrize("allowed", [[], [2], [-1], [0.5], "0", 1, [True, False], ["small"]])
def test_a_bad_allowed_changes_nothing(allowed):
    gate = spucb.Controller("adaptive", 2, [10.0], 50)
    before = pickle.dumps(gate)
    with pytest.raises(spucb.InputError, match="allowed"):
        gate.open(allowed=allowed)
    assert pickle.dumps(gate) == before


class Timing(spucb.Rule):
    def start(self, run):
        self.state = np.zeros(1)

    @staticmethod
    def ended(state, run, stay):
        state[0] = stay.duration


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("barred", ["always", "every other", "for a spell"])
def test_requests_that_are_barred_from_the_favourite_do_not_burn_the_budget(barred, late):
    """The budget pays for the favourite throughout, and for the dear one only 72 times."""
    qualities, bills, count = [0.5, 0.9, 0.95], [0.01, 1.0, 100.0], 6000
    now, random = np.arange(count), np.random.default_rng(0)
    is_barred = {"always": now >= 0, "every other": now % 2, "for a spell": now // 300 == 2}[barred]
    gate = spucb.Controller("adaptive", 3, [1.2 * count], count, contexts=range(15), late=late)
    earned = 0.0
    for t in now:
        ticket = gate.open(context=t % 15, allowed=[0, 2] if is_barred[t] else None)
        quality, bill = qualities[ticket.configuration], [bills[ticket.configuration]]
        quality *= random.uniform(0.9, 1.1) * (1 + t % 15 / 15)
        if gate.decide(ticket, 1.0 if late else quality, bill):
            earned += qualities[ticket.configuration]
            if late:
                gate.settle(ticket, quality, bill)
    assert earned > 0.98 * np.where(is_barred, 0.5, 0.9).sum()


@pytest.mark.parametrize("late", [False, True])
def test_requests_that_fail_everywhere_make_no_configuration_look_down(late):
    gate, first = spucb.Controller("adaptive", 3, [1e6], 3000, late=late), []
    for t in range(3000):
        allowed = {0, 1, 2}
        while allowed:
            k = (ticket := gate.open(allowed=allowed)).configuration
            first += [k] * (len(allowed) == 3)
            quality = [0.5, 0.6, 0.9][k]
            if not gate.decide(ticket, 1.0 if late else quality, [1.0]):
                break
            if t % 20 < 19:
                if late:
                    gate.settle(ticket, quality, [1.0])
                break
            gate = pickle.loads(pickle.dumps(gate)) if t == 1999 else gate
            gate.fail(ticket)
            allowed.remove(k)
    assert first[1000:].count(2) > 1990 and gate._run.view.failed[:2].max() < 0.5


def test_probes_of_a_dear_configuration_that_sometimes_answers_keep_to_the_budget():
    gate, spent = spucb.Controller("adaptive", 2, [6000.0], 6000, late=True), [0.0, 0.0]
    for t in range(3000):
        is_forced = t % 10 == 0  # and then it fails, so that it stays down
        k = (ticket := gate.open(allowed=[1] if is_forced else None)).configuration
        bill = [0.1, 30.0][k]
        if gate.decide(ticket, 1.0, [bill]):
            if is_forced:
                gate.fail(ticket)
            else:
                gate.settle(ticket, [0.9, 0.5][k], [bill])
                spent[k] += bill
    assert 0 < spent[1] < 6000 / 16  # 1.5% of these requests would cost 1,350


def test_a_stay_begins_at_admission():
    gate = spucb.Controller(Timing, 1, capacity=[4])
    ticket = gate.open(0.0)
    gate.open(70.0)
    gate.decide(ticket, 1.0, [1], duration=5.0)
    gate = pickle.loads(pickle.dumps(gate))
    gate.release(ticket, 75.0)
    assert gate._run.rule.state == [5.0]


def synthetic():
    random = np.random.default_rng(0)
    classes = random.integers(3, size=2000)
    rewards = np.array([[0.9, 0.9, 0.9], [0.6, 0.9, 0.9], [0.7, 0.95, 0.9]])[classes]
    bills = random.uniform(0.5, 1.2, (2000, 1)) * gateway.QUOTES
    return gateway.Prompts(classes, (rewards + random.normal(0, 0.15, (2000, 3))).clip(0, 1), bills)


@pytest.fixture(scope="module", params=["synthetic", "real"])
def prompts(request):
    is_real = request.param == "real"
    return gateway.Prompts.read(shared("routing/test.jsonl")) if is_real else synthetic()


@pytest.mark.slow
def test_a_favourite_that_goes_bad_loses_its_traffic_and_gets_it_back(prompts):
    without = on_a_bad_day(prompts, LEFT_OUT, 7)[1][10_000:].mean()
    usual = np.mean(on_a_bad_day(prompts, NONE, 7)[0] == FAVOURITE)
    for name, trouble in TROUBLES.items():
        brief = Trouble(**vars(trouble) | {"start": 5000, "stop": 15_000})
        models, earned = on_a_bad_day(prompts, brief, 7)
        assert earned[5000:15_000].mean() > 0.96 * without, name
        if trouble.bill == 1:
            assert np.mean(models[5000:15_000] == FAVOURITE) < 0.03, name
            assert np.mean(models[16_500:17_000] == FAVOURITE) > usual / 2, name
        else:
            assert np.mean(models[5000:15_000] == FAVOURITE) < usual / 2


@pytest.mark.slow
@pytest.mark.parametrize(("traffic", "least"), [("Steady", 0.99), ("Doubling each week", 0.96)])
def test_a_budget_until_a_date_follows_the_traffic(prompts, traffic, least):
    refused, share = np.mean([gateway.in_a_month(prompts, traffic, s) for s in range(3)], axis=0)
    assert refused < 0.02 and share > least
