"""A replay from a log that has only the outcome of the configuration which served each row."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import spucb
from replay.scenarios.scenario import Setting
from replay.sweeps.sweep import prepare
from tests.support.prompts import prompts, routing
from tests.support.sweeps import cli, play, write

SERVED = 'context = "kind"\ndelay = 3\nserved_by = "model"'


def wide_log(count=600, seed=0):
    """Of a uniform router. The other model's column is empty."""
    model = pl.Series("model", np.random.default_rng([seed, 1]).choice(["small", "large"], count))
    hidden = (pl.when(model == name).then(name).alias(name) for name in ("small", "large"))
    return prompts(0, count).with_columns(model, *hidden)


def test_every_outcome_is_one_row_of_its_own_cell():
    log, sweep = wide_log(), prepare(routing(SERVED), wide_log())
    (seen,) = sweep.scenario.arrivals(sweep.rows, Setting(1, 1.0, 600))
    kinds = np.array(sweep.scenario.contexts)[seen.classes]
    for k, (name, price) in enumerate({"small": 0.1, "large": 1}.items()):
        drawn = zip(kinds, seen.rewards[:, k], seen.table[:, seen.columns[k, 0]], strict=True)
        assert set(drawn) <= set(log.select("kind", name, price * pl.col("tokens")).rows())


def test_it_agrees_with_the_full_table_within_its_intervals():
    flags = {"policies": ["adaptive", "dual-descent", "random"], "seeds": "1-12", "rho": 0.6}
    full = play(routing(), **flags)
    runs = play(file := routing(SERVED), wide_log(), **flags)
    whole, served = spucb.summarise(full), spucb.summarise(runs)
    assert served["v_mix_low"][0] < full["v_mix"][0] < served["v_mix_high"][0]
    assert served["cr"].arg_sort().equals(whole["cr"].arg_sort())
    assert (served["cr_high"] - served["cr"] > 2 * served["cr_sd"]).all()
    assert runs.equals(play(file, wide_log(), chunk_size=37, **flags))


def test_the_intervals_cover_what_other_logs_would_give():
    file, flags = routing(SERVED), {"policies": "random", "seeds": "1-15", "rho": 0.6}
    logs = [
        spucb.summarise(play(file, wide_log(seed=s), **flags)).row(0, named=True) for s in range(8)
    ]
    between, within = np.std([e["v_mix"] for e in logs]), np.mean([e["v_mix_sd"] for e in logs])
    assert 0.4 < within / between < 2.5


def test_thin_cells_and_other_models_are_named():
    log = wide_log().filter((pl.col("kind") == "easy") | (pl.col("model") == "large"))
    log = log.with_columns(
        model=pl.when(pl.col("tokens") > 1.4).then(pl.lit("old")).otherwise("model")
    )
    sweep = prepare(routing(SERVED), log)
    assert "hard under small (0)" in " ".join(sweep.notes)
    assert [*sweep.trace.dropped] == ["served by 'old', which no configuration is named"]
    with pytest.raises(spucb.InputError, match="names small in no usable row"):
        prepare(routing(SERVED), log.filter(model="large"))


def test_a_history_has_gaps_where_the_log_has():
    sweep = prepare(routing(SERVED + "\nhistory = 100"), wide_log())
    history, _ = sweep.scenario.history(sweep.rows, 1, 500)
    assert np.array_equal(history.rewards, wide_log()[:100, ["small", "large"]], equal_nan=True)
    assert play(routing(SERVED + "\nhistory = 100"), wide_log())["cr"].min() > 0.9


@pytest.mark.slow
def test_init_recognises_a_gateways_log():
    log = wide_log().select(
        "model",
        task_type="kind",
        judge_score=pl.coalesce("small", "large"),
        cost_usd=pl.when(model="small").then(0.1).otherwise(1) * pl.col("tokens"),
    )
    assert "served_by = model" in cli("init", write("synthetic.csv", log.write_csv())).output
    status, output = cli(
        "run", "experiment.toml", "--seeds=1-3", "--local", "--no-mlflow", "--out=o"
    )
    assert status == 0 and "assumes" in output and "v_mix" in output
    assert (
        "assumes" in Path("o/report.html").read_text()
        and "assumed" in Path("o/summary.tex").read_text()
    )


def test_a_table_with_every_outcome_is_no_such_log():
    table = prompts().select("tokens", small_quality="small", large_quality="large")
    write("t.csv", table.with_columns(best_model=wide_log()["model"]).write_csv())
    assert (
        cli("init", "t.csv").status == 0 and "served_by" not in Path("experiment.toml").read_text()
    )
