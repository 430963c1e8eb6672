"""Tables that are easy to misread, each with its right reading."""

import gzip
import io
import json
import lzma
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import spucb
from replay.sweeps.sweep import prepare
from replay.traces.guessing import survey
from replay.traces.reading import files
from replay.traces.reading.files import zstd
from tests.support.sweeps import cli, play, write
from tests.support.traces import own_experiment, tarred

pytestmark = pytest.mark.slow

TABLE = pl.DataFrame({"t": range(12), "name": [f"n{n}" for n in range(12)], "x": range(1, 13)})
CSV = TABLE.write_csv()


def read(content, x="x", settings=""):
    trace = content if isinstance(content, Path) else write("t.dat", content)
    sweep = prepare(own_experiment(settings, x), trace)
    return sweep.rows.read(0, sweep.rows.rows)[:, 0].tolist()


def rows(header, line, count=12):
    return header + "".join(line(n) + "\n" for n in range(count))


def saved(method, **options):
    getattr(TABLE, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


FORMS = {
    "zst": zstd.compress(CSV.encode()),
    "tar.zst": zstd.compress(gzip.decompress(tarred({"a.txt": "hello", "jobs.csv": CSV}))),
    "arrow": saved("write_ipc", compression="lz4"),
    "arrow stream": saved("write_ipc_stream"),
    "packed arrow": lzma.compress(saved("write_ipc")),
    "json array": TABLE.write_json().encode(),
    "json array, indented": json.dumps(TABLE.to_dicts(), indent=1).encode("utf-16"),
    "aligned": rows(
        "# a log\n  t  name   x\n", lambda n: f"{n:3}  n{n:<3} {n + 1:3}" + "\n# hm" * (n == 5)
    ).encode(),
    "aligned, header in a comment": rows("# t name x\n", lambda n: f"{n} n{n} {n + 1}").encode(),
    "ruled": rows(
        "  t   name   x\n--- ------ ---\n", lambda n: f"{n:3} {'a b' * (n % 2):>6} {n + 1:3}"
    ).encode(),
    "stray quotes": CSV.replace("n2,", '"big,').replace("n7,", '2.5" disk,').encode(),
    "stray quotes, by tabs": CSV.replace("n2,", '"big,')
    .replace("n7,", '"a,')
    .replace(",", "\t")
    .encode(),
}


@pytest.mark.parametrize("block", [files._BLOCK, 200])
@pytest.mark.parametrize("form", FORMS)
def test_form(form, block, monkeypatch):
    monkeypatch.setenv("SPUCB_CACHE", "cache")  # or the other size's case would do the reading
    monkeypatch.setattr(files, "_BLOCK", block)
    assert read(FORMS[form], settings='time = "t"') == list(range(1, 13))


def test_a_seeded_fuzz_of_the_readers_gives_rows_or_clear_errors():
    random, outcomes = np.random.default_rng(0), set()
    for content in [
        *FORMS.values(),
        CSV.encode(),
        saved("write_parquet"),
        saved("write_ndjson"),
    ] * 16:
        spoiled = bytearray(content)
        for at in random.integers(0, len(spoiled), random.integers(1, 4)):
            spoiled[at : at + random.integers(0, 4)] = random.choice(
                list(b'",\n\t;:[]{}#- 0e\xff\0'), 2
            ).tolist()
        try:
            outcomes.add(
                survey(str(write("t.dat", bytes(spoiled[: random.choice([9999, 9999, 70])]))))[
                    1
                ].kept
                > 0
            )
        except spucb.InputError:
            outcomes.add(None)
    assert outcomes == {True, None}


def test_a_cut_file_is_refused():
    for form in ("zst", "arrow", "json array"):
        with pytest.raises(spucb.InputError, match="cut or damaged"):
            read(FORMS[form][:-9])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"```json\n{json.dumps(TABLE.to_dicts(), indent=1)}\n```", "behind a comment"),
        (f"// exported\n{TABLE.write_ndjson()}", "behind a comment"),
        (
            rows("# a log\nsent at  x\n", lambda n: f"{n:7} {n:2}"),
            "line 3: every row has fewer cells",
        ),
    ],
)
def test_the_cause_is_named(text, cause):
    with pytest.raises(spucb.InputError, match=cause):
        read(text)


def test_partitions():
    for gpus in (1, 2):
        write(f"p/day=2024-01-0{gpus}/gpus={gpus}/part-0.parquet", saved("write_parquet"))
    write("p/_SUCCESS", "")
    assert read(Path("p"), "gpus", "where = \"day > '2024-01-01'\"") == [2] * 12
    Path("p/day=2024-01-02/gpus=2").rename("p/day=2024-01-02/gpus=3")
    assert read(Path("p/*/*/*.parquet"), "gpus") == [1] * 12 + [3] * 12


def test_null_is_no_word_but_na_is():
    text = "c,x\nNULL,1\nNA,2\nPRT,3\n\\N,4\n"
    assert read(text, settings='where = "c IS NOT NULL"') == [2, 3]
    assert read(text, settings="where = \"c = 'NULL'\"") == [1]


@pytest.mark.parametrize("as_parquet", [False, True])
def test_long_whole_numbers_keep_their_digits(as_parquet):
    table = TABLE.with_columns(id=pl.col("x") + 17 * 10**17, later=2 * pl.col("x") + 17 * 10**17)
    (table.write_parquet if as_parquet else table.write_csv)(path := Path("t.dat"))
    assert read(path, settings='where = "id = 1700000000000000005"') == [5]
    assert read(path, settings='where = "id IN (1700000000000000002, 1700000000000000003)"') == [
        2,
        3,
    ]
    assert read(path, "later - id", 'where = "id % 4 = 0"') == [4, 8, 12]
    assert read(path, "LOG10(id / 1.7)")[0] == pytest.approx(18)


def test_slurms_times():
    text = "JobID|x\n1|00:10:00\n2|1-02:03:04\n3|01:02.500\n4|UNLIMITED\n5|120:00:00\n"
    assert read(text) == [600, 93_784, 62.5, 432_000]


def test_buckets():
    text = "x\n2\n4\n>24\n"
    assert read(text, "CASE WHEN x = '>24' THEN 30 ELSE x END") == [2, 4, 30]
    assert read(text, "CASE WHEN x = '>24' THEN 30 ELSE 2 * x END") == [4, 8, 30]


def test_zones_by_name():
    text = "t,x\n2017-11-05 01:10:00 PST,2\n2017-11-05 01:50:00 PDT,1\n"
    assert read(text, settings='time = "t"') == [1, 2]
    assert "NPT" in cli("inspect", write("t.csv", text.replace("PST", "NPT"))).output


def test_columns_named_by_numbers():
    text = rows(
        "app," + ",".join(map(str, range(1, 31))) + "\n", lambda n: f"a{n}" + f",{n % 3}" * 30
    )
    assert read(text, '"30"') == [0, 1, 2] * 4


def test_swf():
    def line(n):
        asked = 90 if n else -1
        return f"{n + 1:5} {100 * n:5} -1 {50 + n} {2 ** (n % 4)} -1 -1 -1 {asked}" + " -1" * 9

    status, output = cli("init", write("log.swf", rows("; Version: 2.2\n;\n", line)))
    assert status == 0 and "(swf)" in output and "capacity experiment" in output
    sweep = prepare("experiment.toml")
    table = sweep.rows.read(0, 12)
    assert table[:, 0].mean() == 3.75
    assert table[:2, sweep.scenario.timing[0]].tolist() == [
        [0, 50, 50],
        [100, 51, pytest.approx(90)],
    ]


def test_a_note_when_a_format_clips_much_or_is_guessed():
    text = rows("", lambda n: f"M1,1,j,1,Terminated,{n},99,100,{n + 5}")
    output = cli("inspect", write("t.csv", text)).output
    assert "clips mem" in output and "clips cpu" not in output and "is a guess" in output


GUESSES = {
    "a duration is no time": (
        rows("kind,exec_time_seconds,length\n", lambda n: f"a,{40 - 3 * n},{n % 5 + 1}"),
        (None, None, ["length"]),
    ),
    "a header of one's own": (
        rows(
            "submit,finish,user_id,queue_id,nodes,state,gpus,mem_gb\n",
            lambda n: f"{n},{n + 9},1,2,1,FAILED,{n % 4},16",
        ),
        ("submit", "finish - submit", ["nodes", "gpus", "mem_gb"]),
    ),
    "words like Alibaba's": (
        rows("start,stop,cpu,mem,status\n", lambda n: f"{n},{n + 9},4,16,Running"),
        ("start", "stop - start", ["cpu", "mem"]),
    ),
    "sparse columns": (
        rows("a,b,c\n", lambda n: f"{'' if n % 2 else 3},{n % 3},{5 if n < 2 else ''}"),
        (None, None, ["b"]),
    ),
    "ids and hexadecimal names": (
        rows(
            "candidate,agent,RequestID,app,big,rooms\n",
            lambda n: f"{n % 2},7,{n},0{n}e{n % 3}4,{10**18 + n},2",
        ),
        (None, None, ["candidate", "rooms"]),
    ),
    "minutes beside dates": (
        rows("lead_time,created_at,duration_min,cpu\n", lambda n: f"{n % 4},2024-03-{n + 13},90,1"),
        ("created_at", "duration_min * 60", ["cpu"]),
    ),
    "few have ended": (
        rows("start,stop,cpu\n", lambda n: f"{n},{'' if n > 3 else 9},1"),
        ("start", None, ["cpu"]),
    ),
}


@pytest.mark.parametrize("case", GUESSES)
def test_guesses_are_sound_cost_no_rows_and_are_the_same_for_init(case):
    text, expected = GUESSES[case]
    settings, summary = survey(str(trace := write("t.csv", text)))
    assert (settings.time, settings.duration, list(summary.resources)) == expected
    assert summary.kept == 12 and summary.format is None
    output = cli("init", trace).output
    assert output.startswith(cli("inspect", trace).output)
    assert ("capacity experiment" in output) == bool(settings.duration)
    runs = play("experiment.toml", seeds=1, rho=1, policies="adaptive")
    assert runs["horizon"][0] == 12 and runs["reward"][0] > 0


def test_columns_that_are_not_parsed_hide_no_odd_row():
    odd = {50: "50,a,1,b,c", 60: "60,a,7", 70: " , , , ", 99: "Total,,99,"}
    for kept in ([50, 60], [70], [99]):
        lines = [odd[n] if n in kept else f"{n},a,1,b" for n in range(100)]
        content = "t,name,x,note\n" + "\n".join(lines)
        trace = prepare(own_experiment(), write("t.csv", content)).trace
        assert trace.kept == 99 and trace.dropped.total() == (kept != [70])


def test_of_a_large_trace_only_the_needed_columns_are_parsed(monkeypatch):
    trace = write("t.csv", rows("t,x,y\n", lambda n: f"{n},1,{'oops' if n == 5 else n}", 99))
    assert any("cells of y" in note for note in prepare(own_experiment(), trace).trace.notes)
    monkeypatch.setattr("replay.traces.expression_set._FEW_BYTES", 100)
    assert not prepare(own_experiment(), trace).trace.notes
