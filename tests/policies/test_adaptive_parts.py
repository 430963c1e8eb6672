"""The parts of `adaptive`, each by itself."""

import numpy as np
import pytest

import spucb
from policies.adaptive import availability
from policies.adaptive.cells import FEWEST, Cells
from policies.adaptive.classes import evidence
from policies.adaptive.forecast import Forecast
from policies.adaptive.forgetting import class_counts, remembered
from policies.adaptive.levels import fitted
from policies.adaptive.optimism import optimism, surpluses
from policies.adaptive.past import Past
from policies.helpers import changes


class Watching(spucb.Planner):
    """Serves every request, under each configuration alike."""

    def plan(self, run):
        return spucb.Plan([0.5, 0.5], evenly=True)


def run_after(rewards, classes=None, **options):
    """The view of a run that has met those rewards (N,), with a use of 1 each."""
    contexts = None if classes is None else [0, 1]
    gate = spucb.Controller(Watching, 2, [1e9], 4000, contexts=contexts, **options)
    for t, reward in enumerate(rewards):
        ticket = gate.open(context=None if classes is None else classes[t])
        gate.decide(ticket, 1.0 if options.get("late") else reward, [1.0])
        if options.get("late"):
            gate.settle(ticket, reward, [1.0])
    return gate._run.view


def noisy(*levels, each=1000):
    return np.repeat(levels, each) + np.random.default_rng(0).normal(0, 0.1, each * len(levels))


def test_a_step_is_forgotten_and_the_classes_are_kept():
    run = run_after(noisy(1, 3), np.arange(2000) // 2 % 2)
    memory = remembered(run, cells := Cells(run))
    assert memory.since == 1000 and memory.samples.rewards(0).min() > 2
    assert cells.sorted(memory, np.full(2, 0.5)).owned == pytest.approx([250] * 4, abs=15)


def test_a_fall_of_one_configuration_costs_only_its_own_samples():
    gate = spucb.Controller(Watching, 2, [1e9], 4000)
    for t, reward in enumerate(noisy(1, 1)):
        gate.admit(reward / 2 if gate.select() == 0 and t >= 1850 else reward, [1.0])
    kept = remembered(gate._run.view).samples
    assert kept.rewards(0).mean() < 0.6 and len(kept.rewards(1)) == gate._run.view.counts[1]


def test_another_mix_of_classes_is_no_change_in_them_but_changes_their_shares():
    classes = np.repeat([0, 1, 1, 1], 500)
    run = run_after(noisy(1, 1) + 2 * classes, classes)
    assert remembered(run, Cells(run)).since == 0
    assert class_counts(run, Cells(run), np.zeros(2, int)).tolist() == [0, 250]


def test_a_rare_class_borrows_samples():
    run = run_after(noisy(1), [1] + [0] * 999)
    memory = Cells(run).sorted(remembered(run, Cells(run)), np.full(2, 0.5))
    assert memory.owned[2:].sum() == 1 and memory.samples.sizes[2:].tolist() == [FEWEST] * 2


@pytest.mark.parametrize(
    ("levels", "mean", "move"), [((1, 1, 1), 1, 0), ((1, 1, 0.5), 0.5, -1), ((1, 2, 3), 3, 1)]
)
def test_late_outcomes_count_from_their_last_change(levels, mean, move):
    run = run_after(noisy(*levels, each=300), late=True)
    fits, moves = changes.since_the_last(run.fits, run.outcomes, run.outcome_counts, 0)
    assert fits[0, :, 0, 0].sum() == (300 if move else 900)
    assert fits[0, :, 0, 2] == pytest.approx([mean] * 2, abs=0.03)
    assert moves.tolist() == [[move, 0]] * 2


def test_a_gap_is_filled_from_the_next_row_of_its_class():
    rewards = np.array([[1, np.nan], [2, 20], [3, 30], [4, np.nan]])
    run = run_after([], [], history=(rewards, np.ones((4, 2, 1)), [0, 1, 0, 1]))
    past = Past(run, Cells(run), 100)
    assert past.pooled.values[1, 0, 0] == pytest.approx([20, 30, 20, 30], rel=1e-5)
    assert past.by_class.known.tolist() == [2, 1, 2, 1]


@pytest.mark.parametrize(("told", "seasons", "mean"), [(1, 1, 3), (2, 1, 3), (1, None, 1.5)])
def test_the_forecast_is_the_rest_of_the_season_at_the_runs_level(told, seasons, mean):
    past = told * noisy(1, 1, 3, 3)[:, None] * np.ones(2)
    run = run_after(noisy(1, 1), history=(past, np.ones((4000, 2, 1))), seasons=seasons)
    forecast = Forecast(run, cells := Cells(run), 2**15)
    samples = forecast.blended(run, remembered(run, cells)).memory.samples
    means = surpluses(samples.values, samples.sizes, np.zeros(1))[0]
    assert means == pytest.approx([mean] * 2, rel=0.05 if seasons else 0.4)


@pytest.mark.parametrize(
    ("blocks", "times", "factor"),
    [(slice(40, 64), 0.2, 0.2), (slice(58, 64), 3, 3), (slice(62, 63), 20, 1), (slice(0), 0, 1)],
    ids=["a fall", "a recent rise", "a burst", "no change"],
)
def test_a_history_is_scaled_to_the_level_since_a_configurations_own_step(blocks, times, factor):
    expected = np.outer([1, 1, 0], 2 + np.sin(np.arange(64) / 9))  # the last was never tried
    seen = expected * np.random.default_rng(0).normal(1, 0.1, expected.shape)
    seen[0, blocks] *= times
    assert fitted(seen, expected)[0].ravel() == pytest.approx([factor, 1, 1], rel=0.1)


def test_a_step_is_remembered_while_the_configuration_is_not_tried():
    expected = np.repeat([[1.0, 1.0, 0.0, 0.0], [0.0, 0.0, 1.0, 1.0]], 16, axis=1)
    seen = expected * np.repeat([1, 0.2, 1, 1], 16)
    factors, miss = fitted(seen, expected)
    assert factors.ravel() == pytest.approx([0.2, 1]) and miss == pytest.approx(0)


def test_classes_differ_only_beyond_noise():
    counts, squares = np.full((2, 1), 100.0), np.full((2, 1), 100.0)
    near, far = (evidence(counts, np.array([[1.0], [x]]), squares) for x in (1.1, 2.0))
    assert near < 1 and far > 5


def test_optimism_ends_once_a_cell_has_had_its_share():
    bonus = [optimism(1 / count, 1.0, 50.0) for count in (1, 10, 100)]
    assert bonus[0] > bonus[1] > bonus[2] == 0


def test_a_configuration_loses_the_share_of_its_surplus_that_fails():
    gate = spucb.Controller(Watching, 2, [1e9], 4000)
    for t in range(1000):
        gate.decide(ticket := gate.open(), 2.0, [1.0])
        if ticket.configuration == 1 and t % 4 == 0:
            gate.fail(ticket)
    run = gate._run.view
    assert availability.losses(run, Cells(run), run.samples) == pytest.approx([0, 0.5], abs=0.1)
