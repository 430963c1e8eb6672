"""The operator's path: from a job log to its waits, and what if."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import spucb
from tests.support.mlflow_store import logged
from tests.support.readings import EPOCH, clock, iso
from tests.support.sweeps import cli, play, write

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
QUICK = "--local", "--no-mlflow"
QUIETLY = {"local": True, "no_mlflow": True, "no_report": True}
RANDOM = np.random.default_rng(0)
SUBMIT = EPOCH + RANDOM.integers(0, 1500, 300).cumsum()
RUN, GPUS, WAITED = RANDOM.integers([60, 1, 0], [3600, 5, 9000], (300, 3)).T


@pytest.fixture
def log():
    lines = ["JobID|User|Submit|Start|End|Elapsed|Timelimit|AllocTRES"]
    for n, (submit, run, gpus, waited) in enumerate(zip(SUBMIT, RUN, GPUS, WAITED, strict=True)):
        times = "|".join(
            iso(int(each)) for each in (submit, submit + waited, submit + waited + run)
        )
        user = ["=ann", "<b>$bo$"][n % 2]
        lines.append(f"{n}|{user}|{times}|{clock(run)}|01:00:00|cpu={4 * gpus},gres/gpu={gpus}")
    assert cli("init", write("jobs.txt", "\n".join(lines)), "--capacity", "gpu=8").status == 0
    return "experiment.toml"


@pytest.mark.figures
def test_from_sacct_to_the_report_and_mlflow(log, store):
    written = tomllib.loads(Path(log).read_text())
    assert (written["capacity"], written["queue"]) == ({"gpu": 8}, {})
    assert "configuration" not in written and "invented" not in written
    status, output = cli("run", log, "--local", "--policy=easy", "--policy=adaptive-queue")
    assert status == 0 and "reward" not in output and "one sample" in output and "±" not in output
    assert (
        "mean wait (min)" in output and f"{WAITED.mean() / 60:.1f}" in output.split("as logged")[1]
    )

    runs = spucb.load_results("results/jobs")
    assert runs.select("reward", "cr", "regret", "v_mix", "gain").null_count().row(0) == (2,) * 5
    assert runs["logged_wait_max"][0] == WAITED.max() and runs["wait_mean"].min() > 0
    ends = np.clip([SUBMIT + WAITED, SUBMIT + WAITED + RUN], SUBMIT[0], SUBMIT[-1])
    share = GPUS @ (ends[1] - ends[0]) / 8 / np.ptp(SUBMIT)
    assert runs["logged_utilisation/gpu"][0] == pytest.approx(share)
    series = pl.read_parquet("results/jobs/series.parquet").filter(label="easy")
    waiting = [((SUBMIT + WAITED)[:step] > SUBMIT[step - 1]).sum() for step in series["step"]]
    assert series["logged_waiting"].to_list() == waiting
    assert series["wait_mean"][-1] == pytest.approx(runs["wait_mean"][0])
    ann = pl.read_parquet("results/jobs/groups.parquet").row(0, named=True)
    assert ann["asked/gpu"] == ann["received/gpu"] == GPUS[::2] @ RUN[::2]
    assert ann["logged_wait_mean"] == pytest.approx(WAITED[::2].mean())

    page = Path("results/jobs/report.html").read_text()
    assert page.count("<img") == 6 and "as logged" in page and "Competitive" not in page
    assert "'=ann" in Path("results/jobs/groups.csv").read_text()
    summaries = {run.data.params["label"]: run.data.metrics for run in logged(store, "summary")}
    assert summaries["as logged"]["wait_mean"] == pytest.approx(WAITED.mean())
    assert summaries["easy"]["wait_max"] == runs["wait_max"][0]
    assert {"waiting", "wait_by_percentile", "group_wait_mean/_ann"} <= set(summaries["easy"])


@pytest.mark.figures
def test_a_list_of_values_gives_one_table_and_one_figure(log):
    changes = "--set=capacity.gpu=[8,10]", "--set=trace.speedup=[1,1.3]"
    status, output = cli("run", log, *QUICK, "--policy=easy", "--no-report", *changes)
    assert status == 0 and output.count("mean wait") == 1 and "as logged" in output
    assert Path("results/jobs/comparison.html").read_text().count("<img") == 1
    table = pl.read_csv("results/jobs/comparison.csv")
    usual, busier, larger, _ = table["wait_mean"]
    assert larger < usual < busier and table["sweep"][1] == "capacity.gpu=8, trace.speedup=1.3"
    assert table["logged_wait_mean"].n_unique() == 1


def test_set_from_python_and_on_a_folder(log):
    runs = spucb.run(log, policy="easy", set={"queue.patience": [0, 600]}, **QUIETLY)
    assert runs["set/queue.patience"].to_list() == [0, 600]
    assert runs["wait_max"][0] == 0 < runs["wait_max"][1] <= 600
    assert runs["expired"][0] > runs["expired"][1] > 0
    assert (runs["accepted"] + runs["expired"] == 300).all()
    more = spucb.run("results/jobs/queue.patience-600", set="capacity.GPU=99", **QUIETLY)
    assert more.select("expired", "capacity/gpu").row(0) == (0, 99)


def test_set_needs_no_queue():
    flags = {"policy": "first-come", "seeds": "1-2", "horizon": 200, **QUIETLY}
    runs = spucb.run("demo", set=["configuration.noise=0", "rho=[0.5,1]"], **flags)
    assert runs.height == 4 and runs.filter(rho=1)["v_mix"].n_unique() == 1
    status, output = cli(
        "run", "demo", *QUICK, "--policy=random", "--horizon=50", "--set=trace.start=[0,9]"
    )
    assert status == 0 and "trace.start=9 - trace.start=0" in output


def test_a_speedup_is_a_trace_whose_gaps_are_shorter():
    def waits(times, more):
        pl.DataFrame({"t": times, "run": RUN, "gpu": GPUS}).write_csv("t.csv")
        keys = 'path = "t.csv"\ntime = "t"\nduration = "run"\nresources.gpu = "gpu"'
        file = write("e.toml", f"capacity.gpu = 8\n[trace]\n{keys}\n{more}\n[queue]")
        return play(file, policies="easy", seeds=1).select("wait_mean", "utilisation/gpu").row(0)

    assert waits(SUBMIT, "speedup = 2") == pytest.approx(waits(SUBMIT / 2, ""))


WIDEST = """
import spucb

class Widest(spucb.Scheduler):
    @staticmethod
    def priority(state, run, job):
        return job.consumption[0] * (job.estimate - ZERO) / (job.estimate - ZERO)
"""
PRICED = """
[budget]
total.dollars = 500
[[configuration]]
name = "slow"
reward = "gpu"
quote.use.dollars = "2"
[[configuration]]
name = "fast"
reward = "1.2 * gpu"
duration = "duration / 2"
use.dollars = "5"
quote.use.dollars = "5"
"""


def test_any_policy_works_in_front_of_a_users_scheduler_whatever_the_chunks(log):
    write("own/widest.py", WIDEST.replace("ZERO", "0"))
    text = (
        Path(log)
        .read_text()
        .replace("[trace.resources]", "delay = 3\n[trace.resources]\ndollars = 2")
    )
    text = (
        text.replace("jobs.txt", "../jobs.txt")
        + 'scheduler = "widest.py:Widest"\npatience = "duration"'
    )
    file, policies = (
        write("own/priced.toml", text + PRICED),
        ["first-come", "random", "oracle", "greedy"],
    )
    runs = spucb.run(file, policy=policies, out="o", **QUIETLY)
    assert runs.drop("run_id").equals(play(file, chunk_size=7, policies=policies).drop("run_id"))
    assert (runs["used/dollars"] <= 500).all() and runs["used/dollars"][0] == 500
    groups = pl.read_parquet("o/groups.parquet").filter(label="first-come")
    assert groups["reward"].sum() == pytest.approx(runs["reward"][0])
    assert groups["received/gpu"].sum() < groups["asked/gpu"].sum()
    assert "4 reused" in cli("run", "o", *QUICK).output
    write("own/widest.py", WIDEST.replace("ZERO", "3600"))
    status, output = cli("run", "o", *QUICK, "--policy=first-come")
    assert status == 1 and "priority is NaN" in output


def test_ray_gives_the_same_bits():
    flags = {"horizon": 1000, "seeds": "1-2", "no_mlflow": True, "no_report": True}
    changes = {"set": {"trace.synthetic_rows": 5000, "capacity.processors": [256, 320]}}
    here = spucb.run("demo-queue", local=True, out="a", **flags, **changes)
    assert here.equals(spucb.run("demo-queue", out="b", **flags, **changes))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run LOG --set queue.patience=-5", "negative patience"),
        ("run LOG --set queue.scheduler=adaptive", "no scheduler"),
        ("run LOG --set queue.dept=3", "depth"),
        ("run LOG --set trace.resources.cpu=AllocTRES_cpu", "cpu has none"),
        ("run LOG --set capacity.gpu", "KEY=VALUE"),
        ("run LOG --set trace.speedup=[1,0]", "must be positive"),
        ("run LOG --set configuration.noise=0", "no [[configuration]]"),
        ("run demo --set queue.depth=5", "[queue] needs trace.duration"),
        ("run demo-capacity --policy easy", "there is no queue"),
        ("run demo-capacity --set queue.patience=-1", "number >= 0"),
        ("oracle LOG", "no benchmark"),
        ("init jobs.txt --out e.toml --capacity gpus=4", "gpu"),
        ("init jobs.txt --out e.toml --capacity gpu=0", "N > 0"),
    ],
)
def test_bad_input(log, arguments, message):
    status, output = cli(*arguments.replace("LOG", log).split())
    assert status == 2 and message in output


def test_a_controller_has_no_queue():
    with pytest.raises(spucb.InputError, match="has no queue"):
        spucb.Controller("easy", 1, capacity=[4])


@pytest.mark.parametrize("seeds", ["1", "1-3"])
def test_seeds_in_which_nothing_waits_are_still_several_samples(seeds):
    flags = "--set=queue.patience=0", "--horizon=500", "--policy=easy", "--local", "--no-mlflow"
    status, output = cli("run", "demo-queue", f"--seeds={seeds}", *flags)
    assert status == 0 and ("one sample" in output) == (seeds == "1")
