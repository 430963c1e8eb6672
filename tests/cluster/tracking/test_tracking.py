import re
import shutil
import signal
import sqlite3
from contextlib import closing
from pathlib import Path

import polars as pl
import pytest
from mlflow import MlflowClient

import spucb
from benchmarks.servers import MlflowServer
from cluster.tracking.entries import safe_keys
from cluster.tracking.tracker import Tracker
from cluster.tracking.uri import Destination
from replay.common.redact import redact
from replay.results.folder import ResultsFolder
from replay.results.regret import CAUSES
from replay.sweeps.experiment import BUILT_IN
from spucb.viewing import link_to
from tests.support.mlflow_store import logged
from tests.support.prompts import routing
from tests.support.shared import ROOT
from tests.support.sweeps import cli, ended, start, stored, wait_for, write


def query(sql, database="mlflow.db"):
    with closing(sqlite3.connect(database, timeout=30)) as connection, connection:
        return connection.execute(sql).fetchall()


def sync(folder, store):
    book = Tracker(ResultsFolder(folder), Destination(store))
    book.summarise(lambda: None)
    book.catch_up(lambda: True)
    book.conclude()


def assert_each_run_once(store, *folders):
    ids = pl.concat(map(spucb.load_results, folders))["run_id"]
    assert sorted(run.data.tags["spucb.run_id"] for run in logged(store, "run")) == sorted(ids)
    assert not query("SELECT 1 FROM runs WHERE status = 'RUNNING'")
    assert not query("SELECT 1 FROM metrics GROUP BY run_uuid, key, step HAVING count(*) > 1")


def test_what_a_sweep_logs(store):
    text = BUILT_IN["demo"].read_text().replace('"balanced"', '"=é [<b>]"')
    runs = spucb.run(
        write("e.toml", text),
        policy="sp-ucb-olp:alpha=0.01",
        seeds="1-3",
        horizon=600,
        out="o",
        local=True,
        tracking_uri=store,
    )
    client, (sweep,), (summary,) = (
        MlflowClient(store),
        logged(store, "sweep"),
        logged(store, "summary"),
    )
    assert sweep.info.status == "FINISHED" and "synthetic" in sweep.info.run_name
    assert {"report.html", "summary.csv"} <= {
        each.path for each in client.list_artifacts(sweep.info.run_id)
    }
    (run,) = [each for each in logged(store, "run") if each.data.params["seed"] == "2"]
    assert run.data.tags["mlflow.parentRunId"] == sweep.info.run_id
    assert run.info.run_name == "sp-ucb-olp:alpha=0.01 | seed 2 | rho 0.7, T 600"
    assert {
        "policy": "sp-ucb-olp",
        "rho": "0.7",
        "horizon": "600",
        "alpha": "0.01",
    }.items() <= run.data.params.items()
    assert "synthetic" in run.inputs.dataset_inputs[0].dataset.name
    series = ResultsFolder("o").series().filter(seed=2).collect()
    for key, column in (
        ("regret", "regret"),
        ("cr", "cr"),
        ("price/mem", "price/mem"),
        ("mixture/_é __b__", "mixture/=é [<b>]"),
    ):
        history = sorted(
            (each.step, each.value) for each in client.get_metric_history(run.info.run_id, key)
        )
        assert (
            history == series.select("step", column).rows()
            and run.data.metrics[key] == history[-1][1]
        )
    finals = summary.data.metrics
    assert finals["cr_percent"] == pytest.approx(100 * finals["cr"])
    assert sum(finals[cause] for cause in CAUSES) == pytest.approx(finals["regret"])
    assert (
        finals["cr_low"] < finals["cr"] == pytest.approx(runs["cr"].mean())
        and finals["cr"] < finals["cr_high"]
    )


def test_the_direct_writer_writes_what_the_client_does(store, empty_database, monkeypatch):
    folder = shutil.copytree(ROOT / "tests/fixtures/results-1", "o")
    other = f"sqlite:///{Path(shutil.copy(empty_database, 'other.db')).absolute()}"
    assert Tracker(ResultsFolder(folder), Destination(store))._direct
    sync(folder, store)
    monkeypatch.setattr("cluster.tracking.direct._TESTED_ON", ("another revision",))
    assert not Tracker(ResultsFolder(folder), Destination(other))._direct
    sync(folder, other)

    def everything(uri):
        client, found = MlflowClient(uri), {}
        for run in logged(uri):
            facts, id_ = run.to_dictionary(), run.info.run_id
            facts["info"] |= {
                "run_id": 0,
                "start_time": 0,
                "end_time": 0,
                "artifact_uri": run.info.artifact_uri.replace(id_, ""),
            }
            for link in {"mlflow.parentRunId", "spucb.sweep"} & set(tags := facts["data"]["tags"]):
                tags[link] = client.get_run(tags[link]).info.run_name
            points = {
                (m.key, m.step, m.value)
                for key in run.data.metrics
                for m in client.get_metric_history(id_, key)
            }
            found[run.info.run_name] = facts, points
        return found

    assert everything(store) == everything(other) and len(logged(store)) == 7


def test_more_seeds_a_cut_off_run_a_twin_and_a_deleted_experiment(store):
    def sweep(seeds):
        """With more runs than a page of the store's search has."""
        spucb.run(
            "example-1",
            policy="random",
            seeds=seeds,
            horizon=4,
            out="o",
            local=True,
            no_mlflow=True,
        )
        sync("o", store)

    sweep("1-300")
    client, cut = MlflowClient(store), logged(store, "run")[0].info.run_id
    query(f"UPDATE runs SET status = 'RUNNING' WHERE run_uuid = '{cut}'")
    query(f"DELETE FROM metrics WHERE run_uuid = '{cut}' AND step > 2")
    twin = logged(store, "run")[1]
    client.create_run(twin.info.experiment_id, tags=twin.data.tags)
    sweep("1-310")
    assert_each_run_once(store, "o")
    assert len(client.get_metric_history(cut, "cr")) == 4
    assert [run.data.params["seeds"] for run in logged(store, "summary")] == ["310"]

    client.delete_experiment(twin.info.experiment_id)
    sync("o", store)
    assert_each_run_once(store, "o")
    assert client.get_experiment_by_name("example-1 (2)")


def test_two_sweeps_start_on_a_new_file_together():
    both = [start("run", "example-1", "--local", f"--seeds={n}", f"--out=o{n}") for n in (1, 2)]
    assert all(status == 0 and "incomplete" not in output for status, output in map(ended, both))
    assert_each_run_once(f"sqlite:///{Path('mlflow.db').absolute()}", "o1", "o2")


HELD = """
import os, time, spucb
class Held(spucb.Planner):
    def plan(self, run):
        while run.seed > 30 and not os.path.exists("go"):
            time.sleep(0.05)
        return spucb.Plan([1, 0])
"""


def test_a_server_that_restarts_hangs_and_is_down(store, monkeypatch):
    write("mine.py", HELD)
    server = MlflowServer(store).start()
    uri = server.url.replace("//", "//alice:s3cret@")
    sweep = [
        "run",
        "example-1",
        "--policy=mine.py:Held",
        "--horizon=30",
        "--local",
        "--out=o",
        "--tracking-uri",
        uri,
    ]
    driver = start(*sweep, "--seeds=1-60")
    try:
        wait_for(lambda: query("SELECT count(*) FROM runs")[0][0] > 3)
        server.kill()
        assert stored("o") < 60
        server.start()
        write("go", "")
        outputs = [ended(driver)]
        wait_for(lambda: cli("sync", "o", "--tracking-uri", uri).status == 0)
        assert_each_run_once(store, "o")

        server.send(signal.SIGSTOP)
        monkeypatch.setattr("cluster.tracking.process_handle._WINDOW", 2.0)
        outputs.append(cli(*sweep, "--seeds=1-62"))
    finally:
        driver.kill()
        server.kill()
    outputs.append(cli(*sweep, "--seeds=1-64"))
    assert [status for status, _ in outputs] == [0, 0, 0] and stored("o") == 64
    assert all("Unlogged" in output and "spucb sync o" in output for _, output in outputs[1:])
    assert cli("sync", "o", "--tracking-uri", store).status == 0
    assert_each_run_once(store, "o")
    written = [path.read_bytes() for path in Path().rglob("*") if path.is_file()]
    assert not any(
        b"s3cret" in each for each in [*written, *(output.encode() for _, output in outputs)]
    )


def test_credentials_are_removed_from_messages():
    for uri in (
        "postgresql://bob:p%40ss@db/x",
        "https://bob:p@ss@db/x",
        "mysql://db/x?user=a&password=p%40ss",
    ):
        told = redact(f"can't reach {uri} with p@ss", uri)
        assert "ss" not in told.replace("password", "") and "db/x" in told


def test_names_that_differ_get_keys_that_differ():
    assert len(set(safe_keys(["a[1]", "a(1)", "a_1_", "..", "a/b"]).values())) == 5


@pytest.mark.parametrize("revision", ["bd07f7e963c5", "of a later one"])
def test_a_store_of_another_revision_is_left_untouched(store, revision, monkeypatch):
    query(f"UPDATE alembic_version SET version_num = '{revision}'")
    query("DROP TABLE webhooks")
    before = Path("mlflow.db").read_bytes()
    commands = [("run", "example-1", "--local", "--seeds=1", "--out=o"), ("sync", "o"), ("ui",)]
    for command, expected in zip(commands, (0, 1, 2), strict=True):
        status, output = cli(*command)
        assert status == expected and "left untouched" in output and "--tracking-uri" in output
        assert ("mlflow db upgrade sqlite:///mlflow.db" in output) == (revision[0] == "b")
    assert Path("mlflow.db").read_bytes() == before and stored("o") == 5


def test_the_experiment_is_chosen_and_a_report_that_cannot_be_attached_stops_nothing(
    store, monkeypatch
):
    client = MlflowClient(store)
    theirs = client.create_experiment("/Users/me/tests", "mlflow-artifacts:/7")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "/Users/me/tests")
    status, output = cli("run", "example-1", "--local", "--seeds=1", "--out=o")
    assert status == 0 and "has the runs, but not the report" in output
    assert_each_run_once(store, "o")
    assert {run.info.experiment_id for run in logged(store)} == {theirs}
    assert cli("sync", "o", "--mlflow-experiment=other").status == 0
    assert len(client.search_runs([client.get_experiment_by_name("other").experiment_id])) == 11


def test_names_lead_with_what_differs_and_sweeps_go_by_their_folders(store):
    for out in ("first", "second"):
        flags = {"policy": "sp-ucb-olp:alpha=[0.01,1],resolve=10", "rho": [0.5, 1], "seeds": 1}
        spucb.run("example-1", **flags, out=out, local=True, no_mlflow=True)
        sync(out, store)
    names = sorted(run.info.run_name for run in logged(store, "summary"))
    assert len({name[: 24 + name.find(": ")] for name in names}) == 8
    assert names[4] == "second: alpha=0.01 | rho 0.5 | sp-ucb-olp | mean | T 100"
    assert [run.info.run_name[:9] for run in logged(store, "sweep")] == ["second: e", "first | e"]


def test_the_view_says_that_a_gain_is_in_an_invented_reward(store):
    write("jobs.csv", "submit,duration,gpus\n" + "".join(f"{t},9,2\n" for t in range(60)))
    cli("init", "jobs.csv")
    spucb.run("experiment.toml", seeds=1, rho=1, out="o", local=True, no_report=True)
    client = MlflowClient(store)
    tags = client.get_experiment(logged(store)[0].info.experiment_id).tags
    assert any("The gain is in an invented reward" in each for each in tags.values())


def test_what_the_class_is_worth_and_what_was_overspent_are_logged(store):
    with pytest.warns(UserWarning, match="overspent"):
        runs = spucb.run(routing(quotes=(0.01, 0.1)), policy="random", seeds=1, rho=0.3, local=True)
    for run in logged(store, "run") + logged(store, "summary"):
        for key in ("v_no_context", "overspent/dollars"):
            assert run.data.metrics[key] == runs[key].item() > 0


def test_each_summary_has_its_own_colour_and_keeps_it(store):
    def colours():
        return {
            run.info.run_name: run.data.tags["mlflow.runColor"] for run in logged(store, "summary")
        }

    flags = {"horizon": 20, "local": True}
    spucb.run("example-1", policy="adaptive", rho=[0.5, 1], seeds=1, out="a", **flags)
    first = colours()
    spucb.run("a", policy=["random", "adaptive"], seeds="1-2", local=True)
    spucb.run("example-1", policy="greedy", seeds=1, out="b", **flags)
    assert first.items() < colours().items() and len(set(colours().values())) == 5

    spucb.run("a", out="unlogged", local=True, no_mlflow=True)
    with pytest.raises(spucb.InputError, match="spucb sync unlogged"):
        spucb.ui("a", "unlogged")
    link, prefixes = link_to(["b", "a"], store, 5000)
    view = f"spucb.view.{re.search('viewStateShareKey=([^&]+)', link)[1]}"
    shown = [run.data.tags["spucb.kind"] for run in logged(store) if view in run.data.tags]
    assert shown == ["summary"] * 5 and prefixes == ["b: ", "a: "]


def seeds_of_the_summaries(store):
    return sorted(run.data.params["seeds"] for run in logged(store, "summary"))


def test_a_copy_of_a_folder_leaves_the_originals_summaries_and_a_moved_one_keeps_them(store):
    spucb.run("example-1", policy="random", seeds="1-2", out="a", local=True)
    shutil.copytree("a", "copy")
    spucb.run("copy", seeds="1-3", local=True)
    assert seeds_of_the_summaries(store) == ["2", "3"]
    Path("a").rename("moved")
    spucb.run("moved", seeds="1-4", local=True)
    assert seeds_of_the_summaries(store) == ["3", "4"]


def test_the_link_to_a_folder_shows_its_means_of_now(store):
    spucb.run("example-1", policy="random", seeds="1-2", out="a", local=True)
    runs = spucb.run("a", seeds="1-5", local=True, no_mlflow=True)
    link_to(["a"], store, 5000)
    (summary,) = logged(store, "summary")
    assert summary.data.metrics["cr"] == pytest.approx(runs["cr"].mean())
    assert any(tag.startswith("spucb.view.") for tag in summary.data.tags)


def test_curves_of_an_earlier_release_are_marked_beside_todays(store):
    sync(shutil.copytree(ROOT / "tests/fixtures/results-1", "old"), store)
    spucb.run("demo", policy="random", seeds=1, horizon=20, out="new", local=True)
    link_to(["old", "new"], store, 5000)
    marks = {
        (run.info.run_name.partition(":")[0], run.data.tags["spucb.curves"])
        for run in logged(store, "summary")
    }
    assert marks == {("old (charged evenly)", "charged evenly"), ("new", "so far")}
