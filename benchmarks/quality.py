"""Every policy on the wide family, as Markdown: python -m benchmarks.quality [SPEC...]"""

import sys
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks.family import FAMILY, scenario
from policies.catalogue import POLICIES
from policies.helpers.arrays import Floats
from replay.plugins.specs import Spec, parse_spec
from replay.scenarios.scenario import Scenario, Setting
from replay.sweeps.batch import Job, RunBatch
from replay.sweeps.measuring import measure
from replay.traces.spool import Spool

VARIANTS = range(100, 104)  # adaptive was developed on others
SEEDS = range(1, 26)


def ratios_on(drawn: Scenario, rho: float, labels: Sequence[Spec], seeds: Sequence[int]) -> Floats:
    """(seeds, policies) competitive ratios."""
    specs = [parse_spec(label) for label in labels]
    no_rows, rows = Spool(0), []
    (horizon,) = drawn.limits
    for seed in seeds:
        setting = Setting(seed, rho, horizon)
        known = {setting: measure(drawn, no_rows, setting)}
        batch = RunBatch(drawn, no_rows, [Job("", spec, setting) for spec in specs], known, horizon)
        records, failures, *_ = batch.play()
        if failures:
            raise RuntimeError(*failures.values())
        rows.append([each["reward"][-1] / horizon / each["v_mix"] for each in records])
    return np.array(rows)


def ratios(
    labels: Sequence[str], variants: Sequence[int], seeds: Sequence[int], name: str
) -> Floats:
    """(variants * seeds, policies) competitive ratios on one scenario."""
    recipe = FAMILY[name]
    drawn = (scenario(recipe, variant) for variant in variants)
    return np.vstack([ratios_on(each, recipe.rho, labels, seeds) for each in drawn])


def main() -> None:
    labels = list(dict.fromkeys([*POLICIES, *sys.argv[1:]]))
    learners = [at for at, label in enumerate(labels) if label not in ("oracle", "random")]
    with ProcessPoolExecutor() as pool:
        results = dict(
            zip(FAMILY, pool.map(partial(ratios, labels, VARIANTS, SEEDS), FAMILY), strict=True)
        )
    print(f"Synthetic. Mean CR (worst seed) over {len(VARIANTS) * len(SEEDS)} runs.\n")
    print(f"| Scenario | {' | '.join(labels)} |\n|{'---|' * (len(labels) + 1)}")
    for name, table in {**results, "**All**": np.vstack(list(results.values()))}.items():
        cells = (f"{column.mean():.3f} ({column.min():.2f})" for column in table.T)
        print(f"| {name} | {' | '.join(cells)} |")
    print("\nWhere `adaptive` is not the best learner (paired difference in CR, ± 95%):\n")
    for name, table in results.items():
        best = max(learners, key=lambda at: table[:, at].mean())
        if labels[best] != "adaptive":
            lead = table[:, best] - table[:, labels.index("adaptive")]
            reach = 1.98 * lead.std(ddof=1) / np.sqrt(len(lead))
            print(f"- {name}: `{labels[best]}` leads by {lead.mean():.4f} ± {reach:.4f}")


if __name__ == "__main__":
    main()
