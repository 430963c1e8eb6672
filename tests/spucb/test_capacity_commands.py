import re
from pathlib import Path

import polars as pl
import pytest

import spucb
from replay.sweeps.experiment import BUILT_IN
from tests.support.jobs import experiment, jobs
from tests.support.mlflow_store import logged
from tests.support.shared import shared
from tests.support.sweeps import cli, play, write


@pytest.mark.figures
def test_the_table_the_report_and_mlflow(store):
    status, output = cli(
        "run", "demo-capacity", "--seeds=1-2", "--horizon=800", "--local", "--out=o"
    )
    assert status == 0 and all(word in output for word in ("gain", "priced out", "no room"))
    page = Path("o/report.html").read_text()
    assert all(
        f'alt="{title}' in page for title in ("Reward against capacity", "Utilisation", "Who")
    )
    runs = spucb.load_results("o").filter(rho=1, seed=1)
    ours, plain = (
        runs.row(by_predicate=pl.col("label") == n, named=True) for n in ("adaptive", "first-come")
    )
    assert ours["gain"] == pytest.approx(ours["reward"] / plain["reward"] - 1)
    stored = logged(f"sqlite:///{Path('mlflow.db').absolute()}", "run")
    (metrics,) = [r.data.metrics for r in stored if r.data.tags["spucb.run_id"] == ours["run_id"]]
    assert all(metrics[key] == ours[key] for key in ("gain", "utilisation/gpu", "capacity/cpu"))
    assert metrics["no_room"] == ours["blocked"] / 800 and {"time", "in_use/gpu"} <= set(metrics)


def test_limits_that_never_bind_or_that_requests_exceed(monkeypatch):
    jobs(0).frame().write_csv("jobs.csv")
    file = experiment("[capacity]\ngpu = 1\ncpu = 1000")
    status, output = cli("run", file, "--trace=jobs.csv", "--local", "--no-mlflow", "--out=o")
    for text in (output, Path("o/report.html").read_text()):
        assert "capacity of cpu never binds" in text and "gpu never binds" not in text
        assert re.search(r"[45]\d% of the requests need more gpu by themselves", text)
    assert status == 0


def test_the_default_capacity_is_half_the_mean_load():
    frame = pl.DataFrame({"time": [0, 4, 10], "stay": [2, 100, 5], "gpu": [3, 1, 9]})
    runs = play(experiment("", ""), frame.with_columns(pay=1, cpu=1), rho=3)
    assert runs["capacity/gpu"][0] == pytest.approx(3 * 0.5 * (3 * 2 + 1 * 6) / 10)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('time = "time"', "", "duration needs trace.time"),
        ('duration = "stay"', "", "[capacity] needs trace.duration"),
        (
            '"stay"',
            '"stay - 3"',
            "jobs.csv, line 3: trace.duration = 'stay - 3' gives a negative duration",
        ),
        ('"guess"', '"-guess"', "negative estimate"),
        ('"2 * duration"', '"duration - 3"', "configuration[2].duration"),
        (
            "cpu = 2",
            "[budget]\ntotal.gpu = 3",
            "gpu is given twice, under capacity and budget.total",
        ),
        ("[capacity]", "[budget.total]", "nothing is given back"),
        ('"stay"', "true", "needs a trace.format"),
        ("seeds = 1", 'policies = "first-come:configuration=hlaf"', "Did you mean 'half'"),
    ],
)
def test_bad_input(old, new, message):
    write("jobs.csv", "time,stay,guess,pay,gpu,cpu\n1,5,5,1,1,1\n2,1,1,1,1,1\n")
    file = write("e.toml", experiment().read_text().replace(old, new))
    status, output = cli("run", file, "--trace=jobs.csv")
    assert status == 2 and message in output


@pytest.mark.parametrize(
    ("old", "message"), [("arrival_rate", "Add arrival_rate"), ("duration", "has no duration")]
)
def test_a_synthetic_scenario_that_lacks_a_part(old, message):
    text = BUILT_IN["demo-capacity"].read_text().replace(f"\n{old}", "\n#", 1)
    assert message in cli("run", write("e.toml", text)).output


@pytest.mark.parametrize(
    ("name", "trace"),
    [
        ("alibaba-capacity", "alibaba-2018-batch_task.csv"),
        ("alibaba-gpu-capacity", "alibaba-gpu-2023-openb_pod_list_default.csv"),
        ("azure-llm-capacity", "azure-llm-2023-code.csv"),
    ],
)
def test_a_built_in_experiment_on_its_trace(name, trace):
    runs = play(name, shared(f"traces/{trace}"), seeds=1, rho=1, horizon=3000)
    assert runs["cr"].max() == runs.filter(policy="oracle")["cr"][0] <= 1
