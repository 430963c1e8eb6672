"""Every pair of the things that `adaptive` has to cope with, in one synthetic gateway."""

import itertools
import pickle
from collections import deque

import numpy as np
import pytest

import spucb

COUNT = 3000
FEATURES = "gaps", "seasons", "drift", "classes", "late", "capacity", "failures", "allowed"


def requests(features, seed):
    """Each request's class, and its rewards (N, 3) and uses (N, 3)."""
    random, now = np.random.default_rng(seed), np.arange(COUNT)[:, None] / COUNT
    classes = random.integers(2, size=COUNT) * ("classes" in features)
    means = np.array([[1.0, 0.5, 0.6], [0.4, 1.0, 0.6]])[classes]
    if "seasons" in features:  # the budget is best saved for the last third
        means = means * np.where(now > 2 / 3, 3.0, 1.0)
    if "drift" in features and seed:  # the first configuration goes bad, as it never did before
        means = means * np.where(now > 1 / 3, [0.2, 1, 1], 1.0)
    return classes, means * random.uniform(0.95, 1.05, (COUNT, 1)), np.ones((COUNT, 3))


def gate_for(features):
    options = {"late": "late" in features}
    if "classes" in features:
        options["contexts"] = [0, 1]
    if "capacity" in features:
        options["capacity"] = [20]
    if {"gaps", "seasons"} & features:
        classes, rewards, uses = requests(features, 0)
        uses = np.stack([5 * uses] * ("capacity" in features) + [uses], axis=2)
        if "gaps" in features:
            unserved = np.random.default_rng(2).integers(3, size=(COUNT, 1)) != np.arange(3)
            rewards[unserved] = uses[unserved] = np.nan
        options["history"] = (rewards, uses, classes)[: 2 + ("classes" in features)]
        options["seasons"] = 1 if "seasons" in features else None
    return spucb.Controller("adaptive", 3, [COUNT / 3], COUNT, seed=1, **options)


def share_of_the_best(features, reload_at=None):
    """The best is a seer's, who spends the budget at an even pace unless there are seasons."""
    gate, (classes, rewards, uses) = gate_for(features), requests(features, 1)
    is_timed, earned, in_flight = "capacity" in features, 0.0, deque()
    usable = np.ones((COUNT, 3), bool)
    usable[COUNT // 2 :, 0] = "failures" not in features
    usable[:, 1] = "allowed" not in features
    for t in range(COUNT):
        gate = pickle.loads(pickle.dumps(gate)) if t == reload_at else gate
        context = classes[t] if "classes" in features else None
        ticket = gate.open(t, context, [0, 2] if "allowed" in features else None)
        k = ticket.configuration
        told = 1.0 if "late" in features else rewards[t, k]
        if gate.decide(ticket, told, [1.0] * is_timed + [uses[t, k]], 5.0 if is_timed else None):
            assert k != 1 or "allowed" not in features
            if usable[t, k]:
                earned += rewards[t, k]
                in_flight.append((t, ticket, rewards[t, k], uses[t, k]))
            else:
                gate.fail(ticket)
        while in_flight and in_flight[0][0] <= t - 5:
            _, ticket, reward, use = in_flight.popleft()
            if "late" in features:
                gate.settle(ticket, reward, [use])
            if is_timed:
                gate.release(ticket, t)
    assert gate.remaining[0] >= 0
    stretches = (rewards * usable).max(axis=1).reshape(1 if "seasons" in features else 6, -1)
    return earned / np.sort(stretches)[:, -stretches.shape[1] // 3 :].sum()


@pytest.mark.slow
@pytest.mark.parametrize("pair", [*itertools.combinations(FEATURES, 2)], ids="+".join)
def test_no_feature_turns_another_off(pair):
    assert share_of_the_best(set(pair)) > 0.9


@pytest.mark.slow
def test_all_of_them_together_survive_a_reload():
    everything = set(FEATURES)
    assert share_of_the_best(everything, reload_at=1700) == share_of_the_best(everything) > 0.9


def test_seasons_without_the_historys_classes_are_pointed_out():
    history = np.ones((9, 2)), np.ones((9, 2, 1))
    with pytest.warns(UserWarning, match="third item"):
        spucb.Controller("adaptive", 2, [5], 9, contexts=[0, 1], history=history, seasons=1)
