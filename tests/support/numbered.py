"""A synthetic trace whose resource `n` is each row's number, from 1, in time order."""

import numpy as np
import polars as pl

from tests.support.sweeps import write

ROWS = 600


def numbered(settings="", timed=False, noise=0.1):
    """Its experiment, with more `settings` under [trace]. The file has the last row first."""
    random = np.random.default_rng(0)
    rows = {
        "number": np.arange(1, ROWS + 1),
        "worth": random.random(ROWS).round(3),
        "lasts": random.integers(1, 30, ROWS),
        "tier": [("gold", "=cmd|<b>", None)[n % 3] for n in range(ROWS)],
    }
    pl.DataFrame(rows).reverse().write_csv("numbered.csv")
    text = f"""
        [trace]
        path = "numbered.csv"
        time = "number"
        resources = {{ n = "number" }}
        {'duration = "lasts"' * timed}
        {settings}

        [[configuration]]
        name = "whole"
        reward = "worth * n"
        noise = {noise}

        [[configuration]]
        name = "half"
        reward = "0.6 * worth * n"
        use = {{ n = "n / 2" }}
    """
    return write("numbered.toml", text)
