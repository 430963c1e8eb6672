import re
from pathlib import Path

import polars as pl
import pytest

import spucb
from replay.report.page import view_of
from replay.report.verdict import verdict
from replay.results import presentation
from replay.results.caveats import caveats
from replay.results.folder import ResultsFolder
from tests.support.jobs import experiment, jobs
from tests.support.numbered import numbered
from tests.support.sweeps import cli, play, write

HERE = {"local": True, "no_mlflow": True, "out": "o"}


def said():
    return " ".join(verdict(view_of(ResultsFolder("o"))))


def test_it_is_about_the_cluster_that_one_owns_and_what_first_come_would_need():
    file, frame = experiment("[capacity]\ngpu = 20\ncpu = 1000"), jobs(0, 3000).frame()
    flags = {"policy": ["adaptive", "first-come"], "seeds": 1}
    runs = spucb.run(file, trace=frame, rho=[0.75, 1, 1.25, 1.5, 2], **flags, **HERE)
    assert "With 20 gpu, 1,000 cpu (rho 1," in said() and "noise" not in said()
    needed = float(re.search(r"first-come would need about ([\d.]+) gpu", said())[1])
    level = play(file, frame, policies="first-come", seeds=1, rho=needed / 20)["reward"][0]
    assert level == pytest.approx(runs.filter(label="adaptive", rho=1)["reward"][0], rel=0.02)
    assert "doesn&#39;t fit is lost" in Path("o/report.html").read_text()

    spucb.run(file, trace=frame, rho=[1, 1.01], **flags, **HERE)
    assert "Even with 20.2 gpu, 1,010 cpu, first-come earns less" in said()
    spucb.run(file, trace=frame, rho=[1, 10], **flags, **HERE)
    assert "more than 20 gpu, 1,000 cpu, and at most 200 gpu" in said()


def test_one_seed_of_noisy_rewards_is_warned_of_and_a_group_is_counted_for_one_run():
    file, flags = numbered('group = "tier"'), {"policy": ["greedy", "random"]}
    spucb.run(file, seeds=1, **flags, **HERE)
    size = re.search(r"of (\d+) requests admitted", said())[1]
    assert "whether that is noise" in said()
    spucb.run(file, seeds="1-5", **flags, **HERE)
    assert f"of {size} requests admitted" in said()


def test_a_request_that_earns_nothing_is_not_priced_out():
    frame = jobs(0, 600).frame().with_columns(pay=pl.col("pay").abs() * (pl.int_range(600) % 3 > 0))
    frame.write_csv("jobs.csv")
    file = experiment("[capacity]\ngpu = 1000\ncpu = 1000")
    flags = "--policy=exponential", "--seeds=1", "--decisions", "--local", "--no-mlflow", "--out=o"
    assert "no reward" in cli("run", file, "--trace=jobs.csv", *flags).output
    outcomes = pl.read_parquet("o/decisions/*.parquet")["outcome"]
    summary = spucb.summarise(spucb.load_results("o")).row(0, named=True)
    assert (outcomes == "no reward").sum() == 200 and summary["no_reward"] == 1 / 3
    assert summary["priced_out"] == (outcomes == "priced out").mean()


@pytest.mark.parametrize("timed", [True, False])
def test_what_init_invented_is_called_so_until_it_is_changed(timed):
    frame = jobs(0, 200).frame().select("time", "gpu", duration="stay")
    (frame if timed else frame.drop("duration")).write_csv("jobs.csv")
    assert cli("init", "jobs.csv").status == 0
    limit = (r"\ngpu = [\d.]+", "\ngpu = 7.5")
    edits = {
        "rewards, limits and configurations": ("^$", ""),
        "limits and configurations": (r"\nreward = .*", '\nreward = "2 * gpu"'),
        "configurations": limit if timed else (r"# \[budget\].*\n# ", "[budget]\n"),
        None: (r'(?s)\[\[configuration\]\]\nname = "lean".*?\n\n', ""),
    }
    file, flags = Path("experiment.toml"), ("--policy=random", "--seeds=1", "--rho=1", "--out=o")
    for parts, edit in edits.items():
        write(file, re.sub(*edit, file.read_text()))
        output = cli("run", file, *flags, "--local", "--no-mlflow").output
        if parts:
            assert f"The {parts} still hold" in output and f"invented {parts}." in said()
        else:
            assert "invented" not in output + Path("o/report.html").read_text()


def test_a_policy_that_is_level_with_another_is_not_said_to_lead():
    file, frame = experiment("[capacity]\ngpu = 20\ncpu = 1000"), jobs(0, 3000).frame()
    frame = frame.with_columns(pay=frame["pay"].abs() + 1)  # so with room, both admit all
    flags = {"trace": frame, "policy": ["exponential:gamma=40", "first-come"], "seeds": 1}
    spucb.run(file, rho=[1, 1000], **flags, **HERE)
    assert "leads in 1 of the 2 settings, and in 1 none is clearly ahead" in said()
    spucb.run(file, rho=[1000, 2000], **flags, **HERE)
    assert "No policy is clearly ahead in any" in said() and "leads:" not in said()


def test_no_leader_is_named_where_the_intervals_overlap():
    policies = ["dual-descent:step=1", "dual-descent:step=1.05"]
    flags = {"policy": policies, "seeds": "1-4", "horizon": 100, "window": "random"}
    summary = spucb.summarise(spucb.run(numbered(), rho=[0.5, 1], **flags, **HERE))
    assert summary["cr"].n_unique() == 4
    assert "leads" not in said() and "no policy is clearly ahead: dual-descent:step=1" in said()
    spucb.run(numbered(), **flags | HERE | {"policy": [policies[0], "dual-descent"], "out": "b"})
    spucb.run(numbered(), **flags | HERE | {"policy": [policies[1], "greedy"], "out": "c"})
    assert "leads" not in cli("compare", "b", "c").output

    spucb.run("demo", policy=["adaptive", "first-come"], seeds="1-3", **HERE)
    assert "adaptive leads: it earns" in said() and "regret from admission" in said()
    spucb.run("demo", policy=["adaptive", "first-come"], seeds=1, **HERE)
    assert "leads" not in said()


def test_a_small_group_that_is_shut_out_fares_worst():
    frame = jobs(0, 900).frame().with_row_index("row")
    shut_out = pl.col("row") < 3
    frame = frame.with_columns(
        team=pl.when(shut_out).then(pl.lit("tiny")).otherwise(pl.col("row").mod(30).cast(str)),
        gpu=pl.when(shut_out).then(99).otherwise("gpu"),
    )
    spucb.run(experiment(trace='group = "team"'), trace=frame, policy="first-come", **HERE)
    assert "Of the 31 groups, tiny fares worst, with 0 of 3" in said()


@pytest.mark.parametrize(
    ("labels", "short"),
    [
        (["sp-ucb-olp:alpha=0.01"], None),
        (["greedy:resolve=10", "sp-ucb-olp:alpha=0,resolve=1000"], None),
        (["a:n=1,x=1", "a:n=1,x=2", "b"], ["a:x=1,n=1", "a:x=2,n=1", "b"]),
        (["a:n=1,x=1", "a:n=1,x=2", "b:n=1"], ["a:x=1", "a:x=2", "b"]),
    ],
)
def test_a_label_keeps_every_parameter_that_not_all_share(labels, short):
    assert list(presentation.short_labels(labels).values()) == (short or labels)


def test_a_gain_in_an_invented_reward_says_so_beside_the_figure():
    jobs(0, 2000).frame().select("time", "gpu", duration="stay").write_csv("jobs.csv")
    cli("init", "jobs.csv")
    flags = "--policy=adaptive", "--policy=first-come", "--rho=0.5", "--out=o"
    output = cli("run", "experiment.toml", *flags, "--local", "--no-mlflow").output
    assert "gain (invented reward)" in output
    assert re.search(
        r"than first-come, in a reward that .* invented; in the time .* [+-]\d", said()
    )
    for file in ("report.html", "summary.tex"):
        assert "Gain (invented reward)" in Path("o", file).read_text()
    assert "rewards" in pl.read_csv("o/summary.csv")["invented"][0]


def test_only_a_long_trace_is_called_long():
    runs = spucb.run(experiment(), trace=jobs(0, 700).frame(), policy="first-come", **HERE)
    folder, loose = ResultsFolder("o"), runs.with_columns(bound_gap=0.006)
    for horizon, reason in ((700, "ran out of passes"), (10**6, "on a long trace")):
        notes = caveats(folder.manifest(), loose.with_columns(horizon=horizon), folder.series())
        assert [reason in note for note in notes if "0.60%" in note] == [True]
