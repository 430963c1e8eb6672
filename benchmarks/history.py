"""What a history is worth to `adaptive`, as Markdown: python -m benchmarks.history [CASES]

CASES is a folder with hotel-year.toml and Topaloglu's rm_*.txt; what isn't there is passed over.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np

from benchmarks.airline import Airline
from benchmarks.family import FAMILY, scenario
from benchmarks.quality import VARIANTS, ratios_on
from benchmarks.timing import one_run
from policies.adaptive import Adaptive
from policies.base import History, RunView
from policies.helpers.arrays import Floats
from replay.scenarios.scenario import Setting
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import prepare

# By column, the factor on the history's rewards; None for no history.
HISTORIES = {"No history": None, "History": 1.0, "Rewards doubled": 2.0, "Rewards halved": 0.5}
_SCENARIOS = ("plain", "K = 20", *(name for name in FAMILY if name.startswith("drift")))
_SEEDS = range(1, 4)
_FLIGHTS = 1000  # runs of each airline


class Misjudging(Adaptive):
    """`adaptive`, told a history whose rewards are `factor` times the true ones, or none."""

    factor: float | None = 1.0

    def start(self, run: RunView) -> None:
        assert run.history is not None
        rewards, uses = run.history
        run.history = None if self.factor is None else History(self.factor * rewards, uses)


def misjudging(factor: float | None) -> Misjudging:
    policy = Misjudging()
    policy.factor = factor
    return policy


def on_family(name: str, variants: range = VARIANTS, seeds: range = _SEEDS) -> Floats:
    """The mean CR under each of HISTORIES, which is one more draw of the whole run."""
    policies = [*map(misjudging, HISTORIES.values())]
    drawn = (replace(scenario(FAMILY[name], each), seasons=1) for each in variants)
    return np.mean([ratios_on(each, FAMILY[name].rho, policies, seeds) for each in drawn], (0, 1))


def on_experiment(path: Path) -> list[float]:
    ratios = []
    for factor in HISTORIES.values():
        sweep = prepare(path, policies=misjudging(factor))
        (horizon,) = sweep.scenario.limits
        known = measure(sweep.scenario, sweep.rows, Setting(1, sweep.experiment.rho[0], horizon))
        ratios.append(one_run(sweep)() / horizon / known.v_mix)
    return ratios


def main() -> None:
    cases = Path(sys.argv[1] if sys.argv[1:] else "../shared/history")
    print(f"| Case | {' | '.join(HISTORIES)} |\n|{'---|' * (len(HISTORIES) + 1)}")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for name, row in zip(_SCENARIOS, pool.map(on_family, _SCENARIOS), strict=True):
            print(f"| Synthetic, {name} | {' | '.join(f'{cr:.3f}' for cr in row)} |", flush=True)
        for path in cases.glob("*.toml"):
            print(f"| {path.stem} | {' | '.join(f'{cr:.3f}' for cr in on_experiment(path))} |")
        for path in sorted(cases.glob("rm_*.txt")):
            cells = []
            for factor in HISTORIES.values():
                fly = partial(Airline.read(path).revenue, "adaptive", 10 if factor else 0, factor)
                runs = _FLIGHTS if factor == 1 else _FLIGHTS // 5
                revenues = np.array([*pool.map(fly, range(runs), chunksize=20)])
                cells.append(f"{revenues.mean():,.0f} ± {1.96 * revenues.std() / runs**0.5:.0f}")
            print(f"| `{path.stem}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
