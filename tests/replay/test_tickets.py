import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import spucb
from policies.catalogue import POLICIES
from tests.support.jobs import jobs, serve
from tests.support.stored_policies import Coin

LIVE = [name for name, policy in POLICIES.items() if not policy.clairvoyant]


@pytest.mark.parametrize("policy", [*LIVE, Coin])
def test_many_in_flight_under_a_budget(policy):
    gate, random = (
        spucb.Controller(policy, 3, budget=[60, 60], horizon=300),
        np.random.default_rng(0),
    )
    gate.release(gate.open())
    for wave in range(6):
        tickets = [gate.open() for _ in range(50)]
        if wave == 0 and policy in ("adaptive", "sp-ucb-olp", "dual-descent"):
            assert np.bincount([each.configuration for each in tickets]).tolist() == [17, 17, 16]
        if wave == 5:
            with pytest.raises(spucb.InputError, match="over or open"):
                gate.open()
        for ticket in sorted(tickets, key=lambda each: each.configuration):
            gate.decide(ticket, random.random(), random.random(2))
    assert gate.period == 300 and not gate.tickets and 0 <= gate.remaining.min() < 50


def test_a_refused_call_changes_nothing():
    gate, other = (spucb.Controller("adaptive", 1, capacity=[2]) for _ in range(2))
    held, rejected, released, waiting = (gate.open(time=5) for _ in range(4))
    assert gate.decide(held, 1, [1], duration=1) and not gate.decide(rejected, 1, [9], duration=1)
    gate.release(released)
    before = pickle.dumps(gate)
    for call, message in [
        (lambda: gate.decide(held, 1, [1], duration=1), "admitted already"),
        (lambda: gate.decide(rejected, 1, [1], duration=1), "not open"),
        (lambda: gate.release(rejected, time=9), "not open"),
        (lambda: gate.release(released, time=9), "not open"),
        (lambda: gate.release(other.open(time=5), time=9), "no ticket of this"),
        (lambda: gate.release(0, time=9), "no ticket of this"),
        (lambda: gate.release(held, time=4), "backward"),
        (lambda: gate.release(waiting, time=4), "backward"),
        (lambda: gate.release(held), "give the time"),
        (lambda: gate.open(time=4.9), "backward"),
        (lambda: gate.open(time=np.nan), "finite"),
        (lambda: gate.decide(waiting, 1, [1]), "duration="),
        (lambda: gate.decide(waiting, 1, [1], duration=-1), ">= 0"),
        (gate.select, "use open"),
    ]:
        with pytest.raises(spucb.InputError, match=message):
            call()
    assert pickle.dumps(gate) == before and gate.tickets == [held, waiting]


@pytest.mark.parametrize("policy", LIVE)
def test_it_goes_on_with_open_tickets_after_being_saved_or_pickled(policy):
    gate, workload, leaving = spucb.Controller(policy, 2, capacity=[9, 3]), jobs(1, 900), []
    serve(gate, workload, 0, 500, leaving)
    waiting = gate.open(time=workload.time[499])
    gate.save("gate.npz")
    endings = []
    for each in (spucb.Controller.load("gate.npz"), pickle.loads(pickle.dumps(gate)), gate):
        assert waiting in each.tickets and len(each.tickets) == len(leaving) + 1
        late = each.decide(waiting, 5.0, [0.1, 0.1], duration=1.0)
        endings.append((late, serve(each, workload, 500, None, list(leaving)), *each.price))
    assert endings[0] == endings[1] == endings[2]


def test_threads_share_it():
    gate, copies = spucb.Controller("adaptive", 2, capacity=[5]), []

    def check_a_copy(ticket):
        """Taken while other threads go on, its accounts agree with its tickets."""
        copy = pickle.loads(pickle.dumps(gate))
        assert ticket in copy.tickets
        for each in copy.tickets:
            copy.release(each, time=0)
        assert copy.in_use[0] == 0
        copies.append(copy)

    def client(seed):
        for number, reward in enumerate(np.random.default_rng(seed).random(200)):
            ticket = gate.open(time=0)
            if gate.decide(ticket, reward, [1], duration=1):
                assert 1 <= gate.in_use[0] <= 5
                if number % 10 == 0:
                    check_a_copy(ticket)
                gate.release(ticket, time=0)

    with ThreadPoolExecutor(8) as threads:
        list(threads.map(client, range(8)))
    assert (gate.period, gate.in_use[0], gate.tickets) == (1600, 0, []) and len(copies) > 10
