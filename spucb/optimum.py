"""`spucb oracle`: an experiment's benchmarks and optimal plan, for its first seed."""

from itertools import product

from replay.scenarios.optima import Setting, measure, residuals
from replay.sweeps.sweep import Sweep
from spucb.terminal import say, table


def show_oracle(sweep: Sweep) -> None:
    scenario, chunks = sweep.scenario, sweep.rows.chunks
    for horizon, rho in product(scenario.budgets, sweep.experiment.rho):
        setting = Setting(sweep.experiment.seeds[0], rho, horizon)
        known = measure(scenario, chunks, setting)
        say(f"\nrho {rho:g}, T {horizon:,}, seed {setting.seed}", "bold")
        names = ("v_mix", "v_fixed", "v_hindsight")
        table(
            ["benchmark", "per period"], [[name, f"{getattr(known, name):.6g}"] for name in names]
        )
        weights = (f"{weight:.4f}" for weight in known.optimum.mixture)
        table(["configuration", "mixture"], zip(scenario.configurations, weights, strict=True))
        amounts = known.optimum.price, scenario.budget(rho, horizon) / horizon
        cells = ([f"{value:.6g}" for value in column] for column in amounts)
        table(
            ["resource", "price", "budget per period"], zip(scenario.resources, *cells, strict=True)
        )
        misses = residuals(scenario, chunks, setting, known.optimum)
        table(
            ["optimality condition", "relative residual"],
            [[n, f"{v:.1e}"] for n, v in misses.items()],
        )
