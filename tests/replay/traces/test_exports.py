"""What schedulers and gateways really write, through the command line."""

import json
import tomllib
from pathlib import Path

import polars as pl
import pytest

from replay.sweeps.sweep import prepare
from replay.traces.reading import files
from tests.support.readings import JOBS, aligned, clock, estimates, experiment, guessed, iso, table
from tests.support.sweeps import play

pytestmark = pytest.mark.slow


def sacct(jobs=JOBS, **fields):
    usual = {"JobID": lambda j: j.number, "Submit": lambda j: iso(j.submit)}
    usual |= {"Elapsed": lambda j: clock(j.run)}
    return pl.DataFrame(
        {name: [str(cell(j)) for j in jobs] for name, cell in (usual | fields).items()}
    )


def parsable(frame):
    return frame.write_csv(separator="|", quote_style="never")


def draft():
    return tomllib.loads(Path("experiment.toml").read_text())


@pytest.mark.parametrize(("field", "value"), [("Partition", "gpu"), ("Timelimit", "UNLIMITED")])
def test_a_step_whose_name_was_cut_is_known_by_what_it_lacks(field, value):
    cut = lambda j: f"4400112{j.cpus}_{j.number}" if j.number % 2 else "44001129_10+"  # noqa: E731
    jobs = sacct(JobID=cut, NCPUS=lambda j: j.cpus, **{field: lambda j: value})
    steps = jobs.with_columns(pl.lit("44001129_10+").alias("JobID"), pl.lit("").alias(field))
    reading = guessed(aligned(pl.concat([jobs, steps])))
    assert reading.kept == 12 and "cut cells of JobID short. Run it with -P" in reading.output


def test_a_limit_that_was_cut_loses_only_its_seconds():
    limits = {1: "21-06:30:+", 2: "365-00:00+", 4: "02:00:00", 8: "UNLIMITED"}
    guessed(aligned(sacct(NCPUS=lambda j: j.cpus, Timelimit=lambda j: limits[j.cpus])))
    assert estimates()[:3] == pytest.approx([21 * 86400 + 23400, 365 * 86400, 7200])


def test_a_list_that_was_cut_is_named_and_whole_fields_are_preferred():
    reading = guessed(aligned(sacct(AllocTRES=lambda j: "billing=8+")))
    assert (
        reading.trace["format"] == "sacct" and "AllocTRES short. Run it with -P" in reading.output
    )
    partly = lambda j: "cpu=1,mem=+" if j.cpus > 1 else "cpu=1,mem=2G"  # noqa: E731
    reading = guessed(aligned(sacct(AllocTRES=partly, ReqMem=lambda j: "2G")))
    assert (reading.kept, reading.resources["mem"]) == (12, 2)


@pytest.mark.parametrize(
    ("field", "cell", "gpus"),
    [
        (
            "AllocTRES",
            lambda j: f"cpu=1,gres/gpu:l4={j.cpus},gres/gpu:1g.5gb=2,gres/gpumem=9G",
            5.75,
        ),
        ("AllocTRES", lambda j: f"cpu=1,license/my tool=1,gres/gpu:l4=1,gres/gpu={j.cpus}", 3.75),
        (
            "AllocTRES",
            lambda j: "cpu=1" + "".join(f",gres/gpu:t{j.number}x{n}=1" for n in range(3)),
            3,
        ),
        (
            "AllocGRES",
            lambda j: {1: "", 2: "gpu", 4: "gpu:k80:2,gpu:t4:1", 8: "7696487:4"}[j.cpus],
            2,
        ),
        ("ReqGRES", lambda j: f"PER_NODE:gpu:v100:{j.cpus}(IDX:0,1),mps:100", 3.75),
    ],
)
def test_all_of_a_jobs_gpus_count(field, cell, gpus):
    assert guessed(parsable(sacct(NCPUS=lambda j: 1, **{field: cell}))).resources["gpu"] == gpus


@pytest.mark.parametrize(
    ("field", "early", "late"),
    [("AllocGRES", "", "gpu:4"), ("AllocTRES", "cpu=1", "cpu=1,gres/gpu=4")],
)
def test_gpus_that_first_come_late_in_a_long_file(field, early, late, monkeypatch):
    monkeypatch.setattr(files, "_BLOCK", 2000)
    jobs = [JOBS[n % 12]._replace(number=n) for n in range(400)]
    cells = {field: lambda j: late if j.number >= 390 else early}
    assert guessed(parsable(sacct(jobs, NCPUS=lambda j: 1, **cells))).resources["gpu"] == 0.1
    assert "gpu" not in guessed(parsable(sacct(jobs[:390], NCPUS=lambda j: 1, **cells))).resources


def test_no_memory_asked_for_is_none():
    asked = {1: "0?", 2: "0n", 4: "0?", 8: "1Gc"}
    reading = guessed(parsable(sacct(NCPUS=lambda j: j.cpus, ReqMem=lambda j: asked[j.cpus])))
    assert (reading.kept, reading.resources["mem"]) == (12, 2)


def test_a_requeued_job_counts_for_each_run():
    reading = guessed(parsable(sacct(JobID=lambda j: j.number // 2, NCPUS=lambda j: j.cpus)))
    assert reading.kept == 12 and "once for each run" in reading.output


@pytest.mark.parametrize("is_old", [False, True])
def test_sacct_as_json(is_old):
    def job(j, start, end):
        limit = {"set": j.cpus < 8, "infinite": j.cpus == 8, "number": 60 * (j.cpus % 8)}
        times = {"submission": j.submit, "start": start, "end": end, "elapsed": j.run}
        counts = {("cpu", None): j.cpus, ("mem", ""): 512, ("gres", "gpu:l4"): 2}
        allocated = [{"type": t, "name": n, "count": count} for (t, n), count in counts.items()]
        return {
            "job_id": j.number,
            "time": times | {"limit": limit["number"] or None if is_old else limit},
            "tres": {"allocated": allocated},
            "steps": [{"time": times}],
        } | {f"key_{n}": n for n in range(30)}

    jobs = [job(j, j.start, j.end) for j in JOBS] + [job(JOBS[0], 0, 0), job(JOBS[0], 9, 0)]
    reading = guessed(json.dumps({"meta": {"plugin": {"a": 1}, "slurm": {"b": 2}}, "jobs": jobs}))
    assert (reading.kept, reading.duration) == (12, 1800)
    assert reading.resources == {"cpu": 3.75, "mem": 0.5, "gpu": 2}
    assert estimates()[:4] == pytest.approx([3600, 7200, 14400, 14400])


@pytest.mark.parametrize(
    ("header", "time", "limit", "expected"),
    [
        ("job,time_limit", int, lambda j: 1440, [86400] * 4),
        ("job,time_limit", int, lambda j: 2**32 - 2 if j.cpus == 2 else 60, [3600] * 4),
        ("id_job,timelimit", int, lambda j: 2880, [172800] * 4),
        ("job,estimate", int, lambda j: 1440, [1440] * 4),
        ("job,time_limit", lambda s: 1000 * s, lambda j: 60, [3.6e6] * 4),
        ("job,time_limit", lambda s: s / 86400 + 25569, lambda j: 7200, [1 / 12] * 4),
    ],
)
def test_a_limit_that_many_jobs_outlast_is_in_other_units(header, time, limit, expected):
    line = lambda j: f"{j.number},{limit(j)},{time(j.submit)},{time(j.end - 7)},{j.cpus}"  # noqa: E731
    reading = guessed(table(f"{header},submit_time,end_time,cpus", line))
    assert estimates()[:4] == pytest.approx(expected)
    assert ("67% of the requests outlast" in reading.output) == ("estimate" in header)


def test_no_limit_may_first_come_late(monkeypatch):
    monkeypatch.setattr(files, "_BLOCK", 200)
    line = lambda j: f"{j.submit},{j.run},{2**32 - 1 if j == JOBS[-1] else 3600},1"  # noqa: E731
    guessed(table("submit,runtime,time_limit,cpus", line))
    assert set(estimates()) == {3600}


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("created,began,ended", lambda j: f"{iso(j.end + 9)},{iso(j.start)},{iso(j.end)}"),
        ("created,began,duration", lambda j: f"{j.end + 9},{j.start},{j.run}"),
        ("began,duration", lambda j: f"{iso(j.start)},{j.run // 60} minute(s)"),
        ("began,ended", lambda j: f'"""{iso(j.start)}""","""{iso(j.end)}"""'),
    ],
)
def test_the_time_and_the_duration_of_a_call(header, line):
    reading = guessed(table(header, line))
    assert (reading.trace["time"], reading.duration) == ("began", 1800)


def test_a_doubt_is_written_in_the_file():
    line = lambda j: f'{iso(j.start)},{j.run},"{j.cpus}:00",1'  # noqa: E731
    guessed(table('began,duration,"time\n[x]",cpus', line))
    assert "# CHECK: time [x] is no resource or time" in Path("experiment.toml").read_text()
    assert "x" not in draft()


@pytest.mark.parametrize(("other", "held"), [("slots", "slots"), ("key", "requests")])
def test_money_is_a_budget(other, held):
    guessed(table(f"began,duration,costUsd,{other}", lambda j: f"{iso(j.start)},{j.run},0.5,2"))
    assert (list(draft()["capacity"]), draft()["budget"]) == (
        [held],
        {"per_period": {"costusd": 0.25}},
    )
    assert play("experiment.toml", seeds=1, rho=1, policies="first-come")["accepted"][0] <= 6


def test_an_id_is_no_amount():
    columns = {
        "tenant": lambda j: 90210455120301 + 1234567 * j.number,
        "owner": lambda j: 30417 + j.cpus,
        "killer": lambda j: 2**32 - 1,
        "exit_value": lambda j: j.cpus - 1,
        "id_assoc": lambda j: j.cpus,
        "scratch": lambda j: 2**33 + 2**30 * j.cpus,
        "written": lambda j: 10_007 + 733 * (j.number * 5 % 12),
    }
    line = lambda j: ",".join(str(cell(j)) for cell in columns.values())  # noqa: E731
    reading = guessed(table(",".join(columns), line))
    assert list(reading.resources) == ["scratch", "written"] and "Taken for ids" in reading.output


@pytest.mark.parametrize("saved", ["write_csv", "write_ndjson", "write_parquet"])
def test_true_is_1(saved):
    getattr(pl.DataFrame({"ok": [True, False, True, True], "n": 2}), saved)(path := Path("t.dat"))
    for reward, where, total in (("ok", "", 3), ("n * ok + 1", "", 10), ("n", "ok", 6)):
        trace = f'where = "{where}"\nresources.n = "n"\n[budget]\ntotal.n = 99'
        file = experiment(path, trace, f'name = "a"\nreward = "{reward}"')
        assert play(file, seeds=1, policies="first-come")["reward"][0] == total
    assert list(guessed(path).resources) == ["n"]


def test_true_is_still_a_word_where_it_is_used_as_one():
    trace = "group = 'ok'\nwhere = \"other = 'TRUE'\"\nresources.n = 1"
    sweep = prepare(experiment("ok,other\nTrue,TRUE\nFalse,TRUE\nTrue,FALSE\n", trace))
    assert sweep.scenario.tags.groups == ("True", "False") and sweep.trace.kept == 2


def pbs_facts(j):
    asked = {"Resource_List.walltime": "01:00:00", "Resource_List.ncpus": j.cpus}
    return {"ctime": j.submit, "start": j.start, **asked, "resources_used.walltime": clock(j.run)}


def pbs_events(j):
    facts = " ".join(f"{key}={value}" for key, value in pbs_facts(j).items())
    return "\n".join(f"01/02/2024 09:{j.number - 70:02}:00;{e};{j.number}.a;{facts}" for e in "QSE")


@pytest.mark.parametrize(
    "content",
    [
        json.dumps({"version": "1.2.3", "Jobs": {f"{j.number}.a": pbs_facts(j) for j in JOBS}}),
        json.dumps({f"{j.number}.a": pbs_facts(j) for j in JOBS}, indent=1),
        table(None, pbs_events),
    ],
    ids=["qstat", "by id", "events"],
)
def test_pbs(content):
    reading = guessed(content)
    assert (reading.kept, reading.trace["time"], reading.duration) == (12, "ctime", 1800)
    assert list(reading.resources.values()) == [3.75] and set(estimates()) == {3600}


def test_a_logs_size_is_taken_from_its_header():
    line = lambda j: f"{j.number} {j.submit} 1 {j.run} {j.cpus}" + " -1" * 13  # noqa: E731
    guessed(table("; MaxNodes: 3\n; MaxProcs: 12\n;", line))
    assert draft()["capacity"] == {"processors": 12}
    assert "invented" not in draft()
