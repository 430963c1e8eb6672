"""How much of each resource an experiment has: its capacity, or its budget."""

from itertools import compress

import numpy as np
from numpy.typing import NDArray

from policies.helpers.arrays import Floats
from policies.helpers.errors import InputError, suggest
from replay.scenarios.scenario import default_limits
from replay.sweeps.experiment import Experiment
from replay.traces.reading.names import find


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
        if settings.queue and (lacking := [*compress(resources, self.by_default)]):
            raise InputError(
                f"a queue needs the cluster's size, and {', '.join(lacking)} has none. Under "
                f"[capacity], add {lacking[0]} = N, or remove that resource."
            )
        if timed and not self.held.any():
            raise InputError(
                "there is a duration, but every resource is under [budget], so nothing is given "
                "back. Move one to [capacity], or remove the duration."
            )

    @property
    def by_default(self) -> NDArray[np.bool_]:
        return np.isnan(self.fixed) & np.isnan(self.per_period)

    def limits(self, horizon: int, means: Floats) -> Floats:
        """The limits that the experiment gives, and for the others the default from `means`."""
        limits = default_limits(means, self.held, horizon)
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
