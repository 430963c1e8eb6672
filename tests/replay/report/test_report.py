import re
import shutil
import warnings
from pathlib import Path

import matplotlib
import polars as pl
import pytest
from scipy import stats

import spucb
from replay.report.drawing import style
from replay.report.figures import FIGURES
from replay.report.page import view_of
from replay.report.parameter_figures import cr_against_parameter
from replay.results.folder import ResultsFolder
from replay.results.statistics import regret_exponent
from replay.sweeps.experiment import BUILT_IN
from tests.support.numbered import numbered
from tests.support.prompts import routing
from tests.support.readings import EPOCH, guessed, iso
from tests.support.shared import ROOT
from tests.support.sweeps import cli, write


def figures_in(folder):
    drawn = {path.stem for path in Path(folder, "figures").glob("*.png")}
    page = Path(folder, "report.html").read_text()
    assert page.count("data:image/png;base64") == len(drawn)
    assert drawn == {path.stem for path in Path(folder, "figures").glob("*.pdf")}
    assert not re.search(r'(src|href)="(?!data:)', page)
    return drawn


@pytest.mark.figures
def test_every_figure_and_the_statistics():
    here = {"local": True, "no_mlflow": True, "rho": [0.5, 1]}
    policies = ["adaptive", "random"]
    runs = spucb.run("example-1", policy=policies, seeds="1-6", horizon=[50, 100], out="o", **here)
    timed = numbered('group = "tier"', timed=True)
    spucb.run(timed, policy="exponential:gamma=[2,4]", seeds=1, horizon=50, out="timed", **here)
    spucb.run(routing(), seeds=1, horizon=50, out="routed", **here)
    spucb.report(shutil.copytree(ROOT / "tests/fixtures/results-1", "older"))
    drawn = figures_in("o") | figures_in("timed") | figures_in("routed") | figures_in("older")
    assert drawn == {each.__name__ for each in FIGURES.values()}
    assert "synthetic" in Path("o/report.html").read_text()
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
    assert len(list(Path("o/figures").iterdir())) == 2 * 6


def test_the_latex_table_has_the_summary_and_keeps_names_as_text():
    text = BUILT_IN["example-1"].read_text()
    name = re.findall(r'^name = "(.*)"', text, re.M)[-1]
    file = write("e.toml", text.replace(f'"{name}"', r"'5% $a_b & \c'"))
    policies = [r"first-come:configuration=5% $a_b & \c", "first-come"]
    runs = spucb.run(file, policy=policies, seeds=1, out="o", local=True, no_mlflow=True)
    opening, *lines, closing = Path("o/summary.tex").read_text().splitlines()
    header, *rows, _ = (line.split(" & ") for line in lines if line != r"\hline")
    assert opening == rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    assert closing == r"\end{tabular}" and "Synthetic data." in lines[-1]
    assert [row[header.index("CR")] for row in rows] == [f"{cr:.4f}" for cr in runs["cr"]]
    assert rows[0][0].endswith(r"5\%\$a\_b\&\textbackslash{}c")


@pytest.mark.figures
def test_a_scenario_in_which_nothing_can_be_earned():
    write("e.toml", 'horizon = 3\n[[configuration]]\nname = "a"\nreward = 0\nuse.x = 1\n')
    status, output = cli("run", "e.toml", "--local", "--no-mlflow")
    assert status == 0 and "n/a" in output


def test_the_fitted_exponent():
    assert regret_exponent([100, 400, 1600], [30, 60, 120]) == pytest.approx(0.5)
    assert regret_exponent([100, 400], [-1, 60]) is None


@pytest.mark.figures
def test_a_long_logarithmic_axis_has_plain_numbers_whatever_the_users_style():
    alphas = ",".join(f"{2.0**power:g}" for power in range(-8, 6))
    flags = {"seeds": 1, "horizon": 20, "local": True, "no_mlflow": True, "out": "o"}
    with matplotlib.rc_context({"text.usetex": True, "axes.formatter.use_mathtext": True}):
        spucb.run("example-1", policy=f"dual-descent:alpha=[{alphas}]", **flags)
    with matplotlib.rc_context(style(None)):
        figure = cr_against_parameter(view_of(ResultsFolder("o")))
        figure.draw_without_rendering()
    labels = [label.get_text() for label in figure.axes[0].get_xticklabels(which="both")]
    assert "0.1" in labels and not any("$" in label for label in labels)


@pytest.mark.figures
def test_an_axis_of_dates_warns_of_nothing():
    content = f"submit,duration,cores\n{iso(EPOCH)},12805,1\n{iso(EPOCH + 7573)},17,1\n"
    guessed(content)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert cli("run", "experiment.toml", "--rho=1", "--local", "--no-mlflow").status == 0
    assert not [each.message for each in caught if each.category is UserWarning]
