import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from replay.sweeps.sweep import prepare
from replay.traces import eviction
from replay.traces.guessing import survey
from tests.support.sweeps import write
from tests.support.traces import own_experiment


@pytest.fixture(autouse=True)
def own_cache(monkeypatch):
    monkeypatch.setenv("SPUCB_CACHE", "cache")


def uses(experiment, trace="t.csv"):
    sweep = prepare(experiment, trace)
    return sweep.rows.read(0, sweep.rows.rows)[:, 0].tolist()


def parts():
    return {path: path.stat().st_mtime_ns for path in Path("cache").rglob("*.parquet")}


def test_the_same_content_is_parsed_once_under_any_name_or_expression():
    assert uses(own_experiment(), write("t.csv", "t,x,y\n2,1,5\n1,2,6\n")) == [2, 1]
    before = parts()
    assert uses(own_experiment(x="y"), Path("t.csv").rename("other.csv")) == [6, 5]
    assert parts() == before and len(before) == 1


def test_new_content_of_the_same_size_and_age_is_not_served_stale():
    age = write("t.csv", "t,x\n1,1\n").stat().st_mtime_ns
    assert uses(own_experiment()) == [1]
    os.utime(write("t.csv", "t,x\n1,7\n"), ns=(age, age))
    assert uses(own_experiment()) == [7]


def test_a_damaged_entry_is_built_again():
    uses(own_experiment(), write("t.csv", "t,x\n1,1\n"))
    (part,) = parts()
    part.write_bytes(part.read_bytes()[:40])
    assert uses(own_experiment()) == [1]


def test_several_readers_at_once():
    write("t.csv", "t,x\n" + "".join(f"{-n},{n}\n" for n in range(50_000)))
    with ThreadPoolExecutor(4) as threads:
        results = list(threads.map(uses, [own_experiment()] * 4))
    assert (
        results == [list(range(50_000))[::-1]] * 4
        and len(list(Path("cache/traces").iterdir())) == 1
    )


def test_a_cache_that_cannot_be_written_is_done_without():
    write("cache", "a file"), write("t.csv", "t,x\n1,1\n")
    assert "SPUCB_CACHE" in prepare(own_experiment(), "t.csv").trace.notes[0]


def test_the_cache_drops_what_was_used_longest_ago_but_not_what_is_in_use(monkeypatch):
    monkeypatch.setenv("SPUCB_CACHE", "cache")
    download = write("cache/downloads/alibaba-2018/batch_task.tar.gz", b"x" * 10**6)

    def entries():
        return set(Path("cache/traces").iterdir())

    def read(number):
        before = entries() if number else set()
        survey(str(write(f"{number}.csv", f"x\n{number + 1}\n7\n")))
        return next(iter(entries() - before), None)

    held, oldest, used_again = read(0), read(1), read(2)
    newer = read(3)
    size = sum(file.stat().st_size for file in held.iterdir())
    with eviction.in_use(held):
        os.utime(held / eviction.INDEX, (0, 0))
        assert read(2) is None
        monkeypatch.setattr(eviction, "MOST_BYTES", 3.5 * size)
        newest = read(4)
        assert entries() == {held, used_again, newest} and not {oldest, newer} & entries()
    monkeypatch.setattr(eviction, "MOST_BYTES", 0)
    read(4)
    assert entries() == {newest} and download.exists()
