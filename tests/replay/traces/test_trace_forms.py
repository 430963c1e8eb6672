"""Ordinary files give the clean file's result."""

import gzip
import io
import re
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

import spucb
from replay.sweeps.sweep import prepare
from replay.traces import cache
from replay.traces.formats import FORMATS
from replay.traces.reading import files
from tests.support.sweeps import write
from tests.support.traces import own_experiment, tarred, zipped

pytestmark = pytest.mark.slow

NAMES = FORMATS["alibaba-2018"].names
HEADER = ",".join(NAMES) + "\n"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    spucb.write_synthetic_trace(path := tmp_path_factory.mktemp("clean") / "clean.csv", 400)
    return path.read_text()


def read(trace, experiment="alibaba"):
    sweep = prepare(experiment, trace, horizon="all")
    return sweep.rows.read(0, sweep.rows.rows).tolist(), sweep.trace.dropped.total()


def frame(text):
    return pl.read_csv(text.encode(), has_header=False, new_columns=NAMES)


def parquet(text):
    frame(text).write_parquet(packed := io.BytesIO())
    return packed.getvalue()


FORMS = {
    "header": lambda t: HEADER + t,
    "case and spaces": lambda t: (
        HEADER.upper().replace("_", " ").replace(",", " , ") + t.replace(",", " , ")
    ),
    "column order": lambda t: frame(t).select(NAMES[::-1]).write_csv(),
    "own wording": lambda t: (
        "task,instances,job,type,state,began (start),finished,CPU,Memory\n" + t
    ),
    "byte-order mark": lambda t: (HEADER + t).encode("utf-8-sig"),
    "utf-16": lambda t: t.encode("utf-16"),
    "utf-16 unmarked": lambda t: t.encode("utf-16-be"),
    "code page": lambda t: t.replace("M", "é").encode("cp1252"),
    "one byte of a code page": lambda t: (
        t.replace("M2,", "ü,").encode().replace(b"M1,", b"\xe9,", 1)
    ),
    "full-width digits": lambda t: t.replace(",100,", ",\uff11\uff10\uff10,"),
    "a column of notes": lambda t: (HEADER + t).replace("\n", ",note\n"),
    "crlf": lambda t: t.replace("\n", "\r\n"),
    "cr": lambda t: t.replace("\n", "\r"),
    "no last newline": str.rstrip,
    "tabs": lambda t: t.replace(",", "\t"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"(\d+)\.(\d+)", r'"\1,\2"', t),
    "title": lambda t: "Tasks, May 2018\nExported on,2024-01-05,,,,,,,\n\n" + HEADER + t,
    "title, no header": lambda t: "Tasks\n" + t,
    "sep line": lambda t: "sep=;\n" + (HEADER + t).replace(",", ";"),
    "blank rows": lambda t: "\n" + t.replace("\n", "\n\n,,,,,,,,\n", 9) + "  \n",
    "short rows": lambda t: re.sub(",+\n", "\n", t),
    "trailing delimiter": lambda t: HEADER + t.replace("\n", ",\n"),
    "quotes": lambda t: frame(t).write_csv(quote_style="always"),
    "line break in a cell": lambda t: t.replace("M2,", '"M,\n2",'),
    "stray quote": lambda t: t.replace("M2,", 'M2",', 1),
    "pandas": lambda t: frame(t).to_pandas().to_csv(),
    "pandas, no header": lambda t: frame(t).to_pandas().to_csv(header=False),
    "pandas, numbered": lambda t: pd.read_csv(io.StringIO(t), header=None).to_csv(),
    "1.0": lambda t: re.sub(r",(\d+)(?=,)", r",\1.0", t),
    "NA": lambda t: frame(t).write_csv(null_value="NA"),
    "parquet": parquet,
    "json lines": lambda t: frame(t).write_ndjson(),
    "gz": lambda t: gzip.compress(t.encode()),
    "zip": lambda t: zipped(
        {"README.md": "", "__MACOSX/._batch_task.csv": "", "x/batch_task.csv": t}
    ),
    "zipped parquet": lambda t: zipped({"t.parquet": parquet(t)}),
    "tar.gz": lambda t: tarred({"machine_meta.csv": "a,b", "../../escape/batch_task.csv": t}),
}


@pytest.mark.parametrize("block", [files._BLOCK, 5001])
@pytest.mark.parametrize("form", FORMS)
def test_form(clean, form, block, monkeypatch, tmp_path):
    monkeypatch.setattr(files, "_BLOCK", block)
    monkeypatch.setenv("SPUCB_CACHE", "cache")
    assert (saved := FORMS[form](clean)) not in (clean, clean.encode())
    assert read(write("my [2018] trace.dat", saved)) == read(write("clean.csv", clean))
    assert not (tmp_path.parents[1] / "escape").exists()


def test_the_clean_result_is_the_papers_filter_in_stable_order(clean):
    rows = frame(clean).to_pandas().query("end_time > start_time and plan_cpu > 0 and plan_mem > 0")
    rows = rows.sort_values("start_time", kind="stable")
    table, dropped = read(write("clean.csv", clean))
    assert np.allclose(
        np.array(table)[:, :2], np.clip(rows[["plan_cpu", "plan_mem"]] / [100, 1], 0.01, 1)
    )
    assert dropped == 400 - len(rows) > 0


def test_sorting_in_pieces_gives_the_same_order(monkeypatch):
    random = np.random.default_rng(0)
    times = pl.Series(random.integers(0, 40, 9000)).scatter(random.integers(0, 9000, 50), None)
    table = pl.DataFrame({"t": times, "x": np.arange(1.0, 9001)})
    table.write_csv("t.csv")
    monkeypatch.setattr(files, "_BLOCK", 3000)
    monkeypatch.setattr(cache, "_ROWS", 1024)
    rows, dropped = read("t.csv", own_experiment())
    assert [row[0] for row in rows] == table.drop_nulls().sort("t", maintain_order=True)[
        "x"
    ].to_list()
    assert dropped == times.null_count()


def test_folders_globs_and_frames(clean):
    lines, expected = clean.splitlines(keepends=True), read(write("clean.csv", clean))
    write("parts [a]/p2.csv", HEADER + "".join(lines[:150]))
    write("parts [a]/p10.csv.gz", gzip.compress("".join(lines[150:]).encode()))
    write("parts [a]/p11.csv", HEADER), write("parts [a]/README.md", "hello")
    write("whole/batch_task.csv", clean), write("whole/machine_meta.csv", "a,b\n1,2\n")
    for trace in (
        "parts [a]",
        "parts [a]/p*",
        "whole",
        frame(clean),
        frame(clean).lazy(),
        frame(clean).to_pandas(),
    ):
        assert read(trace) == expected


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%y %I:%M %p",
        "%d.%m.%Y %H:%M",
        "%d %b %Y %H:%M",
        "%B %d, %Y %I:%M:%S %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%a %b %d %H:%M:%S %Y",
        "%Y%m%dT%H%M%S",
        "%d/%b/%Y:%H:%M:%S +0000",
        "%s",
    ],
)
def test_dates(spelling):
    order = np.random.default_rng(0).permutation(90)
    start = datetime(2023, 12, 1, 0, 30)
    rows = [
        f'"{(start + timedelta(hours=17 * int(n))).strftime(spelling)}",{n + 1}\n' for n in order
    ]
    assert [
        row[0] for row in read(write("t.csv", "t,x\n" + "".join(rows)), own_experiment())[0]
    ] == [*range(1, 91)]


@pytest.mark.parametrize(
    "times",
    [
        ["2024-01-01T10:00:00+02:00", "2024-01-01T04:30:00-05:00", "2024-01-01 09:00:00Z"],
        [
            "2024-01-01 00:00:00.0000001",
            "2024-01-01 00:00:00.0000003",
            "2024-01-01 00:00:00.0000002",
        ],
        ["1700000000000000001", "1700000000000000003", "1700000000000000002"],
        ["-5", "10", "9.5"],
        ["9:00:00", "11:00:00", "10:00:00"],
    ],
)
def test_zones_and_fine_times(times):
    trace = write(
        "t.csv",
        "t,x\n" + "".join(f"{time},{x}\n" for time, x in zip(times, (1, 3, 2), strict=True)),
    )
    assert [row[0] for row in read(trace, own_experiment())[0]] == [1, 2, 3]


def test_file_order_a_start_and_a_condition_on_dates():
    trace = write("t.csv", "t,x\n15/03/2024,1\n20/01/2024,2\n14/02/2024,3\n13/02/2024,4\n")
    for settings, expected in (
        ("", [1, 2, 3, 4]),
        ('time = "t"\nstart = 2', [3, 1]),
        ("where = \"t >= '2024-02-14'\"", [1, 3]),
    ):
        assert [row[0] for row in read(trace, own_experiment(settings))[0]] == expected


@pytest.mark.parametrize("delimiter", ",;")
def test_a_first_decimal_and_empty_cell_after_a_million_rows(delimiter):
    late = "5,2.5\n6,\n" if delimiter == "," else "5;2,5\n6;\n"
    trace = write("t.csv", f"t{delimiter}x\n" + f"00000001{delimiter}1\n" * 1_000_001 + late)
    sweep = prepare(own_experiment(), trace, horizon="all")
    assert sweep.rows.read(1_000_000, sweep.rows.rows)[:, 0].tolist() == [1, 2.5]
    assert sweep.trace.dropped == {"x is empty": 1}


def test_whatever_is_skipped_is_said():
    trace = write("t.csv", "Title\nn,t,x\na,1,1\nb,2,oops\nc,3,1,extra\nd,4,2\ne,5,3\nTotal,15,7\n")
    summary = prepare(own_experiment(), trace).trace
    assert summary.kept == 3 and summary.dropped.total() == 3
    for told in ("title", "line 4: x is 'oops'", "line 5", "line 8"):
        assert told in " ".join(summary.notes)


def test_accents_match_however_they_are_composed():
    trace = write("t.csv", "t,dure\u0301e\n1,7\n")
    assert read(trace, own_experiment(x='"dur\u00e9e"'))[0] == [[7, 7]]


def test_expressions_are_computed_in_floats():
    trace = write("t.csv", "t,x,instance_num\n1,1,3\n")
    assert read(trace, own_experiment(x="x / 3000000.0 * (1.0 / 3.0) * instance_num"))[0][0][
        0
    ] == pytest.approx(1 / 3e6, rel=1e-15)


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t.encode("utf-8-sig"),
        lambda t: t.encode("utf-16"),
        lambda t: t.encode("cp1252"),
        lambda t: t.replace("\n", "\r\n"),
        lambda t: (
            t.replace("horizon = 2", "Horizon = 2.0")
            .replace("[trace]", "[Trace]")
            .replace('"x"', '" X "')
        ),
    ],
)
def test_experiment_files(form):
    write("sub dir/t é.csv", "t,x\n1,1\n2,2\n")
    text = 'horizon = 2\n[trace]\npath = "t é.csv"\nresources.use = "x"\n'
    text += '[[configuration]]\nname = "é"\nreward = "x"\n'
    sweep = prepare(write("sub dir/e.toml", form(text)))
    assert sweep.scenario.configurations == ("é",) and sweep.rows.read(0, 2).tolist() == [
        [1, 1],
        [2, 2],
    ]
