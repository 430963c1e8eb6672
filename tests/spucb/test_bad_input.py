"""Bad input gets status 2, the cause and the cure, before Ray starts or anything is written."""

import gzip
from pathlib import Path

import pytest

from replay.common import limits
from replay.sweeps.experiment import BUILT_IN
from tests.support.sweeps import cli, write
from tests.support.traces import own_experiment, tarred, zipped

ROWS = "".join(f"M1,1,j_{n},1,Terminated,{n},{n + 5},50,0.2\n" for n in range(3000))


def refused(*arguments):
    status, output = cli(*arguments)
    assert status == 2 and "Traceback" not in output, output
    assert not Path("results").exists() and not Path("mlflow.db").exists()
    return output


TRACES = {
    "empty": (b"", "is empty"),
    "blank": (b"\n \n", "is empty"),
    "header only": (b"a,b\n", "no rows"),
    "cut gz": (gzip.compress(ROWS.encode())[:-9], "cut or damaged"),
    "cut tar": (tarred({"batch_task.csv": ROWS})[:-6], "cut or damaged"),
    "cut zip": (zipped({"batch_task.csv": ROWS})[:-30], "cut or damaged"),
    "cut parquet": (b"PAR1" + bytes(99), "damaged Parquet"),
    "error page": (
        b'<?xml version="1.0"?>\n<Error><Code>NoSuchKey</Code></Error>',
        "XML or HTML page",
    ),
    "binary": (bytes(range(256)) * 9, "binary"),
    "spreadsheet": (zipped({"[Content_Types].xml": ""}), "Save it as CSV"),
    "two tables": (zipped({"a.csv": ROWS, "b.csv": ROWS}), "member ="),
    "twins": (tarred({"a/batch_task.csv": ROWS, "b/batch_task.csv": ROWS}), "several files named"),
    "machine_usage": (b"m_1,386640,41,92,,,43.04,33.08,5\n" * 9, "use batch_task.csv"),
    "batch_instance": (b"i_1,M1,j_1,1,Terminated,1,2,m_1,1,1,13,16,0.7,0.7\n" * 9, "14 columns"),
    "2017": (b"6459,6524,3,4,15740,Terminated,50,0.007\n" * 9, "It is alibaba-2017"),
    "nothing usable": (
        ROWS.replace(",50,0.2", ",0,0.2"),
        "no usable rows. Dropped were 3,000: plan_cpu <= 0",
    ),
    "too short": (ROWS, "3,000 usable rows, fewer than the horizon of 5,000"),
    "long line": (ROWS + "x" * (limits.LINE_BYTES + 1), "line 3001: longer than the limit"),
    "open quote": (ROWS + '"' + ROWS, "line 3001: a quote opens"),
    "broken json": (b'{"a": 1}\n{"a": \n', "line 2: not a whole JSON"),
}


@pytest.mark.parametrize("fault", TRACES)
def test_trace(fault):
    content, message = TRACES[fault]
    output = refused("run", "alibaba", "--trace", write("given.tar.gz", content))
    assert "given.tar.gz" in output and message in output


@pytest.mark.parametrize(
    "pack",
    [
        lambda t: gzip.compress(t.encode()),
        lambda t: zipped({"t.csv": t}),
        lambda t: tarred({"t.csv": t}),
    ],
)
def test_the_unpacked_size_is_limited(pack, monkeypatch):
    monkeypatch.setattr(limits, "UNPACKED_BYTES", 50_000)
    assert "unpacks to more than" in refused("inspect", write("t", pack(ROWS)))


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("SQRT(x - 2)", "t.csv, line 3: trace.resources.x = 'SQRT(x - 2)' gives NaN"),
        ("1 / (x - 1)", "line 3: trace.resources.x = '1 / (x - 1)' gives infinity"),
        ("x - 2", "line 3: trace.resources.x = 'x - 2' gives a negative use"),
        ("x * 0", "budget is not positive"),
        ("colur", "Did you mean 'colour'"),
        ("colour", "not numbers"),
        ("colour * 2", "holds text"),
        ("0.5 x", "not a Polars SQL expression"),
        ("x / AVG(x)", "whole column"),
        ("__import__('os').getcwd()", "not a Polars SQL expression"),
    ],
)
def test_expression(expression, message):
    trace = write("t.csv", "t,x,colour\n2,3,red\n1,1,blue\n")
    assert message in refused("run", own_experiment(x=expression), "--trace", trace)


@pytest.mark.parametrize(
    ("text", "cure"),
    [
        ("t,x\n01/02/2024,1\n02/01/2024,2\n", 'dates = "day-first"'),
        ("t;x\n1;1.234\n2;5\n", 'decimal = ","'),
    ],
)
def test_an_ambiguous_file_says_so_and_the_cure_works(text, cure):
    output = refused("run", own_experiment(), "--trace", write("t.csv", text))
    assert "t.csv, line 2" in output and "ambiguous" in output and cure in output
    assert "2 kept" in cli("inspect", own_experiment(f'time = "t"\npath = "t.csv"\n{cure}')).output


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("demo", "horizon", "horizn", "horizn: unknown key 'horizn'. Did you mean 'horizon'?"),
        (
            "demo",
            "reward =",
            "rewrad =",
            "configuration[1].rewrad: unknown key 'rewrad'. Did you mean 'reward'",
        ),
        ("demo", "format =", "fromat =", "Did you mean 'format'"),
        ("demo", '"alibaba-2018"', '"alibaba2018"', "Did you mean 'alibaba-2018'"),
        ("demo", "noise = 0.1", "noise = -1", "configuration[1].noise"),
        ("demo", "noise = 0.1", "use.cpus = 'cpu'", "Did you mean 'cpu'"),
        ("demo", "rho = 0.7", "rho = 0,7", "line 6"),
        ("demo", "balanced", "cpu-heavy", "two are named"),
        (
            "demo",
            "[trace]",
            "[budget]\ntotal.cpu = 0\n[trace]",
            "budget.total.cpu: must be positive",
        ),
        ("demo", "[trace]", "[budget]\ntotal.cpu = nan\n[trace]", "budget.total.cpu"),
        ("demo", "[trace]", "[budget]\ntotal.gpu = 1\n[trace]", "no resource 'gpu'"),
        ("demo", "[trace]", "[trace]\nstart = 99999", "Start earlier"),
        (
            "demo",
            "[trace]",
            "[trace]\n" + "".join(f"resources.r{n} = 1\n" for n in range(65)),
            "1 to 64 resources",
        ),
        ("demo", "[trace]", "[[configuration]]\n" * 300 + "[trace]", "1 to 256"),
        ("s0", "normal", "normall", "Did you mean 'normal'"),
        ("s0", "0.2], clip = [0.01, 2]", "0.2]", "use.r1 can be negative"),
        ("s0", "use.r3", "#", "no resource 'r3'"),
        ("s0", "clip = [0.01, 2]", "truncate = [50, 60]", "leaves nothing"),
    ],
)
def test_experiment_file(name, old, new, message):
    output = refused("run", write("mine.toml", BUILT_IN[name].read_text().replace(old, new, 1)))
    assert "mine.toml" in output and message in output


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run albaba", "Did you mean 'alibaba'"),
        ("run alibaba", "spucb fetch alibaba-2018"),
        ("run azure-llm", "--trace PATH"),
        ("run --trace absent.csv", "absent.csv"),
        ("run s0 --trace x.csv", "takes no --trace"),
        ("run s0 --horizon all", "no end"),
        ("run --sedes 1", "--seeds"),
        ("run --policy adaptve", "Did you mean 'adaptive'"),
        ("run --policy sp-ucb-olp:alpa=1", "Did you mean 'alpha'"),
        ("run --policy sp-ucb-olp:alpha=-1", "alpha=-1"),
        ("run --policy sp-ucb-olp:alpha=nan", "alpha=nan"),
        ("run --policy sp-ucb-olp:resolve=0", "'doubling'"),
        ("run --policy sp-ucb-olp:alpha", "key=value"),
        ("run --seeds 5-1", "--seeds"),
        ("run --seeds 1-9999999999", "limit of 1,000,000"),
        ("run --seeds 1-900000", "5,400,000 runs"),
        ("run --rho 0", "--rho"),
        ("run --rho inf", "--rho"),
        ("run --horizon 0", "--horizon"),
        ("run --workers 0", "--workers"),
        ("run --local --address a:1", "--address"),
        ("run --tracking-uri ./mlruns", "sqlite:///mlflow.db"),
        ("run --tracking-uri postgresql+pg8000://127.0.0.1/x", "pg8000, is not installed"),
        ("run --tracking-uri mysql+nothing://127.0.0.1/x", "is not installed"),
        ("run --tracking-uri databricks", "--mlflow-experiment /Users/"),
        ("run --out /dev/null/x", "--out"),
        ("report nowhere", "holds no results"),
        ("sync nowhere", "holds no results"),
        ("ui", "no MLflow store"),
        ("fetch alibaba", "alibaba-2018"),
    ],
)
def test_flags(arguments, message):
    assert message in refused(*arguments.split())
