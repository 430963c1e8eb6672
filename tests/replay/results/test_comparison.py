from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import spucb
from tests.support.numbered import numbered
from tests.support.sweeps import cli, documented, write

HERE = {"local": True, "no_mlflow": True, "horizon": 100}


def swept(out, experiment=None, **flags):
    flags = {"policy": ["dual-descent", "random"], "seeds": "1-6"} | HERE | flags
    return spucb.run(experiment or numbered(), out=out, **flags)


def interval(table, sweep):
    row = table.filter(sweep=sweep, label="random")
    return row.select("difference_low", "difference_high").row(0), row["paired"][0]


def test_differences_are_paired_only_on_the_same_requests():
    first = swept("a").filter(label="random")["cr"]
    file = write("dearer.toml", numbered().read_text().replace("0.6 *", "0.9 *"))
    same = swept("b", file, seeds="3-8").filter(label="random")["cr"]
    other = swept("c", window="random").filter(label="random")["cr"]
    table = spucb.compare("a", "b", "c")
    expected = stats.ttest_rel(same[:4], first[2:]).confidence_interval()
    assert interval(table, "b") == (pytest.approx(expected), True)
    expected = stats.ttest_ind(other, first, equal_var=False).confidence_interval()
    assert interval(table, "c") == (pytest.approx(expected), False)
    assert pl.read_csv("results/a-vs-b-vs-c/comparison.csv").height == table.height == 6

    output = cli("compare", "a", "b", "c").output
    lines = [" ".join(line.split()) for line in output.splitlines()]
    assert {"seeds 1-6 3-8 1-6", "trace.window first first random"} <= set(lines)
    assert "configuration half.reward" in output and "whole.reward" not in output
    assert all(f"{each.mean():.4f}" in output for each in (first, same, other))


@pytest.mark.figures
def test_sweeps_of_one_rho_each_are_set_side_by_side_and_names_stay_text():
    swept("x/<i>", rho=0.5)
    swept("=y/<i>", rho=1, policy=["random", "oracle"])
    status, output = cli("compare", "x/<i>", "=y/<i>", "--out=o")
    assert status == 0 and "Differences are paired" in output
    page = Path("o/comparison.html").read_text()
    assert "<i>" not in page and "x/&lt;i&gt;" in page and page.count("data:image/png") == 3
    assert "\n'=y/<i>," in Path("o/comparison.csv").read_text()


def test_summarise_keeps_sweeps_apart():
    first, other = swept("a"), swept("b", window="shuffled", seeds="7-9")
    assert "sweep" not in spucb.summarise(first).columns
    both = spucb.summarise(pl.concat([first, other]))
    assert both["seeds"].to_list() == [6, 6, 3, 3] and both["sweep"].n_unique() == 2
    assert_frame_equal(both.drop("sweep").head(2), spucb.summarise(first))
    more = pl.concat([first, swept("c", seeds="4-9")])  # the same sweep, and three seeds twice
    assert spucb.summarise(more)["seeds"].to_list() == [9, 9]


def test_an_edited_policy_is_another_sweep():
    file = documented("Policy")
    first = swept("a", policy=f"{file}:Pacer")
    write(file, file.read_text().replace("return 0", "return 1"))
    both = pl.concat([first, swept("b", policy=f"{file}:Pacer")])
    for runs in (both, both.drop("sweep")):
        assert spucb.summarise(runs)["seeds"].to_list() == [6, 6]
    assert f"the code of {file}:Pacer" in cli("compare", "a", "b").output


@pytest.mark.parametrize(
    ("folders", "message"),
    [(["a"], "2 to 10"), (["a", "a/"], "given twice"), (["a", "b"], "b holds no results")],
)
def test_bad_folders(folders, message):
    swept("a", seeds=1)
    status, output = cli("compare", *folders)
    assert status == 2 and message in output and not Path("results").exists()


def test_reward_shows_a_change_of_the_limits_that_cr_hides():
    small, large = (swept(name, rho=rho, policy="oracle") for name, rho in (("a", 0.5), ("b", 1)))
    row = spucb.compare("a", "b").row(1, named=True)
    expected = stats.ttest_rel(large["reward"], small["reward"]).confidence_interval()
    assert (row["reward_difference_low"], row["reward_difference_high"]) == pytest.approx(expected)
    shown = f"+{row['reward_difference']:,.1f}"
    assert shown in cli("compare", "a", "b").output.partition("reward ± 95%")[2]
    assert shown in Path("results/a-vs-b/comparison.html").read_text()


def test_it_says_where_another_policy_leads():
    flags = {"experiment": "example-1", "seeds": "1-20"}
    swept("a", policy=["random", "first-come"], **flags)
    swept("b", policy=["adaptive", "first-come"], **flags)
    assert "adaptive leads in b, and random in a." in cli("compare", "a", "b").output
