"""sacct's output, with any fields and however it was saved."""

import gzip
import io

import polars as pl
import pytest

from replay.sweeps.sweep import prepare
from tests.support.readings import JOBS, aligned, clock, experiment, guessed, iso, table, written
from tests.support.sweeps import cli

pytestmark = pytest.mark.slow


def accounting(jobs=JOBS):
    """Each job with two steps, and then one that runs and one that never started."""
    rows = []
    for j in jobs:
        gpu = f",gres/gpu={j.cpus // 4}" if j.cpus >= 4 else ""
        job = {
            "JobID": str(j.number),
            "Submit": iso(j.submit),
            "Start": iso(j.start),
            "End": iso(j.end),
            "Elapsed": clock(j.run),
            "Timelimit": "UNLIMITED" if j.cpus == 8 else f"{j.cpus}-00:00:00",
            "TimelimitRaw": "UNLIMITED" if j.cpus == 8 else str(1440 * j.cpus),
            "NCPUS": str(j.cpus),
            "NNodes": "2",
            "ReqMem": f"{j.cpus}Gn" if j.number % 2 else "2048Mc",
            "AllocTRES": f"billing=9,cpu={j.cpus}{gpu},mem={2048 * j.cpus}M,node=2",
            "State": "COMPLETED",
        }
        step = job | {"Timelimit": None, "TimelimitRaw": None, "ReqMem": None}
        rows += [job, step | {"JobID": f"{j.number}.batch"}, step | {"JobID": f"{j.number}.0"}]
    rows.append(job | {"JobID": "9998", "End": "Unknown", "State": "RUNNING"})
    never = {"Start": "None", "Elapsed": "00:00:00", "AllocTRES": None, "State": "CANCELLED by 0"}
    return pl.DataFrame([*rows, job | never | {"JobID": "9999_[1-5]"}])


def binary(method):
    return lambda frame: getattr(frame, method)(buffer := io.BytesIO()) or buffer.getvalue()


FORMS = {
    "--parsable2": lambda frame: frame.write_csv(separator="|"),
    "--parsable": lambda frame: frame.write_csv(separator="|", line_terminator="|\n"),
    "aligned": aligned,
    "aligned, on Windows": lambda frame: aligned(frame).replace("\n", "\r\n").encode("utf-16"),
    "commas": lambda frame: gzip.compress(frame.write_csv().encode()),
    "lower case": lambda frame: frame.rename(str.lower).write_csv(separator=";"),
    "with a column of one's own": lambda frame: frame.with_columns(remark=1).write_csv(),
    "in a fence": lambda frame: f"```\n{frame.write_csv(separator='|')}```\n",
    "parquet": binary("write_parquet"),
    "json": lambda frame: frame.write_ndjson(),
}
FIELDS = {
    "trackable resources": "JobID Submit Elapsed Timelimit AllocTRES State",
    "requests": "JobID Submit Start End TimelimitRaw NCPUS NNodes ReqMem",
}


@pytest.mark.parametrize("fields", FIELDS)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_has_the_same_jobs(form, fields):
    reading = guessed(FORMS[form](accounting().select(FIELDS[fields].split())))
    gpus = {"gpu": 0.75} if "TRES" in FIELDS[fields] else {}
    assert (reading.trace["format"], reading.kept, reading.duration) == ("sacct", 12, 1800)
    assert reading.resources == {"cpu": 3.75, "mem": 7.5} | gpus
    sweep = prepare("experiment.toml")
    days = sweep.rows.read(0, 4)[:, sweep.scenario.timing[0, 2]] / 86400
    assert days.tolist() == pytest.approx([1, 2, 4, 4])  # no limit counts as the longest


def test_steps_are_no_jobs_wherever_the_sample_falls_and_whatever_else_is_asked():
    jobs = [JOBS[n % 12]._replace(number=n) for n in range(1500)]
    content = accounting(jobs).head(-2).select("JobID", "Submit", "Elapsed", "NCPUS")
    content = content.rename({"JobID": "JobIDRaw"}).write_csv(separator="|")
    assert guessed(content).kept == 1500
    assert written(content, 'format = "sacct"\nwhere = "NCPUS > 1"').kept == 1125
    assert written(content, 'resources.u = "NCPUS"').kept == 1500
    assert written(content, "resources.u = 1\nwhere = \"JobIDRaw LIKE '%.0'\"").kept == 1500


@pytest.mark.parametrize(
    ("saved", "second"), [(lambda s: s / 86400 + 25569, 1 / 86400), (lambda s: 1000 * s, 1000)]
)
@pytest.mark.parametrize("header", ["JobID,Submit,Elapsed,NCPUS", "name,arrival,duration,cores"])
def test_lengths_follow_times_that_were_saved_as_numbers(header, saved, second):
    content = table(header, lambda j: f"{j.number},{saved(j.submit):.15g},{clock(j.run)},{j.cpus}")
    assert guessed(content).duration == pytest.approx(1800 * second, rel=1e-5)


def test_steps_are_known_without_a_time_or_a_resource():
    assert guessed(accounting().select("JobID", "Elapsed").write_csv()).kept == 14


def test_a_cell_that_was_cut_short_gives_no_amount():
    cells = {70: "cpu=1,mem=1G", 71: "cpu=2,mem=1+", 72: "billing=+"}
    line = lambda j: f"{j.number}|{iso(j.submit)}|{cells[j.number]}"  # noqa: E731
    content = table("JobID|Submit|AllocTRES", line, JOBS[:3])
    reading = written(content, 'format = "sacct"')
    assert reading.kept == 1 and "cut cells of AllocTRES short" in reading.output


def test_other_tables_with_such_names_are_not_taken_for_it():
    pbs = table("jobid,submit,ncpus", lambda j: f"{j.number}.head,{iso(j.submit)},{j.cpus}")
    own = table("jobid,submit,ncpus,gpus", lambda j: f"{j.number},{iso(j.submit)},1,{j.cpus}")
    assert guessed(pbs).kept == 12 and list(guessed(own).resources) == ["ncpus", "gpus"]
    status, output = cli("inspect", experiment("a,b\n1,2\n", 'format = "sacct"'))
    assert status == 2 and "not of the format sacct" in output
