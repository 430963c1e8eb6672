import csv
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import spucb
from policies.catalogue import POLICIES
from replay.scenarios.distributions import Distribution
from replay.sweeps.experiment import BUILT_IN
from spucb import display
from tests.support.sweeps import cli, play, write


def test_help_and_import_load_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "spucb", "--help"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "typer" in loaded and not loaded & {"ray", "mlflow", "numba", "polars"}


def test_every_public_name_resolves():
    assert all(getattr(spucb, name).__name__ == name for name in spucb.__all__)


def test_list():
    status, output = cli("list")
    assert status == 0 and all(name in output for name in [*BUILT_IN, *POLICIES, "alpha=0.1"])
    assert all('"adaptive' in path.read_text() for path in BUILT_IN.values())


def test_oracle():
    status, output = cli("oracle", "example-1")
    assert status == 0 and ["v_fixed", "0.75"] in map(str.split, output.splitlines())
    assert all(
        word in output for word in ("v_mix", "v_hindsight", "mixture", "price", "complementarity")
    )


@pytest.mark.parametrize(
    "text",
    [
        "Job ID;Submitted;CPU (cores);order;Größe\n"
        + "".join(f"{n};{n % 28 + 1}.03.2024;{n % 7},5;{n % 3};{n}\n" for n in range(80)),
        "day,a\n" + "01/02/2024,1\n02/01/2024,2\n" * 9,
        "1,0,-4\n2,0,5\n" * 9,
        "only\n" + "3\n" * 9,
        "M1,1,j_1,1,Terminated,1,5,50,0.2\n" * 9,
    ],
)
def test_init_writes_an_experiment_that_runs(text):
    assert cli("init", write("data/it's [mine].csv", text), "--out", "work/e.toml").status == 0
    assert play("work/e.toml", seeds=1)["horizon"][0] >= 9
    assert cli("init", "--out", "work/e.toml").status == 2


def test_from_init_to_a_report_with_awkward_names():
    write("t.csv", "when,cores\n" + "".join(f"{n},{n % 5 + 1}\n" for n in range(200)))
    assert cli("init", "t.csv").status == 0
    text = Path("experiment.toml").read_text().replace('name = "t"', 'name = "<b>é[/red]$x$"')
    write("experiment.toml", text.replace('"lean"', r"'=$\frac{$ [é]'"))
    write(
        "=<b>[bold].py",
        "import spucb\nclass A(spucb.Planner):\n"
        "    def plan(self, run):\n        return spucb.Plan([1, 0])\n",
    )
    status, output = cli(
        "run",
        "experiment.toml",
        "--policy",
        "=<b>[bold].py:A",
        "--local",
        "--no-mlflow",
        "--out",
        "o",
    )
    assert status == 0 and "<b>é[/red]$x$" in output and "=<b>[bold].py:A" in output
    page = Path("o/report.html").read_text()
    assert "<b>" not in page and "&lt;b&gt;é[/red]" in page
    assert (
        next(csv.DictReader(Path("o/summary.csv").read_text().splitlines()))["label"]
        == "'=<b>[bold].py:A"
    )


@pytest.mark.parametrize("ends", [(0.5, 2.0), (9.0, np.inf), (-np.inf, 0.0)])
def test_a_truncated_normal(ends):
    levels, law = np.linspace(0.01, 0.99, 9), Distribution(normal=(1, 0.5), truncate=ends)
    expected = stats.truncnorm.ppf(levels, *(np.array(ends) - 1) / 0.5, loc=1, scale=0.5)
    assert law.quantile(levels) == pytest.approx(expected)


def test_budgets_by_period_in_total_and_by_default():
    text = BUILT_IN["example-1"].read_text()
    for table, expected in (
        ("total = { r1 = 30 }", (60, 50)),
        ("per_period = { r2 = 0.1 }", (50, 20)),
    ):
        runs = play(
            write("e.toml", text.replace("per_period = { r1 = 0.5, r2 = 0.5 }", table)),
            rho=2,
            seeds=1,
        )
        assert runs.select("budget/r1", "budget/r2").row(0) == expected


def test_the_synthetic_trace_follows_the_published_facts():
    spucb.write_synthetic_trace("t.csv", 300_000)
    status, output = cli("inspect", "t.csv")
    assert status == 0 and "alibaba-2018, synthetic" in output and "300,000 read, 28" in output
    with pytest.raises(spucb.InputError, match="doesn't exist"):
        spucb.write_synthetic_trace("t.csv", 1)


def test_the_table_comes_before_the_figures(monkeypatch):
    monkeypatch.setattr("replay.report.page.write_report", lambda *_: print("drawing"))
    _, output = cli("run", "example-1", "--seeds=1", "--local", "--no-mlflow")
    assert output.index("CR ± 95%") < output.index("drawing") < output.index("Report ")


@pytest.mark.figures
def test_without_a_report_only_the_tables_are_written():
    flags = "run", "example-1", "--seeds=1-2", "--local", "--no-mlflow", "--out=o"
    status, output = cli(*flags, "--no-report")
    assert status == 0 and "CR ± 95%" in output and "Report   spucb report o" in output
    assert {path.suffix for path in Path("o").glob("[!.]*.*")} == {".parquet", ".json"}
    assert cli("report", "o").status == 0 and len(list(Path("o/figures").iterdir())) >= 8


def test_a_long_sweep_shows_the_time_left(monkeypatch, capsys):
    clock = iter([0.0, 100.0, 102.0, 160.0, 4000.0])
    monkeypatch.setattr(display, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with display.ProgressBar() as bar:
        bar.planned(9, 0)
        for runs, share in ((0, 0.01), (0, 0.011), (0, 0.02), (8, 0.96)):
            bar.progress(runs, share)
    assert capsys.readouterr().err.splitlines() == [
        "1% of the arrivals played, 0/9 runs",
        "2% of the arrivals played, 0/9 runs, about 1 h 38 min left",
        "96% of the arrivals played, 8/9 runs, about 3 min left",
    ]
