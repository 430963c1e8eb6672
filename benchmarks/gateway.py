"""A gateway's bad days, as Markdown: python -m benchmarks.gateway PROMPTS

PROMPTS is the file that `spucb fetch llm-routing` downloads. The prompts are drawn from it with
replacement. The outages and the traffic are synthetic.
"""

import json
import math
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import spucb
from policies.helpers.arrays import Floats, Integers

QUOTES = np.array([0.00003, 0.0006, 0.01])
FAVOURITE, OTHERS = 1, [0, 2]
REQUESTS, DAYS = 20_000, 30
_MAKERS = "meta-llama", "mistralai", "google"
_SEEDS = range(5)


class Prompts(NamedTuple):
    classes: Integers
    rewards: Floats  # (N, 3)
    bills: Floats  # (N, 3)

    @classmethod
    def read(cls, path: Path) -> "Prompts":
        rows = [json.loads(line) for line in path.read_bytes().splitlines()]
        sources = [row["source"].partition("/")[0] for row in rows]
        arms = [{n.partition("/")[0]: arm for n, arm in row["arms"].items()} for row in rows]
        rewards, bills = (
            [[a[m][key] for m in _MAKERS] for a in arms] for key in ("reward", "cost")
        )
        return cls(np.unique(sources, return_inverse=True)[1], np.array(rewards), np.array(bills))

    def drawn(self, count: int, seed: int) -> "Prompts":
        rows = np.random.default_rng(seed).integers(len(self.classes), size=count)
        return Prompts(*(each[rows] for each in self))


@dataclass(frozen=True)
class Trouble:
    """What happens to the favourite model from request `start` to `stop`."""

    start: int = REQUESTS // 2
    stop: int = REQUESTS
    quality: float = 1.0  # NaN if it is down
    bill: float = 1.0
    says_so: bool = True  # whether the gateway calls `fail`, or settles NaN and 0
    barred: bool = False  # whether the gateway leaves it out of `allowed`


TROUBLES = {
    "It dies": Trouble(quality=math.nan),
    "It dies, and is settled as NaN with a bill of 0": Trouble(quality=math.nan, says_so=False),
    "It loses 40% of its quality": Trouble(quality=0.6),
    "Its bills rise tenfold": Trouble(bill=10),
}
NONE, LEFT_OUT = Trouble(stop=0), Trouble(start=0, barred=True)


def serve(
    gate: spucb.Controller, prompts: Prompts, trouble: Trouble, delay: int, times: Any = None
) -> tuple[Integers, Floats]:
    """Each prompt's model, or -1 if it was refused, and its reward. Nothing is tried twice."""
    models, earned = np.full(len(prompts.classes), -1), np.zeros(len(prompts.classes))
    in_flight = deque[tuple[int, spucb.Ticket, float, float]]()
    for t, (kind, rewards, bills) in enumerate(zip(*prompts, strict=True)):
        is_bad = trouble.start <= t < trouble.stop
        allowed = OTHERS if is_bad and trouble.barred else None
        ticket = gate.open(None if times is None else times[t], kind, allowed)
        k = ticket.configuration
        if gate.decide(ticket, 1.0, [QUOTES[k]]):
            quality, bill = (trouble.quality, trouble.bill) if is_bad and k == FAVOURITE else (1, 1)
            models[t], earned[t] = k, np.nan_to_num(rewards[k] * quality)
            in_flight.append((t, ticket, rewards[k] * quality, bills[k] * bill))
        while in_flight and in_flight[0][0] <= t - delay:
            _, ticket, reward, bill = in_flight.popleft()
            if math.isnan(reward) and trouble.says_so:
                gate.fail(ticket)
            else:
                gate.settle(ticket, reward, [0.0 if math.isnan(reward) else bill])
    return models, earned


def on_a_bad_day(
    prompts: Prompts, trouble: Trouble, seed: int, dollars: float = 0.0002345, delay: int = 20
) -> tuple[Integers, Floats]:
    budget, classes = [dollars * REQUESTS], range(prompts.classes.max() + 1)
    gate = spucb.Controller("adaptive", 3, budget, REQUESTS, seed, contexts=classes, late=True)
    return serve(gate, prompts.drawn(REQUESTS, seed), trouble, delay)


# The rate on each day, in any units.
TRAFFIC: dict[str, Callable[[Floats], Any]] = {
    "Steady": np.ones_like,
    "By day and night": lambda day: 1 + 0.8 * np.sin(2 * np.pi * day),
    "Five days a week": lambda day: day % 7 < 5,
    "Tripled in the last week": lambda day: 1 + 2 * (day >= DAYS - 7),
    "Doubling each week": lambda day: 2 ** (day / 7),
    "A third of it on the first day": lambda day: np.where(day < 1, 14.5, 1),
}


def in_a_month(
    prompts: Prompts, traffic: str, seed: int, count: int = 6000, dollars: float = 0.0002345
) -> tuple[float, float]:
    """The share refused, and the reward over that of the best plan for the same prompts."""
    days = np.linspace(0, DAYS, 10**5)
    rates = TRAFFIC[traffic](days).astype(float)
    times = np.sort(np.random.default_rng([seed, 1]).choice(days, count, p=rates / rates.sum()))
    drawn, classes = prompts.drawn(count, seed), range(prompts.classes.max() + 1)
    gate = spucb.Controller(
        "adaptive", 3, [dollars * count], seed=seed, contexts=classes, late=True, until=DAYS
    )
    models, earned = serve(gate, drawn, NONE, 0, times)
    rewards, bills = (
        np.array([each[drawn.classes == c].mean(0) for c in classes]) for each in drawn[1:]
    )
    shares = np.bincount(drawn.classes) / count
    best = spucb.solve_saddle(rewards[..., None], bills[..., None, None], [dollars], shares=shares)
    return np.mean(models < 0), earned.mean() / best.value


def main() -> None:
    prompts, later = Prompts.read(Path(sys.argv[1])), slice(REQUESTS // 2, None)
    without = np.mean([on_a_bad_day(prompts, LEFT_OUT, seed)[1][later] for seed in _SEEDS])
    print("| Halfway | Its later traffic | Later reward | Traffic after it recovers |")
    print("|---|---|---|---|")
    for name, trouble in TROUBLES.items():
        runs = np.array([on_a_bad_day(prompts, trouble, seed) for seed in _SEEDS])[..., later]
        brief = Trouble(**vars(trouble) | {"start": 5000, "stop": 10_000})
        back, usual = (
            np.mean([on_a_bad_day(prompts, each, s)[0][11_500:12_000] == FAVOURITE for s in _SEEDS])
            for each in (brief, NONE)
        )
        share, reward = np.mean(runs[:, 0] == FAVOURITE), runs[:, 1].mean() / without
        print(f"| {name} | {share:.1%} | {reward:.3f} | {back / usual:.0%} |", flush=True)
    print("\n| Traffic | Refused | Share of the best reward |\n|---|---|---|")
    for name in TRAFFIC:
        refused, share = np.mean([in_a_month(prompts, name, seed) for seed in range(10)], axis=0)
        print(f"| {name} | {refused:.1%} | {share:.3f} |", flush=True)


if __name__ == "__main__":
    main()
