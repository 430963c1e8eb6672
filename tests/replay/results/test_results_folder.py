import json
import resource
import shutil
import signal
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import spucb
from replay.results.folder import ResultsFolder
from tests.support.shared import ROOT
from tests.support.sweeps import cli, ended, play, slow_policy, start, stored, wait_for, write
from tests.support.traces import own_experiment

HERE = ("--local", "--no-mlflow", "--out=o")


def done_now(*arguments):
    before = stored("o")
    status, output = cli("run", *arguments, *HERE)
    assert status == 0, output
    return stored("o") - before


def test_what_is_reused():
    base = [
        own_experiment(),
        "--trace",
        write("t.csv", "t,x\n" + "1,1\n2,3\n" * 20),
        "--policy=greedy",
    ]
    assert done_now(*base, "--seeds=1-2") == 2
    assert done_now(*base, "--seeds=1-2") == 0
    assert (
        done_now(*base, "--seeds=1-3", "--policy=random", "--policy=greedy:resolve=doubling") == 4
    )
    assert spucb.load_results("o").height == 9
    assert done_now(*base, "--seeds=2", "--policy=greedy:resolve=3") == 1
    assert spucb.load_results("o")["seed"].to_list() == [2, 2]
    assert (
        done_now(*base, "--seeds=2", "--rho=0.5")
        == done_now(*base, "--seeds=2", "--horizon=9")
        == 1
    )
    own_experiment(x="2 * x")
    assert done_now(*base, "--seeds=2") == 1
    write("t.csv", "t,x\n" + "1,1\n2,4\n" * 20)
    assert done_now(*base, "--seeds=2") == 1


def test_series_end_at_the_final_values():
    done_now("s4", "--seeds=1", "--rho=0.7", "--horizon=777")
    runs, series = spucb.load_results("o"), pl.read_parquet("o/series.parquet")
    shared = ["run_id", "reward", "regret", "cr", "used/r1", "price/r2"]
    assert_frame_equal(
        series.filter(step=777).select(shared), runs.select(shared), check_exact=True
    )
    assert series.height == 50 * runs.height
    assert runs["regret"].to_list() == (777 * runs["v_mix"] - runs["reward"]).to_list()


def test_a_half_written_file_is_never_a_result():
    done_now("example-1", "--seeds=1-2")
    before, (part,) = spucb.load_results("o"), ResultsFolder("o").parts()
    write("o/runs.parquet", b"PAR1")
    assert_frame_equal(spucb.load_results("o"), before)
    part.write_bytes(part.read_bytes()[:-20])
    assert done_now("example-1", "--seeds=1-2") == 10
    assert_frame_equal(spucb.load_results("o"), before)


def test_files_that_are_not_ours_are_left_alone():
    write("o/summary.csv", "mine")
    assert (
        cli("run", "example-1", *HERE).status == 2 and Path("o/summary.csv").read_text() == "mine"
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.slow
def test_an_interrupted_sweep_goes_on_and_a_second_command_is_refused(number):
    slow_policy("mine.py")
    sweep = ["example-1", "--policy=mine.py:Slow", "--seeds=1-90"]
    process = start(
        "run", *sweep, *HERE, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    )
    wait_for(lambda: stored("o"))
    second = cli("run", *sweep, *HERE)
    process.send_signal(number)
    assert second.status == 2 and "Another command" in second.output
    assert ended(process).status == (-9 if number == signal.SIGKILL else 130)
    Path("slow").unlink()
    assert 0 < 90 - spucb.load_results("o").height == done_now(*sweep) < 90
    assert_frame_equal(
        spucb.load_results("o"),
        play("example-1", policies="mine.py:Slow", seeds="1-90"),
        check_exact=True,
    )


@pytest.mark.slow
def test_a_write_that_fails_loses_nothing():
    """A limit on the size of files fails a write midway, as a full disk does."""
    done_now("example-1", "--seeds=1")
    process = start(
        "run",
        "example-1",
        *HERE,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000)),
    )
    status, output = ended(process)
    assert status == 1 and "Make room" in output and "Traceback" not in output
    assert spucb.load_results("o").height == 5 and done_now("example-1") == 245


def test_a_folder_of_format_1_opens_whole():
    shutil.copytree(ROOT / "tests/fixtures/results-1", "o")
    folder, expected = (
        ResultsFolder("o"),
        json.loads((ROOT / "tests/fixtures/results-1.json").read_text()),
    )
    runs, series = spucb.load_results("o"), folder.series().collect()
    assert runs.to_dicts() == expected and series.height == 4 * 20
    Path("o/runs.parquet").unlink()
    assert_frame_equal(folder.runs(), runs, check_exact=True)
    assert_frame_equal(folder.series().collect(), series, check_exact=True)
    assert cli("report", "o").status == 0


def test_a_later_format_is_refused():
    write("o/sweep.json", '{"format": 99}')
    with pytest.raises(spucb.InputError, match="Upgrade"):
        spucb.load_results("o")
