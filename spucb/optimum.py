"""`spucb oracle`: an experiment's benchmarks and optimal plan, for its first seed."""

from itertools import product

import numpy as np

from policies.helpers.errors import InputError
from replay.results import presentation, tables
from replay.scenarios.optima import residuals
from replay.scenarios.scenario import Setting
from replay.sweeps.measuring import measure
from replay.sweeps.sweep import Sweep
from spucb.terminal import say, table


def show_oracle(sweep: Sweep) -> None:
    if sweep.scenario.queueing:
        raise InputError(
            "With a queue there is no benchmark, as the bound assumes that nothing waits. Use "
            "`spucb run`, or remove the [queue] table."
        )
    for horizon, rho in product(sweep.scenario.limits, sweep.experiment.rho):
        setting = Setting(sweep.experiment.seeds[0], rho, horizon)
        say(f"\n{presentation.setting(rho, horizon)}, seed {setting.seed}", "bold")
        _show_setting(sweep, setting)


def _show_setting(sweep: Sweep, setting: Setting) -> None:
    scenario = sweep.scenario
    known = measure(scenario, sweep.rows, setting, schedule=False)
    values = {name: getattr(known, name) for name in tables.BENCHMARKS}
    values["v_no_context"] = known.v_no_context
    if known.first_come is not None:
        values["first-come"] = known.first_come / setting.horizon
    table(
        ["benchmark", "per period"], [[n, f"{v:.6g}"] for n, v in values.items() if v is not None]
    )
    weights = np.char.mod("%.4f", known.optimum.mixture).tolist()
    if known.optimum.mixture.ndim == 1:
        table(["configuration", "mixture"], zip(scenario.configurations, weights, strict=True))
    else:
        by_class = zip(scenario.contexts, weights, strict=True)
        rows = [["(none)" if name is None else name, *own] for name, own in by_class]
        table(["class", *scenario.configurations], sorted(rows))

    limits = known.limits / np.where(scenario.held, 1, setting.horizon)
    rows = [
        [name, f"{price:.6g}", f"{limit:.6g}"]
        for name, price, limit in zip(scenario.resources, known.optimum.price, limits, strict=True)
    ]
    if scenario.timed:
        table(["resource", "mean price", "capacity, or budget per period"], rows)
        say(f"The bound is within {known.bound_gap:.2%} of the LP over time.")
        return
    table(["resource", "price", "budget per period"], rows)
    misses = residuals(scenario, sweep.rows, setting, known.optimum)
    rows = [[name, f"{miss:.1e}"] for name, miss in misses.items()]
    table(["optimality condition", "relative residual"], rows)
