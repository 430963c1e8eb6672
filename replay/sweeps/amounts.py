"""How much of each resource an experiment has: its capacity, or its budget."""

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError, suggest
from replay.scenarios.scenario import Chunks, Scenario
from replay.sweeps.experiment import Experiment
from replay.traces.reading.names import find

_MANY = 0.05  # of the requests
_LOOKED_AT = 2**18  # requests


def resource(key: str, name: str, resources: list[str]) -> int:
    if (found := find(name, resources)) is None:
        raise InputError(f"{key}: there is no resource '{name}'. {suggest(name, resources)}")
    return resources.index(found)


class Amounts:
    """What `[capacity]` and `[budget]` give, by resource."""

    def __init__(self, settings: Experiment, resources: list[str], timed: bool) -> None:
        self._resources = resources
        self.fixed = np.full(len(resources), np.nan)  # a capacity, or a budget in total
        self.per_period = np.full(len(resources), np.nan)
        self.held: NDArray[np.bool_] = np.full(len(resources), timed)
        tables = {
            "capacity": settings.capacity or {},
            "budget.per_period": settings.budget.per_period,
            "budget.total": settings.budget.total,
        }
        given: dict[int, str] = {}
        for key, table in tables.items():
            for name, amount in table.items():
                j = resource(key, name, resources)
                if j in given:
                    raise InputError(
                        f"{name} is given twice, under {given[j]} and {key}. Keep one: a capacity "
                        "is given back, and a budget is used up."
                    )
                given[j] = key
                self.held[j] = key == "capacity"
                (self.per_period if key == "budget.per_period" else self.fixed)[j] = amount
        if timed and not self.held.any():
            raise InputError(
                "there is a duration, but every resource is under [budget], so nothing is given "
                "back. Move one to [capacity], or remove the duration."
            )

    @property
    def complete(self) -> bool:
        return not (np.isnan(self.fixed) & np.isnan(self.per_period)).any()

    def limits(self, horizon: int, means: Floats) -> Floats:
        """As given, else half of `means`: the mean use in a period, or of a capacity the load."""
        limits = 0.5 * means * np.where(self.held, 1, horizon)
        limits = np.where(np.isnan(self.fixed), limits, self.fixed)
        limits = np.where(np.isnan(self.per_period), limits, self.per_period * horizon)
        for name, limit, held in zip(self._resources, limits, self.held, strict=True):
            if held and not limit > 0:
                raise InputError(
                    f"the {horizon:,} arrivals hold no {name} between the first and the last, so "
                    "it has no mean load. Remove that resource, or give it under [capacity]."
                )
            if not limit > 0:
                raise InputError(
                    f"none of the {horizon:,} arrivals uses {name}, so its budget is not positive. "
                    "Remove that resource, or give it a budget under [budget]."
                )
        return limits


def oversized(scenario: Scenario, chunks: Chunks, rho: float) -> list[str]:
    """A note for each limit that many requests exceed by themselves, under any configuration."""
    horizon = min(scenario.limits)
    limits, count = scenario.limits_at(rho, horizon), min(horizon, _LOOKED_AT)
    over = np.zeros(len(limits))
    for by_seed in scenario.stream(chunks, count, scenario.chunk_size):
        arrivals = by_seed(0)
        over += (arrivals.table[:, arrivals.columns].min(axis=1) > limits).sum(axis=0)
    return [
        f"At rho {rho:g}, {share:.0%} of the requests need more {name} by themselves than its "
        f"{'capacity' if held else 'whole budget'} of {limit:.6g}. Check the units."
        for name, share, limit, held in zip(
            scenario.resources, over / count, limits, scenario.held, strict=True
        )
        if share >= _MANY
    ]
