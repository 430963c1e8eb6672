"""What the runs of a setting are measured against, worked out once for all policies."""

from collections.abc import Iterable
from dataclasses import replace

from replay.plugins.specs import parse_spec
from replay.scenarios.optima import Optima, in_a_queue, over_time, under_budgets
from replay.scenarios.scenario import Scenario, Setting
from replay.scenarios.windows import Rows
from replay.sweeps.batch import Job, RunBatch
from replay.sweeps.waits import as_logged


def measure(scenario: Scenario, rows: Rows, setting: Setting, schedule: bool = True) -> Optima:
    """The oracle's `schedule` takes time and memory, so it is made only on demand."""
    if not scenario.timed:
        return under_budgets(scenario, rows, setting)
    if scenario.queueing:
        known = in_a_queue(scenario, rows, setting, schedule)
        return replace(known, logged=as_logged(scenario, rows, setting, known))
    known = over_time(scenario, rows, setting, schedule)
    job = Job("", parse_spec("first-come"), setting)
    result = RunBatch(scenario, rows, [job], {setting: known}).play()
    if result.failures:
        raise RuntimeError(*result.failures.values())
    return replace(known, first_come=float(result.records[0]["reward"][-1]))


def measure_all(
    scenario: Scenario, rows: Rows, settings: Iterable[Setting], schedule: bool
) -> dict[Setting, Optima]:
    """Under capacity, seeds that meet the same arrivals share one bound."""
    shared: dict[Setting, Optima] = {}
    known = {}
    for setting in settings:
        same = scenario.timed and not scenario.is_seeded(setting.horizon)
        alike = setting._replace(seed=0) if same else setting
        if alike not in shared:
            shared[alike] = measure(scenario, rows, setting, schedule)
        known[setting] = shared[alike]
    return known
