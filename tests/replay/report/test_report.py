import re
from pathlib import Path

import polars as pl
import pytest
from scipy import stats

import spucb
from replay.results.statistics import regret_exponent
from tests.support.sweeps import cli, write


def test_every_figure_and_the_statistics():
    runs = spucb.run(
        "example-1",
        policy=["adaptive", "random"],
        seeds="1-6",
        rho=[0.5, 1],
        horizon=[50, 100],
        out="o",
        local=True,
        no_mlflow=True,
    )
    page = Path("o/report.html").read_text()
    drawn = {path.stem for path in Path("o/figures").glob("*.png")}
    assert page.count("data:image/png;base64") == len(drawn) == 8
    assert drawn == {path.stem for path in Path("o/figures").glob("*.pdf")}
    assert "synthetic" in page and not re.search(r'(src|href)="(?!data:)', page)

    ours, theirs = (
        runs.filter(label=label, rho=0.5, horizon=100)["cr"] for label in ("adaptive", "random")
    )
    row = pl.read_csv("o/summary.csv").filter(label="adaptive", rho=0.5, horizon=100)
    assert row.select("cr_low", "cr_high").row(0) == pytest.approx(
        stats.ttest_1samp(ours, 0).confidence_interval()
    )
    row = pl.read_csv("o/paired.csv").filter(
        label="adaptive", against="random", rho=0.5, horizon=100
    )
    assert row.select("cr_low", "cr_high").row(0) == pytest.approx(
        stats.ttest_rel(ours, theirs).confidence_interval()
    )

    spucb.run("example-1", policy="random", seeds=1, out="o", local=True, no_mlflow=True)
    Path("o/report.html").unlink()
    assert cli("report", "o").status == 0 and "nan" not in re.sub(
        'src="[^"]*"', "", Path("o/report.html").read_text()
    )
    assert len(list(Path("o/figures").iterdir())) == 2 * 5


def test_a_scenario_in_which_nothing_can_be_earned():
    write("e.toml", 'horizon = 3\n[[configuration]]\nname = "a"\nreward = 0\nuse.x = 1\n')
    status, output = cli("run", "e.toml", "--local", "--no-mlflow")
    assert status == 0 and "n/a" in output


def test_the_fitted_exponent():
    assert regret_exponent([100, 400, 1600], [30, 60, 120]) == pytest.approx(0.5)
    assert regret_exponent([100, 400], [-1, 60]) is None
