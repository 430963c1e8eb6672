"""`spucb report` with a paper's flags."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ttest_rel

import spucb
from replay.results.significance import holm
from tests.support.sweeps import cli, write

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HERE = {"local": True, "no_mlflow": True, "no_report": True, "out": "o"}
PAPERS = "sp-ucb-olp:alpha=0.01"
ODD = r"α=0.01 & 5% of $x_1^{#} \input <b>"  # noqa: RUF001


@pytest.fixture
def runs():
    policies = ["random", PAPERS, "greedy", "adaptive", "oracle"]
    return spucb.run("demo", policy=policies, seeds="1-6", horizon=600, rho=[0.5, 1], **HERE)


def table():
    lines = Path("o/summary.tex").read_text().splitlines()
    return [line.removesuffix(r" \\").split(" & ") for line in lines if line.count(" & ") >= 3][1:]


def compiled_width():
    """Of the table, in inches."""
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    body = r"\sbox0{\input{o/summary}}\typeout{WIDTH \the\wd0}\usebox0"
    write("paper.tex", rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
    return float(re.search(r"WIDTH ([\d.]+)", done.stdout)[1]) / 72.27


def test_holms_correction():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.9]))
    assert adjusted == pytest.approx([0.09, np.nan, 0.04, 0.09, 0.9], nan_ok=True)


def test_the_table_has_the_chosen_policies_and_their_corrected_tests(runs):
    flags = "--only=oracle,adaptive", "--only=greedy", "--against=sp-ucb-olp", "--width=3.3"
    assert cli("report", "o", *flags, f"--name={PAPERS}=SP-UCB", "--name=adaptive=Ours").status == 0
    rows = table()
    assert [row[0] for row in rows] == ["oracle", "Ours", "greedy", "SP-UCB"] * 2
    assert ["textbf" in row[1] for row in rows if row[0] in ("oracle", "Ours")] == [False, True] * 2
    tests = [
        ttest_rel(*(runs.filter(label=each, rho=rho)["cr"] for each in (label, PAPERS))).pvalue
        for rho in (0.5, 1)
        for label in ("oracle", "adaptive", "greedy")
    ]
    shown = [float(row[3].removeprefix(r"\textless{}")) for row in rows if row[3]]
    assert shown == pytest.approx(holm(np.array(tests)).clip(0.001), abs=6e-4)
    assert "random" in Path("o/summary.csv").read_text() and compiled_width() <= 3.3


def test_policies_that_cannot_be_told_apart_are_marked(runs):
    spucb.report("o", only=[PAPERS, "greedy", "random"])
    assert [bool(re.search("textbf|dag", row[1])) for row in table()] == [True, True, False] * 2
    assert sum("textbf" in row[1] for row in table()) == 2


@pytest.mark.figures
@pytest.mark.slow
def test_figures_have_the_width_and_names_stay_text(runs):
    page = spucb.report("o", name={PAPERS: ODD}, width=3.3)
    figures = list(Path("o").glob("figures/*.pdf"))
    assert "<b>" not in page.read_text() and len(figures) > 5
    for figure in figures:
        assert b"/MediaBox [ 0 0 237.6 " in figure.read_bytes()
    assert compiled_width()
    spucb.report("o")
    assert "Worst CR" in Path("o/summary.tex").read_text() and compiled_width()


@pytest.mark.parametrize("seeds", ["1", "1-4"])
def test_a_queues_table_leads_with_waits(seeds):
    spucb.run("demo-queue", seeds=seeds, window="disjoint", horizon=1000, rho=1, **HERE)
    spucb.report("o", only=["easy", "adaptive-queue"], against="easy")
    text = Path("o/summary.tex").read_text()
    assert "Longest" in text and ("Holm" in text) == (seeds != "1") and compiled_width()


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("--only=adaptve", "adaptive"),
        ("--against=random,greedy", "several"),
        ("--name=Ours", "P=TEXT"),
        ("--name=adaptive=", "1 to 200"),
        ("--width=0", "inches"),
        ("--width=nan", "finite"),
    ],
)
def test_a_bad_flag(runs, flag, cause):
    status, output = cli("report", "o", flag)
    assert status == 2 and cause in output
