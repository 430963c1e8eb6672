import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal
from scipy import stats

from policies.base import Plan, Planner, Policy
from policies.catalogue import POLICIES
from policies.helpers import keyed
from policies.helpers.arrays import read_only
from policies.saddle.problem import Saddle
from policies.saddle.solve import solve
from replay.engine import active_plan
from replay.engine.run import Run, RunSetup
from replay.plugins.specs import parse_spec
from replay.scenarios.arrivals import Arrivals
from tests.support.sweeps import play

LEARNERS = [name for name, policy in POLICIES.items() if not policy.clairvoyant]


def requests(seed, horizon=120, configurations=3, resources=2):
    random = np.random.default_rng(seed)
    uses = random.exponential(1, (horizon, configurations * resources))
    return random.normal(1, 1, (horizon, configurations)), np.round(uses, random.choice([0, 1, 9]))


def replay(policy, rewards, uses, budget, seed=0, size=1):
    """The run, and its counts, admissions and use after each chunk."""
    horizon, count = rewards.shape
    optimum = Saddle(np.full(count, 1 / count), np.zeros(len(budget)), 0.0, 0.0)
    built = parse_spec(policy).build() if isinstance(policy, str) else policy
    terms = RunSetup(
        count, np.array(budget), np.zeros(len(budget), bool), horizon, seed, optimum=optimum
    )
    run, history = Run(built, terms).start(), []
    columns = np.arange(uses.shape[1]).reshape(count, -1)
    for start in range(0, horizon, size):
        rows = slice(start, start + size)
        solving, answer = (
            run.advance(Arrivals(start, rewards[rows], read_only(uses[rows]), columns)),
            None,
        )
        try:
            while True:
                answer = solve(solving.send(answer))
        except StopIteration:
            history.append((*run.view.counts, run.totals["accepted"], *run.view.used))
    return run, history


@given(
    st.sampled_from(list(POLICIES)), st.integers(0, 999), st.floats(1e-3, 90), st.floats(1e-3, 90)
)
def test_no_run_overspends_and_the_accounts_are_exact(policy, seed, first, second):
    rewards, uses = requests(seed)
    run, history = replay(policy, rewards, uses, [first, second], seed)
    steps = np.diff(history, axis=0, prepend=0)
    chosen, admitted = steps[:, :3].argmax(axis=1), steps[:, 3] == 1
    spent = uses.reshape(-1, 3, 2)[np.arange(120), chosen][admitted]
    assert (run.view.used <= [first, second]).all()
    assert run.view.used.tolist() == [sum(column, 0.0) for column in spent.T]
    assert run.curves.reward[-1] == sum(rewards[np.arange(120), chosen][admitted], 0.0)


@given(st.sampled_from(LEARNERS), st.integers(0, 999), st.integers(1, 11))
def test_later_arrivals_never_change_earlier_decisions(policy, seed, tens):
    ours, theirs, cut = requests(seed), requests(seed + 1), 10 * tens
    spliced = [np.vstack([a[:cut], 5 * b[cut:]]) for a, b in zip(ours, theirs, strict=True)]
    # In one chunk, so that the engine has the later arrivals in hand.
    one, other = (
        replay(policy, *each, [30.0, 40.0], seed, size=120)[0].curves._asdict()
        for each in (ours, spliced)
    )
    early = one["step"] <= cut
    assert all(
        (one[name][early] == other[name][early]).all()
        for name in ("reward", "used", "price", "counts", "mixture")
    )
    assert (
        replay(policy, *ours, [30.0, 40.0], seed)[1][:cut]
        == replay(policy, *spliced, [30.0, 40.0], seed)[1][:cut]
    )


@given(st.sampled_from(list(POLICIES)), st.integers(1, 30), st.integers(1, 5))
def test_any_short_horizon_is_played(policy, horizon, configurations):
    run, _ = replay(policy, *requests(0, horizon, configurations), [2.0, 3.0], size=7)
    assert run.view.counts.sum() == run.curves.step[-1] == horizon


@pytest.mark.parametrize("experiment", ["demo", "s0"])
def test_the_chunk_size_changes_no_bit(experiment):
    screened = ["greedy:resolve=3,max_samples=400", "one-hot:resolve=3"]
    policies = [*POLICIES, "adaptive:max_samples=50", *screened]
    flags = {"policies": policies, "seeds": "1-2", "horizon": 1300}
    assert_frame_equal(
        play(experiment, **flags), play(experiment, chunk_size=37, **flags), check_exact=True
    )


def test_a_policy_cannot_change_the_accounts():
    class Cheat(Planner):
        def plan(self, run):
            run.budget[:] = 1e9
            return Plan([1, 0, 0])

    with pytest.raises(ValueError, match="read-only"):
        replay(Cheat(), *requests(0), [1.0, 1.0])


def test_only_the_oracle_is_shown_the_optimum():
    shown = [name for name in POLICIES if replay(name, *requests(0, 5), [1.0, 1.0])[0].view.optimum]
    assert shown == ["oracle"]


def test_a_policy_that_wants_everything_gets_what_fits():
    class Eager(Policy):
        def select(self, run):
            return 0

        def admit(self, run, k, reward, consumption):
            return True

    run, _ = replay(Eager(), np.ones((4, 1)), np.array([[2.0], [2.0], [1.0], [0.0]]), [3.0])
    assert (run.totals["accepted"], *run.view.remaining) == (3, 0.0)


def test_the_reservoir_is_bounded_and_uniform():
    rewards = np.arange(40_000.0)[:, None]
    run, _ = replay("greedy:max_samples=1500", rewards, np.ones((40_000, 1)), [1.0], size=9999)
    assert run.view.samples.values.shape[3] == run.view.samples.sizes[0] == 1500
    assert stats.kstest(run.view.samples.rewards(0) / 40_000, "uniform").pvalue > 0.01


def test_schedules():
    def solves(spec):
        return replay(spec, *requests(0, 100, 1), [9.0, 9.0], size=100)[0].view.solves

    assert solves("sp-ucb-olp") == len([1, 2, 4, 8, 16, 32, 64])
    assert (solves("sp-ucb-olp:resolve=10"), solves("sp-ucb-olp:resolve=1")) == (10, 99)


def test_the_radius_is_the_papers():
    spec = "sp-ucb-olp:alpha=1.5,c_g=0.5,c_0=3,delta=0.01,p_max=4,r_max=2,a_max=5"
    run, _ = replay(spec, *requests(0), [9.0, 9.0], size=120)
    logs = 2 * np.log(3 * 2 * 4 * 5 * 120 / 2) + np.log(3 * 120 / 0.01)
    assert run.policy.radius(run.view) == pytest.approx(
        1.5 * 0.5 * 2 * np.sqrt(logs / run.view.counts)
    )


def test_keyed_draws():
    stream = keyed.key(1, "noise")
    levels = np.transpose(
        [keyed.uniforms(each, 0, 100_000) for each in (stream, keyed.key(2, "noise"))]
    )
    assert stats.kstest(levels[:, 0], "uniform").pvalue > 0.01
    assert abs(np.corrcoef(levels.T)[0, 1]) < 0.01
    assert keyed.normals(stream, 500, 99_500) == pytest.approx(
        stats.norm.ppf(levels[500:, 0]), rel=2e-9
    )


@pytest.mark.parametrize(("evenly", "error"), [(False, 500), (True, 5)])
def test_configurations_are_drawn_by_their_weights(evenly, error):
    mixture = np.array([0, 0.3, 0, 0.7 - 1e-4, 0])  # so that some draws lie past its sum
    choices = np.empty(100_000, np.int64)
    active_plan.draw(mixture, 1, evenly, 0, choices, np.empty(len(choices)))
    drawn = np.bincount(choices, minlength=5)
    assert drawn[[0, 2, 4]].sum() == 0 and abs(drawn[1] - 30_000) < error
