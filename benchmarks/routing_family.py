"""Synthetic routing problems: classes of requests, and models that differ in quality and cost."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from replay.sweeps.sweep import Sweep, prepare


@dataclass(frozen=True)
class Recipe:
    configurations: int = 4  # from the cheapest to one that costs 30 times as much
    classes: int = 8
    requests: int = 4000
    budgets: int = 1
    share: float = 0.25  # the budget, over what serving all requests at the mean cost would take
    telling: float = 1.0  # how much the classes differ; 0 for not at all
    rare: bool = False  # whether the classes' shares follow Zipf's law, or are equal
    tail: float = 0.5  # the standard deviation of a cost's logarithm
    quoted: float = 1.5  # a quote, over its configuration's mean cost
    follows: bool = False  # whether the quote follows the request's own cost, with noise


_PLAIN = Recipe()
FAMILY = {
    "4 models, 8 classes": _PLAIN,
    "2 models, 2 classes": Recipe(configurations=2, classes=2),
    "1 class": Recipe(classes=1),
    "30 classes": Recipe(classes=30),
    "100 classes": Recipe(classes=100),
    "100 classes, most of them rare": Recipe(classes=100, rare=True),
    "10 models": Recipe(configurations=10),
    "24 models": Recipe(configurations=24),
    "24 models, 500 requests": Recipe(configurations=24, requests=500),
    "24 models, 100 classes": Recipe(configurations=24, classes=100),
    "Heavy-tailed costs": Recipe(tail=1.5),
    "A tight budget": Recipe(share=0.03),
    "A wide budget": Recipe(share=1.0),
    "3 budgets": Recipe(budgets=3),
    "Quotes a third of the truth": Recipe(quoted=1 / 3),
    "Quotes ten times the truth": Recipe(quoted=10.0),
    "Quotes that follow the cost": Recipe(follows=True),
}


def useless(recipe: Recipe) -> Recipe:
    return replace(recipe, telling=0.0)


def requests(recipe: Recipe, variant: int) -> pl.DataFrame:
    """A request earns 1 or 0, as a judge passes its answer or not, with a little noise on top."""
    random = np.random.default_rng(variant)
    count, cells = recipe.requests, (recipe.classes, recipe.configurations)
    shares = 1 / np.arange(1, recipe.classes + 1) if recipe.rare else np.ones(recipe.classes)
    classes = random.choice(recipe.classes, count, p=shares / shares.sum())
    size = np.linspace(0, 1, recipe.configurations)
    effects = random.normal(0, 1, (recipe.classes, 1)) + random.normal(0, 0.8, cells)
    skill = 2 * size + random.normal(0, 0.3, len(size)) + recipe.telling * effects
    passed = skill[classes] + random.logistic(size=(count, len(size))) > 0
    rewards = 0.8 * passed + 0.2 * random.random(passed.shape)
    columns = {"class": classes, **{f"reward{k}": own for k, own in enumerate(rewards.T)}}
    for j in range(recipe.budgets):
        effects = random.normal(0, 0.6, (recipe.classes, 1)) + random.normal(0, 0.2, cells)
        means = 30**size * np.exp(random.normal(0, 0.3, len(size)) + recipe.telling * effects)
        costs = means[classes] * random.lognormal(0, recipe.tail, passed.shape)
        guesses = costs * random.lognormal(0, 0.3, costs.shape)
        quotes = recipe.quoted * (guesses if recipe.follows else costs.mean(axis=0) + 0 * costs)
        for k in range(recipe.configurations):
            columns |= {f"cost{k}_{j}": costs[:, k], f"quote{k}_{j}": quotes[:, k]}
    return pl.DataFrame(columns)


def sweep_of(
    recipe: Recipe, variant: int, folder: Path, by_class: bool, delay: int | None, **flags: Any
) -> Sweep:
    frame = requests(recipe, variant)

    def amounts(column: str) -> str:
        return ", ".join(f'b{j} = "{column}_{j}"' for j in range(recipe.budgets))

    lines = ['[trace]\nwindow = "shuffled"', f"resources = {{ {amounts('cost0')} }}"]
    lines += ['context = "class"'] * by_class + [f"delay = {delay}"] * (delay is not None)
    for j in range(recipe.budgets):
        usual = frame.select(f"^cost.*_{j}$").to_numpy().mean()
        lines += ["[budget]"] * (j == 0) + [f"per_period.b{j} = {recipe.share * usual}"]
    for k in range(recipe.configurations):
        lines.append(f'[[configuration]]\nname = "m{k}"\nreward = "reward{k}"')
        lines.append(f"use = {{ {amounts(f'cost{k}')} }}")
        lines += [f"quote.use = {{ {amounts(f'quote{k}')} }}"] * (delay is not None)
    (path := folder / "synthetic-routing.toml").write_text("\n".join(lines))
    return prepare(path, frame, **flags)
