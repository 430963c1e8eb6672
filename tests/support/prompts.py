"""A small synthetic routing problem, in which only the large model can answer hard prompts."""

import json

import numpy as np
import polars as pl

from tests.support.sweeps import write


def prompts(seed=0, count=600):
    random = np.random.default_rng(seed)
    kind = random.choice(["easy", "hard"], count)
    return pl.DataFrame(
        {
            "kind": kind,
            "small": np.where(kind == "easy", 0.8, 0.1) + 0.1 * random.random(count),
            "large": 0.85 + 0.1 * random.random(count),
            "tokens": random.uniform(0.5, 1.5, count),
        }
    )


def routing(trace='context = "kind"\ndelay = 3', quotes=(0.15, 1.5), count=600, seed=0):
    """Writes the experiment and its trace. The budget pays for the large model on half."""
    prompts(seed, count).write_csv("synthetic-prompts.csv")
    small, large = (f"quote.use.dollars = {each}" if each else "" for each in quotes)
    return write(
        "routing.toml",
        f"""
seeds = "1-2"
[trace]
path = "synthetic-prompts.csv"
window = "shuffled"
resources = {{ dollars = "0.1 * tokens" }}
{trace}
[budget]
per_period.dollars = 0.55
[[configuration]]
name = "small"
reward = "small"
{small}
[[configuration]]
name = "large"
reward = "large"
use.dollars = "tokens"
{large}
""",
    )


def as_published(table):
    """In the form of llm-routing's file."""
    models = "meta-llama/llama-3.1-8b-instruct mistralai/mistral-large-2512 google/gemini-2.5-pro"
    lines = []
    for kind, small, *_ in table.rows():
        arms = {name: {"reward": small, "cost": 1e-5} for name in models.split()}
        lines.append(json.dumps({"source": f"{kind}/{len(lines)}", "arms": arms}))
    return "\n".join(lines)
