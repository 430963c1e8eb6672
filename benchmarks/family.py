"""A wide family of synthetic scenarios. Every seed draws its own arrivals."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from policies.base import History
from policies.helpers.arrays import Floats, read_only
from replay.scenarios.arrivals import UNTIMED, Arrivals
from replay.scenarios.scenario import Scenario
from replay.scenarios.windows import Rows


@dataclass(frozen=True)
class ExpressionSet:
    configurations: int = 5
    resources: int = 2
    rho: float = 0.7  # the budget is rho times half the mean use
    horizon: int = 5000
    rewards: str = "normal"  # or lognormal, pareto, jackpot, linear
    spread: float = 0.3  # of a reward, against its mean
    use_spread: float = 0.4
    complementary: bool = False  # each configuration leans on one resource
    drift: str = ""  # rising, falling, waves, seasons, bursts, heavier, lighter or swap

    def draw(
        self, shape: np.random.Generator, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Rewards (T, K) and uses (T, K, d). `shape` picks the means, and `random` the arrivals."""
        size = (self.horizon, self.configurations)
        mean_use = shape.uniform(0.2, 1.0, (self.configurations, self.resources))
        if self.complementary:
            own = np.arange(self.configurations) % self.resources
            mean_use *= np.where(own[:, None] == np.arange(self.resources), 1.5, 0.05)
        mean_reward = mean_use.sum(axis=1) * shape.uniform(0.6, 1.4, self.configurations)
        uses = mean_use * random.lognormal(0, self.use_spread, (*size, self.resources))
        prizes = shape.uniform(0.02, 1.0, self.configurations) ** 2 * 0.5 + 0.02
        factors = {
            "normal": lambda: np.maximum(random.normal(1, self.spread, size), 0),
            "lognormal": lambda: random.lognormal(0, self.spread, size),
            "pareto": lambda: random.pareto(2.5, size) * 1.5,
            "jackpot": lambda: (random.random(size) < prizes) / prizes,
            "linear": lambda: uses.sum(axis=2) / mean_use.sum(axis=1),
        }
        rewards = mean_reward * factors[self.rewards]()

        time = np.linspace(0, 1, self.horizon)[:, None]
        levels = {"rising": 0.6 + 0.8 * time, "falling": 1.4 - 0.8 * time}
        levels["waves"] = 1 + 0.3 * np.sin(8 * np.pi * time)
        levels["seasons"] = 1 + 1.2 * np.exp(-(((time - 0.7) / 0.15) ** 2))
        rewards *= levels.get(self.drift, 1.0)
        if self.drift == "swap":  # halfway, the configurations trade places
            late = slice(self.horizon // 2, None)
            rewards[late] = np.roll(rewards[late], 1, 1)
            uses[late] = np.roll(uses[late], 1, 1)
        elif self.drift in ("bursts", "heavier", "lighter"):
            bursts = random.lognormal(0, 0.5, self.horizon // 50 + 1).repeat(50)[: self.horizon]
            scales = {"bursts": bursts[:, None], "heavier": 0.4 + 1.2 * time}
            scale = scales.get(self.drift, 2.2 * np.exp(-2.5 * time))
            rewards = rewards * scale
            uses = uses * scale[:, :, None]
        return rewards, uses


FAMILY = {
    "plain": ExpressionSet(),
    "short": ExpressionSet(horizon=300),
    "long": ExpressionSet(horizon=50_000),
    "one configuration": ExpressionSet(configurations=1, resources=3),
    "K = 20": ExpressionSet(configurations=20),
    "K = 20, d = 5": ExpressionSet(configurations=20, resources=5),
    "d = 1": ExpressionSet(resources=1),
    "d = 5": ExpressionSet(resources=5),
    "low noise": ExpressionSet(spread=0.02, use_spread=0.02),
    "heavy noise": ExpressionSet(spread=1.5),
    "heavy noise, K = 20": ExpressionSet(configurations=20, spread=1.5),
    "lognormal rewards": ExpressionSet(rewards="lognormal", spread=1.0),
    "Pareto rewards": ExpressionSet(rewards="pareto"),
    "rare jackpots": ExpressionSet(rewards="jackpot", configurations=8),
    "skewed use": ExpressionSet(use_spread=1.2),
    "all ties": ExpressionSet(rewards="linear"),
    "very tight": ExpressionSet(rho=0.05),
    "tight": ExpressionSet(rho=0.2),
    "slack": ExpressionSet(rho=1.8),
    "no limit": ExpressionSet(rho=6.0),
    "complementary": ExpressionSet(complementary=True, configurations=4),
    "complementary, d = 5": ExpressionSet(complementary=True, configurations=10, resources=5),
    "drift: rising rewards": ExpressionSet(drift="rising"),
    "drift: falling rewards": ExpressionSet(drift="falling"),
    "drift: waves": ExpressionSet(drift="waves"),
    "drift: bursts": ExpressionSet(drift="bursts"),
    "drift: heavier requests": ExpressionSet(drift="heavier"),
    "drift: shrinking requests": ExpressionSet(drift="lighter"),
    "drift: a high season": ExpressionSet(drift="seasons"),
    "drift: configurations swap": ExpressionSet(drift="swap"),
}


@dataclass(frozen=True, eq=False)
class Drawn(Scenario):
    """Like a trace, it is measured against each run's own arrivals."""

    recipe: ExpressionSet
    variant: int

    def _draw(self, *seed: int) -> tuple[Floats, Floats]:
        shape = np.random.default_rng(self.variant)
        return self.recipe.draw(shape, np.random.default_rng([self.variant, *seed]))

    def history(self, rows: Rows, seed: int, horizon: int) -> tuple[History | None, None]:
        """Another draw of the whole run, if `seasons` is 1. It has no classes."""
        return History(*self._draw(seed, 1)) if self.seasons else None, None

    def stream(self, rows: Rows, horizon: int, size: int) -> Iterator[Callable[[int], Arrivals]]:
        def arrivals(seed: int) -> Arrivals:
            rewards, uses = self._draw(seed)
            return Arrivals(0, rewards, read_only(uses.reshape(len(uses), -1)), self.columns)

        yield arrivals


def scenario(recipe: ExpressionSet, variant: int) -> Drawn:
    """`variant` picks the configurations' means."""
    _, uses = recipe.draw(np.random.default_rng(variant), np.random.default_rng(0))
    return Drawn(
        resources=tuple(map(str, range(recipe.resources))),
        configurations=tuple(map(str, range(recipe.configurations))),
        columns=np.arange(uses[0].size).reshape(uses[0].shape),
        timing=UNTIMED,
        held=np.zeros(recipe.resources, bool),
        limits={recipe.horizon: 0.5 * recipe.horizon * uses.mean(axis=(0, 1))},
        r_max=None,
        a_max=None,
        recipe=recipe,
        variant=variant,
    )
