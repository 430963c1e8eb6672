"""The compiled loop, the steps in Python and a live Controller all follow the reference engine."""

import heapq
from typing import NamedTuple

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
delays = st.sampled_from([None, 0, 1, 9, 2 * T])


class Case(NamedTuple):
    requests: Requests
    limits: np.ndarray
    held: np.ndarray
    plan: object
    contexts: tuple
    delay: int | None


def case(seed, capacities, classes=0, delay=None):
    """Whole times and uses, so that departures meet arrivals and requests fill a limit exactly."""
    random = np.random.default_rng(seed)
    held = np.arange(D) < capacities
    rewards, quoted_rewards = random.normal(1, 1, (2, T, K))
    uses, quotes = random.integers(0, 4, (2, T, K, D)).astype(float)
    requests = Requests(
        rewards=rewards,
        uses=uses,
        times=random.integers(0, 3, T).cumsum().astype(float),
        durations=random.integers(0, 12, (T, K)).astype(float),
        estimates=random.uniform(0.5, 3, (T, K)),
        classes=random.integers(max(1, classes), size=T),
        quoted_rewards=rewards if delay is None else quoted_rewards,
        quoted_uses=uses if delay is None else np.where(held, uses, quotes),
    )
    limits = np.where(held, random.integers(3, 9, D), random.integers(20, 150, D)).astype(float)
    chosen = random.integers(K, size=(T, max(1, classes)))
    prices = random.exponential(0.1, (T, D))

    def plan(period):
        return chosen[period // EVERY], prices[period // EVERY]

    return Case(requests, limits, held, plan, tuple("abc"[:classes]), delay)


def policy_for(kind, plan):
    class InPlans(spucb.Planner):
        def plan(self, run):
            choices, price = plan(run.period)
            mixture = np.eye(K)[choices if run.contexts else choices[0]]
            return spucb.Plan(mixture, price, spucb.Until(run.period + EVERY))

    class ByRequest(spucb.Policy):
        def select(self, run):
            return plan(run.period)[0][run.context]

        def admit(self, run, k, reward, consumption):
            priced = consumption * np.where(run.held, run.estimate, 1.0)
            return reward > plan(run.period)[1] @ priced

    return {"planner": InPlans, "policy": ByRequest}[kind]()


def replayed(policy, case):
    """The table has a request's fields side by side."""
    columns = [each.reshape(T, -1) for each in case.requests]
    ends = np.cumsum([each.shape[1] for each in columns])
    at = Requests(*np.split(np.arange(ends[-1]), ends[:-1]))
    timing = np.column_stack([at.times.repeat(K), at.durations, at.estimates])
    table = read_only(np.hstack(columns))
    arrivals = Arrivals(0, case.requests.rewards, table, at.uses.reshape(K, D), timing)
    if case.contexts:
        arrivals = arrivals._replace(context=int(at.classes[0]))
    if case.delay is not None:
        quotes = np.column_stack([at.quoted_rewards, at.quoted_uses.reshape(K, D)])
        arrivals = arrivals._replace(quotes=quotes)
    setup = RunSetup(
        K, case.limits, case.held, T, 0, log_rows=T, contexts=case.contexts, delay=case.delay
    )
    run = Run(policy, setup).start()
    solve_inline(run.advance(arrivals))
    return run


def decisions_of(run):
    return list(zip(run.log.configuration, run.log.outcome == ADMITTED, strict=True))


def served(policy, case):
    requests, limits, held, _, contexts, delay = case
    given = {"capacity": limits[held], "budget": limits[~held], "contexts": contexts}
    given = {name: value for name, value in given.items() if len(value)}
    gate = spucb.Controller(policy, K, horizon=T, late=delay is not None, **given)
    decisions, leaving, unsettled = [], [], {}
    for t, now in enumerate(requests.times):
        while leaving and leaving[0][0] <= now:
            end, ticket = heapq.heappop(leaving)
            gate.release(ticket, end)
        ticket = gate.open(now, contexts[requests.classes[t]] if contexts else None)
        k = ticket.configuration
        quote = requests.quoted_rewards[t, k], requests.quoted_uses[t, k]
        admitted = gate.decide(ticket, *quote, requests.estimates[t, k] if held.any() else None)
        decisions.append((k, admitted))
        if admitted and held.any():
            heapq.heappush(leaving, (now + requests.durations[t, k], ticket))
        if admitted and delay is not None:
            unsettled[t + delay] = ticket, requests.rewards[t, k], requests.uses[t, k]
        if t in unsettled:
            gate.settle(*unsettled.pop(t))
    return decisions


@pytest.mark.parametrize("kind", ["planner", "policy"])
@given(st.integers(0, 9999), st.integers(0, D), st.integers(0, 3), delays)
def test_the_engine_follows_the_model(kind, seed, capacities, classes, delay):
    drawn = case(seed, capacities, classes, delay)
    expected = reference(*drawn[:4], delay or 0)
    run = replayed(policy_for(kind, drawn.plan), drawn)
    assert decisions_of(run) == expected.decisions
    assert (run.totals["reward"], run.totals["blocked"]) == (expected.reward, expected.blocked)
    assert run.view.used == pytest.approx(expected.used)
    assert served(policy_for(kind, drawn.plan), drawn) == expected.decisions


@pytest.mark.parametrize("policy", [spucb.Adaptive, spucb.DualDescent])
@given(st.integers(0, 9999), st.integers(0, 1), st.integers(0, 3), delays)
@pytest.mark.slow
def test_a_learner_decides_live_as_in_a_replay(policy, seed, capacities, classes, delay):
    drawn = case(seed, capacities, classes, delay)
    assert served(policy(), drawn) == decisions_of(replayed(policy(), drawn))


@pytest.mark.parametrize("policy", [spucb.Adaptive, spucb.DualDescent])
@given(st.integers(0, 9999), st.integers(0, 1), st.integers(0, 20), st.integers(25, T))
@pytest.mark.slow
def test_no_decision_depends_on_an_outcome_that_has_not_come(policy, seed, held, delay, until):
    drawn = case(seed, held, 3, delay)
    before = decisions_of(replayed(policy(), drawn))
    unknown = np.ones((T, K), bool)
    for t, (k, admitted) in enumerate(before[: until - 1 - delay]):
        unknown[t, k] = not admitted
    other = drawn.requests._replace(
        rewards=drawn.requests.rewards + 5 * unknown,
        uses=drawn.requests.uses + 2 * unknown[:, :, None] * ~drawn.held,
    )
    after = decisions_of(replayed(policy(), drawn._replace(requests=other)))
    assert after[:until] == before[:until]


@pytest.mark.parametrize("policy", [spucb.Adaptive, spucb.Random])
@given(st.integers(0, 9999), delays.filter(lambda delay: delay is not None))
def test_quotes_that_are_upper_limits_never_overspend(policy, seed, delay):
    drawn = case(seed, 0, 2, delay)
    uses = np.minimum(drawn.requests.uses, drawn.requests.quoted_uses)
    run = replayed(policy(), drawn._replace(requests=drawn.requests._replace(uses=uses)))
    billed = sum(uses[t, k] * admitted for t, (k, admitted) in enumerate(decisions_of(run)))
    assert (billed <= drawn.limits).all() and run.totals["accepted"]
