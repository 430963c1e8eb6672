import gc
import os
import re
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from ray.actor import ActorHandle

import spucb
from cluster.driver import RunOptions, SweepListener, run_sweep
from cluster.runtime.session import ray_session
from policies.catalogue import POLICIES
from replay.engine import loop
from replay.results.folder import ResultsFolder
from replay.sweeps.sweep import prepare
from tests.support.numbered import numbered
from tests.support.prompts import routing
from tests.support.ray_nodes import actors
from tests.support.sweeps import (
    cli,
    documented,
    play,
    slow_policy,
    write,
)

CRASH = """
import os, spucb
class Crash(spucb.Planner):
    def plan(self, run):
        if run.seed == 2:
            os._exit(9)
        if run.seed == 3:
            raise KeyError("mine")
        return spucb.Plan([1, 0])
"""


@pytest.fixture(scope="class")
def ray():
    before = dict(os.environ)
    with ray_session(None, 2):
        yield
    assert {
        n: v for n, v in os.environ.items() if n.startswith(("RAY_ENABLE", "HOME"))
    }.items() <= before.items()


@pytest.mark.usefixtures("ray")
class TestInOneSession:
    def test_ray_and_local_give_the_same_bits_whatever_the_chunks_and_workers(self):
        policies = [*POLICIES, "sp-ucb-olp:resolve=25", "adaptive:max_samples=40"]
        policies += ["greedy:resolve=3,max_samples=400", "one-hot:resolve=3"]
        sweep = prepare("demo", policies=policies, seeds="1-8", horizon=900)
        run_sweep(sweep, RunOptions("here", local=True), SweepListener())
        for workers, chunk_size in ((1, None), (2, 53)):
            out, all_shared = f"ray{workers}", workers == 2
            where = RunOptions(
                out, workers=workers, chunk_size=chunk_size, shared_solver=all_shared
            )
            finished = run_sweep(sweep, where, SweepListener())
            assert finished.solves >= finished.runs["solves"].sum()
            assert finished.sent > 0 and (finished.sent == finished.solves) == all_shared
            assert_frame_equal(
                spucb.load_results(out), spucb.load_results("here"), check_exact=True
            )
            assert_frame_equal(
                *(ResultsFolder(each).series() for each in (out, "here")), check_exact=True
            )

    @pytest.mark.parametrize(("late", "quotes"), [("", (None, None)), ("delay = 7", (0.1, 1))])
    def test_they_agree_on_classes_and_late_outcomes(self, late, quotes):
        file = routing(f'context = "kind"\n{late}', quotes)
        sweep = prepare(file, policies=["adaptive", "oracle", "greedy"])
        run_sweep(sweep, RunOptions("ray", workers=1, chunk_size=53), SweepListener())
        here = play(file, policies=list(sweep.policies))
        assert_frame_equal(spucb.load_results("ray"), here, check_exact=True)

    def test_no_handle_is_left_for_the_drawing_thread_to_free(self, monkeypatch):
        """Ray stops meanwhile, and ends a process that frees one just then."""

        def handles():
            return {id(each) for each in gc.get_objects() if type(each) is ActorHandle}

        seen = []
        monkeypatch.setattr("replay.report.page.write_report", lambda _: seen.append(handles()))
        sweep = prepare("demo", policies="random", seeds=1, horizon=100)
        gc.collect()
        before = handles()
        gc.disable()  # or a collection by chance would hide what is left
        try:
            run_sweep(sweep, RunOptions("o", workers=1), SweepListener())
        finally:
            gc.enable()
        assert [found - before for found in seen] == [set()]

    def test_they_agree_under_capacity_too(self):
        sweep = prepare("demo-capacity", policies=list(POLICIES), seeds="1-2", horizon=600, rho=1)
        here = run_sweep(sweep, RunOptions("here", local=True), SweepListener())
        there = run_sweep(sweep, RunOptions("there", workers=2, chunk_size=53), SweepListener())
        assert_frame_equal(there.runs, here.runs, check_exact=True)

    @pytest.mark.parametrize("window", ["random", "shuffled"])
    @pytest.mark.parametrize("room", [0.8, 0.0], ids=["shared", "too large"])
    def test_they_agree_on_windows_history_groups_and_decisions(self, window, room, monkeypatch):
        monkeypatch.setattr("cluster.actors.pool._SHARED", room)
        monkeypatch.setattr("cluster.actors.pool.BLOCK_BYTES", 4000)
        experiment = numbered('history = 90\nseasons = 3\ngroup = "tier"')
        sweep = prepare(experiment, decisions=True, window=window, seeds="1-4", horizon=200)
        run_sweep(sweep, RunOptions("here", local=True), SweepListener())
        run_sweep(sweep, RunOptions("there", workers=1, chunk_size=53), SweepListener())
        tables = [*Path("here").glob("*.parquet"), *Path("here").glob("decisions/*")]
        assert len(tables) == 3 + 4
        for path in tables:
            assert pl.read_parquet(path).equals(pl.read_parquet(Path("there", *path.parts[1:])))

    def test_a_lone_run_solves_in_place_all_but_its_large_whole_problems(self):
        class Whole(spucb.Greedy):
            def plan(self, run):
                if not run.period:
                    many = np.ones((3, 1, 3, 20_000)), np.full(3, 20_000)
                    yield spucb.SaddleProblem(type(run.samples)(*many), run.budget / run.horizon)
                return (yield from super().plan(run))

        sweep = prepare("demo", policies=Whole(resolve=10), seeds=1, horizon=900)
        finished = run_sweep(sweep, RunOptions("o", workers=1), SweepListener())
        assert finished.sent == 1 and finished.solves > 90

    def test_the_closing_lines_say_what_the_solver_took(self):
        flags = "run", "--policy=greedy", "--seeds=1", "--no-mlflow", "--no-report"
        assert re.search(r"solver took 0 of \d+ solves, and the workers", cli(*flags).output)
        output = cli(*flags, "--shared-solver", "--again").output
        assert re.search(r"solver took (\d+) of \1 solves\.", output)

    def test_workers_use_the_code_that_the_driver_compiled(self):
        loop_module, run_kind = loop.__name__, loop.Kind(timed=False, by_cell=False)

        class Telling(spucb.Planner):
            def plan(self, run):
                if run.period:
                    raise LookupError(
                        dict(
                            sys.modules[loop_module]
                            .loop_for(spucb.Rule, run_kind, "")
                            .play.stats.cache_misses
                        )
                    )
                return spucb.Plan([1, 0, 0], until=spucb.Until(1))

        with pytest.raises(spucb.SweepError) as raised:
            spucb.run(policy=Telling, seeds=1, horizon=9, workers=1, no_mlflow=True)
        assert "LookupError: {}" in str(raised.value)

    def test_a_users_rule_gives_the_same_bits(self):
        flags = {"policy": f"{documented('Rule')}:Pacing", "seeds": "1-3", "no_mlflow": True}
        here = spucb.run(local=True, out="here", **flags)
        assert_frame_equal(spucb.run(workers=1, **flags), here, check_exact=True)

    def test_services_die_in_the_middle_of_a_run(self):
        slow_policy("mine.py")
        flags, killed = {"policies": "mine.py:Slow", "seeds": "1-4", "horizon": 5000}, []

        class Killer(SweepListener):
            def progress(self, runs, share):
                kinds = ["TraceStream", "SaddleSolver", "TraceStream"][len(killed) :]
                if kinds and share > 0.02 * (1 + len(killed)) and (found := actors(kinds[0])):
                    killed.append([each.kill() for each in found])

        where = RunOptions("o", workers=1, chunk_size=11, shared_solver=True)
        finished = run_sweep(prepare("demo", **flags), where, Killer())
        Path("slow").unlink()
        assert len(killed) == 3
        assert_frame_equal(finished.runs, play("demo", **flags), check_exact=True)

    def test_a_run_that_kills_its_worker_fails_alone(self):
        class Handed(spucb.Planner):
            def plan(self, run):
                return spucb.Plan([0, 1])

        with pytest.raises(spucb.SweepError) as raised:
            policies = [f"{write('p.py', CRASH)}:Crash", Handed]
            spucb.run("example-1", policy=policies, seeds="1-3", workers=1, no_mlflow=True)
        assert "died or failed 3 times" in str(raised.value) and 'raise KeyError("mine")' in str(
            raised.value
        )
        assert raised.value.runs.select("policy", "seed").rows() == [
            ("Crash", 1),
            *(("Handed", n) for n in (1, 2, 3)),
        ]
