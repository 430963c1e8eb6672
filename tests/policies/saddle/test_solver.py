import csv

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.paper_lp import paper_lp
from cluster.actors import wire
from policies.saddle import columns
from policies.saddle import solve as solving
from policies.saddle.highs import highs
from policies.saddle.interior import interior
from policies.saddle.problem import SaddleProblem
from policies.saddle.program import solve_with
from policies.saddle.solve import solve
from policies.saddle.streaming import solve_streams
from policies.samples import Samples
from spucb import InputError, solve_saddle
from tests.support.shared import shared

KINDS = [
    "plain",
    "ties",
    "integers",
    "duplicates",
    "zero column",
    "free",
    "twins",
    "spent",
    "slack",
    "losses",
    "one sample",
    "skewed",
]


def problem(kind, seed, resources=None, longest=None):
    random = np.random.default_rng([seed, KINDS.index(kind)])
    count, d = random.integers(1, 6), resources or random.integers(1, 6)
    sizes = random.integers(1, longest or random.choice([4, 40, 600]), count)
    sizes = np.ones(count, int) if kind == "one sample" else sizes
    uses = [random.random((n, d)) for n in sizes]
    rewards = [random.random(n) * random.uniform(0.5, 2) for n in sizes]
    budget = random.uniform(0.02, 0.5, d)
    bonus = random.random(count) * 0.1 * random.integers(2)
    if kind == "ties":
        rewards = [use @ np.arange(1.0, d + 1) for use in uses]
    elif kind == "integers":
        rewards, uses = [np.round(3 * r) for r in rewards], [np.round(2 * a) for a in uses]
        budget = np.ceil(4 * budget) / 4
    elif kind == "duplicates":
        rewards, uses = ([x[np.arange(len(x)) % 3] for x in each] for each in (rewards, uses))
    elif kind == "zero column":
        uses = [use * (np.arange(d) > 0) for use in uses]
    elif kind in ("free", "spent"):
        uses = [use * (random.random(use.shape) < 0.5) for use in uses]
        budget[0] *= kind == "free"
    elif kind == "twins":
        rewards, uses, bonus = rewards[:1] * count, uses[:1] * count, np.zeros(count)
    elif kind == "slack":
        budget += 1
    elif kind == "losses":
        rewards = [reward - 0.8 for reward in rewards]
    elif kind == "skewed":
        rewards, uses = [r**6 * 50 for r in rewards], [a**8 * 20 for a in uses]
    return rewards, uses, budget, bonus


def objective(rewards, uses, budget, bonus, price):
    surpluses = [np.maximum(r - a @ price, 0).mean() for r, a in zip(rewards, uses, strict=True)]
    return budget @ price + np.max(surpluses + bonus)


def earned_by(mixture, rewards, uses, budget, bonus):
    """The best admission under a fixed mixture: one configuration of weighted samples."""
    weights = [w * sum(map(len, rewards)) / len(r) for w, r in zip(mixture, rewards, strict=True)]
    pooled = (
        np.concatenate([w * x for w, x in zip(weights, each, strict=True)])
        for each in (rewards, uses)
    )
    return paper_lp(*([each] for each in pooled), budget).value + mixture @ bonus


def check(saddle, *data):
    expected = pytest.approx(paper_lp(*data).value, rel=1e-8, abs=1e-12)
    assert saddle.value == expected
    assert objective(*data, saddle.price) == expected
    assert earned_by(saddle.mixture, *data) == expected
    assert saddle.mixture.sum() == pytest.approx(1) and saddle.mixture.min() >= 0
    assert saddle.price.min() >= 0 and 0 <= saddle.gap <= 1e-9 * max(abs(saddle.value), 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_matches_highs_and_the_mixture_earns_the_value(kind):
    for seed in range(12):
        data = problem(kind, seed)
        check(solve_saddle(*data), *data)


@pytest.mark.parametrize("resources", [8, 9, 30, 64])
def test_many_resources(resources):
    for kind in KINDS:
        data = problem(kind, 0, resources, longest=50)
        check(solve_saddle(*data), *data)


@pytest.mark.parametrize("method", [interior, highs])
def test_each_general_method_is_right_by_itself(method):
    for kind in ("plain", "ties", "twins", "integers"):
        rewards, uses, budget, bonus = data = problem(kind, 1, longest=60)
        check(solve_with(method, Samples.of(rewards, uses), budget, bonus), *data)


def test_the_fast_path_certifies_ordinary_problems_by_itself():
    for kind in set(KINDS) - {"spent"}:
        rewards, uses, budget, bonus = problem(kind, 2, 3, longest=5000)
        samples, answer = Samples.of(rewards, uses), np.empty(len(bonus) + 5)
        arrays = samples.values, samples.sizes, samples.shares, samples.pieces
        columns.solve_into(*arrays, budget, bonus, np.full(3, np.nan), answer)
        assert answer[-1] <= 1e-9 * answer[-2], kind


def test_highs_takes_over_when_a_method_goes_wrong(monkeypatch):
    def wrong(program):
        price, mixture, taken = interior(program)
        return 2 * price, mixture, taken

    monkeypatch.setattr(solving, "interior", wrong)
    data = problem("plain", 3, resources=12, longest=40)
    check(solve_saddle(*data), *data)


@given(st.sampled_from(KINDS), st.integers(0, 999), st.sampled_from([1, 3, 12]), st.data())
def test_units_do_not_matter(kind, seed, resources, data):
    rewards, uses, budget, bonus = problem(kind, seed, resources)
    powers = data.draw(
        st.lists(st.integers(-12, 12), min_size=resources + 1, max_size=resources + 1)
    )
    money, *units = 10.0 ** np.array(powers)
    scaled = solve_saddle(
        [r * money for r in rewards], [a * units for a in uses], budget * units, bonus * money
    )
    expected = pytest.approx(solve_saddle(rewards, uses, budget, bonus).value, rel=1e-8, abs=1e-12)
    assert scaled.value / money == expected
    assert objective(rewards, uses, budget, bonus, scaled.price * units / money) == expected


@given(st.sampled_from(KINDS), st.integers(0, 999), st.floats(0, 100))
def test_a_warm_start_changes_no_value(kind, seed, near):
    rewards, uses, budget, bonus = problem(kind, seed, longest=3000)
    warm = solve(
        SaddleProblem(Samples.of(rewards, uses), budget, bonus, np.full(len(budget), near))
    )
    assert warm.value == pytest.approx(solve_saddle(rewards, uses, budget, bonus).value, rel=1e-9)


def test_the_mixture_is_not_uniform_over_ties():
    saddle = solve_saddle([[1.0], [1.0]], [[[1.0, 0.0]], [[0.0, 1.0]]], [0.1, 0.9])
    assert saddle.mixture == pytest.approx([0.1, 0.9])


def test_or_library_optima():
    instances = {}
    with shared("orlib/lp_optima.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        if row["file"] not in instances:
            numbers = np.array(shared(f"orlib/{row['file']}").read_text().split(), float)
            instances[row["file"]] = numbers[1:].reshape(int(numbers[0]), -1)
        n, m, numbers = int(row["n"]), int(row["m"]), instances[row["file"]][int(row["index"]), 3:]
        saddle = solve_saddle([numbers[:n]], [numbers[n:-m].reshape(m, n).T], numbers[-m:] / n)
        assert n * saddle.value == pytest.approx(float(row["lp_optimum"]), rel=1e-9), row["name"]
    assert len(rows) == 90


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([], [], [1]), "K >= 1"),
        (([[1]], [[[1, 2]]], [1]), "Configuration 0 needs"),
        (([[1], [np.nan]], [[[1]], [[1]]], [1]), "Configuration 1 has a NaN"),
        (([[1]], [[[-1]]], [1]), "negative consumption"),
        (([[1]], [[[1]]], [-1]), "budget must be finite and >= 0"),
        (([[1]], [[[1]]], [1], [np.inf]), "bonus finite"),
        (([["x"]], [[[1]]], [1]), "arrays of numbers"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        solve_saddle(*arguments)


@pytest.mark.parametrize("kind", ["noisy", "ties", "sorted"])
def test_streaming_is_exact(kind):
    random = np.random.default_rng(4)
    values = random.random((3, 1, 3, 60_000))
    if kind == "ties":
        values[:, 0, 0] = 2 * values[:, 0, 1] + values[:, 0, 2]
    if kind == "sorted":
        values.sort(axis=3)
    shapes, budget = [values, values.reshape(1, 3, 3, -1)], np.array([0.2, 0.15])

    def blocks():
        for start in range(0, 60_000, 7000):
            parts = [each[..., start : start + 7000].copy() for each in shapes]
            yield [Samples(part, np.full(len(part), part.shape[3])) for part in parts]

    def pick(places):
        return [Samples(each.take(places, 3), np.full(len(each), len(places))) for each in shapes]

    solutions = solve_streams(blocks, pick, 60_000, budget, 5000)
    for whole, streamed in zip(shapes, solutions, strict=True):
        expected = solve(SaddleProblem(Samples(whole, np.full(len(whole), 60_000)), budget))
        assert streamed.certified and streamed.value == pytest.approx(expected.value, rel=1e-9)


@pytest.mark.parametrize("resources", [2, 12])
def test_a_batch_on_the_wire_carries_only_filled_samples_and_gives_the_same_bits(resources):
    random, sent, asked = np.random.default_rng(5), [], []
    for sizes, spent in (([200, 0, 7], False), ([900], True), ([3, 30, 300, 1], False)):
        samples = Samples(random.random((len(sizes), 1, resources + 1, 900)), np.array(sizes))
        samples.values[:, :, 1] *= random.random(900) < 0.5
        budget = np.where(np.arange(resources) < spent, 0.0, 0.2)
        asked.append(SaddleProblem(samples, budget, random.random(len(sizes)) / 50, budget + 0.1))
    answers = wire.solve_by(lambda message: sent.append(message) or wire.answer(message), asked)
    preamble = 1 + 3 * (3 + 2 * resources) + 2 * 8
    assert len(sent[0]) / 8 - preamble == (resources + 1) * 1441
    for here, there in zip(map(solve, asked), answers, strict=True):
        assert (here.value, here.gap) == (there.value, there.gap)
        assert (*here.price, *here.mixture) == (*there.price, *there.mixture)
