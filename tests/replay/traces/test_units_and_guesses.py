"""Tables that once gave a wrong number without a word, through the command line."""

import json
from datetime import datetime
from pathlib import Path

import polars as pl
import pytest

from replay.sweeps.sweep import prepare
from tests.support.readings import JOBS, estimates, experiment, guessed, iso, table, written
from tests.support.sweeps import cli, write

pytestmark = pytest.mark.slow


def read(cells, x="x", name="x"):
    content = pl.DataFrame({"n": range(len(cells)), name: cells}).write_csv()
    sweep = prepare(experiment(content, f"resources.u = {json.dumps(x)}"))
    return sweep.rows.read(0, sweep.rows.rows)[:, 0].tolist()


@pytest.mark.parametrize(
    "expected",
    [
        {"0 days 00:10:00": 600, "2 days 00:00:01.5": 172_801.5, "1 days": 86_400},
        {"0:10:00": 600, "1 day, 6:00:00": 108_000, "1+02:00:00": 93_600},
        {"48.8s": 48.8, "1h 5m": 3900, "5m": 300, "2m30s": 150, "250ms": 0.25, "3d4h": 273_600},
        {"PT1H5M": 3900, "P1DT2S": 86_402, "2 Hours": 7200, "1,5 min": 90, "90": 90},
        {"512M": 2**29, "2G": 2**31, "1.5 GB": 1.5 * 2**30, "4mb": 2**22, "100 B": 100, "0": 0},
        {"4Gi": 2**32, "512Mi": 2**29, "1G": 10**9, "2KiB": 2048},
        {"4g": 2**32, "512m": 2**29},
        {"500m": 0.5, "2": 2, "1500m": 1.5},
        {"1.5k": 1500, "20": 20},
    ],
)
def test_units(expected):
    assert read(list(expected)) == pytest.approx(list(expected.values()))


def test_a_bare_m_follows_the_name_and_gets_a_note():
    assert read(["5m", "10m"], "run_time", "run_time") == [300, 600]
    assert read(["512m"], "memory", "memory") == [2**29]
    assert "read as thousandths" in written("cpu\n500m\n", 'resources.u = "cpu"').output


def test_an_expression_may_still_take_such_cells_apart():
    cells = ["4G", "16G"]
    assert read(cells, "CAST(REPLACE(x, 'G', '') AS DOUBLE)") == [4, 16]
    assert read(cells, "IF(x LIKE '4%', 1, x / POWER(2, 30)) + LEAST(x, 5)") == [6, 21]
    assert read(["7B", "13B"], "CASE x WHEN '7B' THEN 1 ELSE 2 END") == [1, 2]


def test_whole_numbers_do_not_wrap():
    trace = 'where = "bytes > 8*1024*1024*1024"\nresources.a = "bytes / POWER(10, 10)"'
    reading = written("bytes\n3e9\n1e10\n3e10\n", trace)
    assert (reading.kept, reading.resources) == (2, {"a": 2})


GUESSES = {  # the header and a line; the time, the mean duration and the resources
    "seconds beside milliseconds": (
        "submitted,began,finished,runtime,nodes",
        lambda j: f"{j.submit}000,{j.start}000,{j.end}000,{j.run},{j.cpus}",
        ("submitted", 1_800_000, ["nodes"]),
    ),
    "the same without an end": (
        "ts,duration_sec,nodes",
        lambda j: f"{j.submit}000000,{j.run},{j.cpus}",
        ("ts", 1.8e9, ["nodes"]),
    ),
    "milliseconds beside seconds": (
        "timestamp,elapsed_ms,tokens",
        lambda j: f"{j.submit},{j.run}000,{j.cpus}",
        ("timestamp", 1800, ["tokens"]),
    ),
    "minutes that no name gives away": (
        "start,end,duration,cpu",
        lambda j: f"{iso(j.start)},{iso(j.end)},{j.run // 60},{j.cpus}",
        ("start", 1800, ["cpu"]),
    ),
    "a time varies": (
        "submit_host,arrival_site,when_submitted,runtime,cores",
        lambda j: f"0,{j.number % 3},{j.number * 7 % 12 * 500},{j.run},{j.cpus}",
        ("when_submitted", 1800, ["cores"]),
    ),
    "a completion is no end": (
        "created,prompt_tokens,completion_size",
        lambda j: f"{iso(j.submit)},{j.run},{j.cpus}",
        ("created", None, ["prompt_tokens", "completion_size"]),
    ),
    "two dates": (
        "checkOut,pluggedIn,kwh",
        lambda j: f"{iso(j.end)},{iso(j.start)},{j.cpus}",
        ("pluggedIn", 1800, ["kwh"]),
    ),
    "two numbers on the trace's own clock": (
        "arrival,leaves,size",
        lambda j: f"{10 * j.number**2},{10 * j.number**2 + j.run},{j.cpus}",
        ("arrival", 1800, ["size"]),
    ),
    "a start is no end": (
        "submit,start,cpu",
        lambda j: f"{j.submit},{j.start},{j.cpus}",
        ("submit", None, ["cpu"]),
    ),
    "an end of 0 beside a duration of any name": (
        "QDate,JobStartDate,CompletionDate,BusyTime,RequestCpus",
        lambda j: f"{j.submit},{j.start},{j.end * (j.number != 73)},{j.run},{j.cpus}",
        ("QDate", 1800, ["requestcpus"]),
    ),
    "colons": (
        None,
        lambda j: f"all.q:host{j.cpus}:job:{j.start}:{j.end}:{j.cpus}",
        ("column_4", 1800, ["column_6"]),
    ),
}


@pytest.mark.parametrize("case", GUESSES)
def test_a_guess_agrees_with_the_values(case):
    header, line, expected = GUESSES[case]
    reading = guessed(table(header, line))
    found = reading.trace.get("time"), reading.duration, list(reading.resources)
    assert reading.kept == 12 and found == expected


@pytest.mark.parametrize(
    ("name", "limit", "expected", "said"),
    [
        ("wallclock_req", lambda j: 3600 * j.cpus, [3600, 7200], "its estimate: wallclock_req"),
        ("time_limit", lambda j: 60 * j.cpus, [3600, 7200], "only times 60"),
        ("req_time_h", lambda j: j.cpus, [3600, 7200], "* 3600"),
        ("time_limit", lambda j: "none" if j.cpus == 1 else 900 * j.cpus, [7200, 1800], "3 kept"),
        ("time_limit", lambda j: -1 if j.cpus == 1 else 900 * j.cpus, [7200, 1800], "IF("),
        ("time_limit", lambda j: 3600 if j.cpus == 8 else "", [900, 1800], "is mostly empty"),
    ],
)
def test_a_limit_is_the_estimate_in_the_times_units(name, limit, expected, said):
    line = lambda j: f"{iso(j.submit)},{limit(j)},{j.cpus},{j.run}"  # noqa: E731
    reading = guessed(table(f"submit_time,{name},nodes,run_time", line))
    assert (reading.kept, list(reading.resources)) == (12, ["nodes"])
    assert estimates()[:2] == expected and said in reading.output


@pytest.mark.parametrize(
    ("spelled", "placeholder"),
    [
        (str, "0"),
        (lambda seconds: f"{seconds}000", "-1"),
        (iso, "0001-01-01T00:00:00Z"),
        (iso, "1970-01-01T01:00:00"),
        (iso, "1900-01-01T00:00:00"),
    ],
)
def test_a_placeholder_is_no_time(spelled, placeholder):
    def line(j):
        start = placeholder if j.number == 71 else spelled(j.start)
        return f"{spelled(j.submit)},{start},{spelled(j.end)},{j.cpus}"

    content = table("created,started,finished,cpu", line)
    own = 'time = "started"\nduration = "finished - created"\nresources.u = "cpu"'
    for reading in (guessed(content), written(content, own)):
        assert reading.kept == 11 and "Note" in reading.output
        assert reading.duration / (1000 if placeholder == "-1" else 1) == pytest.approx(1800, abs=7)


def test_nor_is_year_1_in_a_typed_file():
    starts = [datetime.fromisoformat(iso(j.start)) for j in JOBS]
    pl.DataFrame({"t": [datetime(1, 1, 1), *starts], "x": 1}).write_parquet("t.parquet")
    assert written(Path("t.parquet"), 'time = "t"\nresources.x = "x"').kept == 12


def test_a_clock_that_starts_at_0_has_no_placeholders():
    content = table("t,x", lambda n: f"{n * 10**9},1", range(3000))
    assert written(content, 'time = "t"\nresources.x = "x"').kept == 3000


@pytest.mark.parametrize(
    ("duration", "said"),
    [
        ("run * 1000", "look too long"),
        ("run / 1000", "look too short"),
        ("IF(cpu = 8, 1.7e9, run)", "longest duration is 1.7e+09"),
        ("IF(cpu = 8, 1e12, run)", None),
        ("run", None),
    ],
)
def test_absurd_durations_get_a_note(duration, said):
    content = table("t,run,cpu", lambda j: f"{j.submit},{j.run},{j.cpus}")
    output = written(content, f'time = "t"\nduration = "{duration}"\nresources.u = "cpu"').output
    assert said in output if said else "Note" not in output


def test_init_says_what_it_left_out():
    line = lambda j: f"{j.cpus},{j.cpus} kWh,{j.cpus}G,{j.number % 2 or ''},{j.run}"  # noqa: E731
    reading = guessed(table("cpu,energy,mem,gappy,wait_time", line))
    assert list(reading.resources) == ["cpu", "mem"]
    assert all(f"{each}" in reading.output for each in ("energy is no", ": gappy", ": wait_time"))


def swf(status, run, extra=""):
    return lambda j: (
        f"{j.number} {j.submit} 1 {run} 8 -1 -1 8 99 -1 {status} 1 1" + " -1" * 5 + extra
    )


def test_the_parts_of_a_preempted_job_are_no_jobs():
    lines = swf(1, 1000), swf(2, 300), swf(3, 700)
    content = table("; Preemption: Double", lambda j: "\n".join(line(j) for line in lines))
    own = 'format = "swf"\nduration = true\nwhere = "processors > 1"'
    for reading in (guessed(content), written(content, own)):
        assert (reading.kept, reading.duration) == (12, 1000)


def test_swf_with_more_columns():
    reading = guessed(table("; a site's own", swf(1, 1000, " rack7 debug")))
    assert (reading.trace["format"], reading.resources) == ("swf", {"processors": 8})


@pytest.mark.parametrize("indent", [None, 2])
def test_the_list_inside_a_json_object_is_the_table(indent):
    jobs = [{"arrival": j.submit, "spec": {"cpu": f"{250 * j.cpus}m"}} for j in JOBS]
    for content in (
        json.dumps({"version": 2, "data": {"jobs": jobs}, "errors": []}, indent=indent),
        json.dumps({"warnings": [{"text": "hm"}], "jobs": jobs}, indent=indent),
        "\n".join(json.dumps(job, indent=indent) for job in jobs),
    ):
        reading = guessed(content)
        assert (reading.kept, reading.resources) == (12, {"spec_cpu": 0.9375})


def test_json_in_a_japanese_code_page_is_told_so():
    content = json.dumps([{"name": "一覧表", "x": 2}] * 3, ensure_ascii=False).encode("cp932")
    assert 'encoding = "cp932"' in cli("inspect", write("t.json", content)).output
    assert written(content, 'encoding = "cp932"\nresources.x = "x"').kept == 3


def test_labels_keep_their_spelling():
    content = "x,version\n1,3.1\n1,3.10\n1,007\n1,7\n1,7.0\n1,NA\n"
    trace = 'group = "version"\nresources.x = "COALESCE(version, 0)"'
    file = experiment(content, trace)
    assert cli("run", file, "--policy=random", "--local", "--no-mlflow", "--out=o").status == 0
    groups = pl.read_parquet("o/groups.parquet").filter(seed=1)
    assert groups["group"].to_list() == ["3.1", "3.10", "007", "7", None]


def test_an_empty_plan_is_not_clipped_into_a_number():
    content = table(
        None, lambda n: f"M1,1,j,1,Terminated,{n},99,{'' if n == 3 else 50},0.5", range(5)
    )
    own = 'format = "alibaba-2018"\nwhere = "status = \'Terminated\'"'
    assert written(content, own).kept == 4
    clipping = written(content, f'{own}\nresources.u = "GREATEST(plan_cpu, 1)"')
    assert "1 kept row(s) have no plan_cpu" in clipping.output


def test_a_log_of_what_was_served_is_told_what_a_replay_needs():
    content = table(
        "model,small_q,large_q", lambda n: "small,1," if n % 2 else "large,,2", range(8)
    )
    both = 'name = "s"\nreward = "small_q"\n[[configuration]]\nname = "l"\nreward = "large_q"'
    status, output = cli("inspect", experiment(content, "resources.x = 1", both))
    assert status == 2 and "every configuration's outcome" in output
    assert "small_q is empty" in output and "large_q is empty" in output
    _, output = cli("inspect", experiment(content + "both,1,2\n", "resources.x = 1", both))
    assert "Most rows were dropped. A replay needs every" in output


def test_sparks_folders():
    for folder in ("_day=1", "_day=2", "_temporary/0/_day=2"):
        write(f"table/{folder}/part-0.csv", "x\n1\n3\n")
    for path in ("table", "table/**/*.csv"):
        reading = written(Path(path), 'resources.x = "x * _day"')
        assert (reading.kept, reading.resources) == (4, {"x": 3})


@pytest.mark.parametrize(
    "saved",
    [
        lambda frame: frame.write_csv(),
        lambda frame: frame.write_csv(separator=";").replace(".", ",").encode("utf-16"),
        lambda frame: frame.write_csv(separator="\t", quote_style="always"),
        lambda frame: frame.write_csv().replace(",", " , "),
        lambda frame: frame.write_json(),
        lambda frame: frame.write_parquet("t.parquet") or Path("t.parquet"),
    ],
)
def test_a_table_with_units_reads_the_same_however_it_is_saved(saved):
    rows = [(iso(j.submit), f"{j.run // 60}m 0.5s", f"{250 * j.cpus}m", "1.5Gi") for j in JOBS]
    reading = guessed(saved(pl.DataFrame(rows, ["submit", "duration", "cpu", "mem"], orient="row")))
    assert (reading.kept, reading.duration) == (12, 1800.5)
    assert reading.resources == pytest.approx({"cpu": 0.9375, "mem": 1.5 * 2**30}, rel=1e-5)
