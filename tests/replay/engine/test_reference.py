"""The compiled loop, the steps in Python and a live Controller all follow the reference engine."""

import heapq

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import spucb
from policies.helpers.arrays import read_only
from replay.engine.decision_log import ADMITTED
from replay.engine.run import Run, RunSetup
from replay.engine.solving import solve_inline
from replay.scenarios.arrivals import Arrivals
from tests.support.reference import Requests, reference

T, K, D = 150, 3, 2
EVERY = 7  # periods between two plans


def case(seed, capacities):
    """Whole times and uses, so that departures meet arrivals and requests fill a limit exactly."""
    random = np.random.default_rng(seed)
    requests = Requests(
        rewards=random.normal(1, 1, (T, K)),
        uses=random.integers(0, 4, (T, K, D)).astype(float),
        times=random.integers(0, 3, T).cumsum().astype(float),
        durations=random.integers(0, 12, (T, K)).astype(float),
        estimates=random.uniform(0.5, 3, (T, K)),
    )
    held = np.arange(D) < capacities
    limits = np.where(held, random.integers(3, 9, D), random.integers(20, 150, D)).astype(float)
    chosen, prices = random.integers(K, size=T), random.exponential(0.1, (T, D))
    return requests, limits, held, lambda t: (chosen[t // EVERY], prices[t // EVERY])


def policy_for(kind, plan):
    class InPlans(spucb.Planner):
        def plan(self, run):
            k, price = plan(run.period)
            return spucb.Plan(np.arange(K) == k, price, spucb.Until(run.period + EVERY))

    class ByRequest(spucb.Policy):
        def select(self, run):
            return plan(run.period)[0]

        def admit(self, run, k, reward, consumption):
            priced = consumption * np.where(run.held, run.estimate, 1.0)
            return reward > plan(run.period)[1] @ priced

    return {"planner": InPlans, "policy": ByRequest}[kind]()


def replayed(policy, requests, limits, held):
    rewards, uses, times, durations, estimates = requests
    table = np.column_stack([uses.reshape(T, -1), durations, estimates, times])
    timing = np.array([[K * (D + 2), K * D + k, K * (D + 1) + k] for k in range(K)])
    arrivals = Arrivals(0, rewards, read_only(table), np.arange(K * D).reshape(K, D), timing)
    run = Run(policy, RunSetup(K, limits, held, T, seed=0, log_rows=T)).start()
    solve_inline(run.advance(arrivals))
    return run


def served(policy, requests, limits, held):
    rewards, uses, times, durations, estimates = requests
    limit = {"capacity": limits[held], "budget": limits[~held]}
    gate = spucb.Controller(policy, K, horizon=T, **{n: v for n, v in limit.items() if len(v)})
    decisions, leaving = [], []
    for t, now in enumerate(times):
        while leaving and leaving[0][0] <= now:
            end, ticket = heapq.heappop(leaving)
            gate.release(ticket, end)
        k = (ticket := gate.open(now)).configuration
        estimate = estimates[t, k] if held.any() else None
        decisions.append((k, gate.decide(ticket, rewards[t, k], uses[t, k], estimate)))
        if decisions[-1][1] and held.any():
            heapq.heappush(leaving, (now + durations[t, k], ticket))
    return decisions


@pytest.mark.parametrize("kind", ["planner", "policy"])
@given(st.integers(0, 9999), st.integers(0, D))
def test_the_engine_follows_the_model(kind, seed, capacities):
    requests, limits, held, plan = case(seed, capacities)
    expected = reference(requests, limits, held, plan)
    run = replayed(policy_for(kind, plan), requests, limits, held)
    decisions = zip(run.log.configuration, run.log.outcome == ADMITTED, strict=True)
    assert list(decisions) == expected.decisions
    assert (run.totals["reward"], run.totals["blocked"]) == (expected.reward, expected.blocked)
    assert run.view.used == pytest.approx(expected.used)
    assert served(policy_for(kind, plan), requests, limits, held) == expected.decisions
