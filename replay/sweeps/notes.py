"""What a user should be told of a sweep before it runs."""

import unicodedata
from collections.abc import Iterator
from itertools import islice

import numpy as np

from replay.engine.run import SEASONS_NEED_A_BUDGET
from replay.scenarios.scenario import Scenario, Setting, TraceScenario
from replay.scenarios.windows import Rows
from replay.sweeps.experiment import Experiment, TraceExperiment
from replay.traces.summary import TraceSummary

_MANY = 0.05  # the share of oversized requests that is worth a note
_LOOKED_AT = 2**18  # requests
_THIN, _NAMED = 30, 20  # rows in a cell of a log, below which it is named; and the most that are


def notes_on(
    experiment: Experiment, scenario: Scenario, rows: Rows, trace: TraceSummary | None
) -> Iterator[str]:
    seeds = list(dict.fromkeys(experiment.seeds))
    yield from _oversized(
        scenario, rows, Setting(seeds[0], min(experiment.rho), min(scenario.limits))
    )
    yield from _spelt_twice(scenario)
    if trace and not trace.stragglers:  # or the trace's own note says it
        yield from _stragglers(scenario, rows, Setting(seeds[0], 1.0, min(scenario.limits)))
    if isinstance(scenario, TraceScenario) and isinstance(experiment, TraceExperiment):
        yield from _on_idle_keys(experiment, scenario)
        yield from _on_a_served_log(scenario, len(seeds))
    if isinstance(scenario, TraceScenario) and len(seeds) > 1:
        yield from _on_seeds(scenario, seeds, max(scenario.limits))


def _on_idle_keys(experiment: TraceExperiment, scenario: TraceScenario) -> Iterator[str]:
    if experiment.trace.wait and not experiment.queue:
        yield "trace.wait is shown only beside the waits of a queue. Add a [queue] table."
    if scenario.seasons and scenario.held.all():
        yield SEASONS_NEED_A_BUDGET
    if experiment.trace.speedup != 1 and (scenario.by_default & scenario.held).any():
        yield "A default capacity follows the load, and so undoes trace.speedup. Give [capacity]."


def _on_a_served_log(scenario: TraceScenario, seeds: int) -> Iterator[str]:
    if not scenario.log:
        return
    by = "by the class and by chance alone" if scenario.contexts else "by chance alone"
    yield (
        "The log has only the served outcome, so a request's outcomes are drawn from rows of its "
        f"kind that each configuration served, at any time. This assumes that its router chose {by}"
        ", and that outcomes didn't drift. If it knew more about a request, these figures can be "
        "far too good, and nothing in the log shows that. Each seed resamples the log, so "
        + (
            "the intervals include the log's own sampling, and more seeds won't close them."
            if seeds > 1
            else "one seed can't show the log's own sampling. Give 20 or so."
        )
    )
    counts, classes = scenario.log.counts, scenario.contexts or ("all requests",)
    thin = np.argwhere((counts < _THIN) & (counts.sum(axis=1, keepdims=True) > 0)).tolist()
    if thin := sorted(thin, key=lambda cell: counts[*cell]):
        named = (
            f"{(classes[c] or '(none)')[:60]} under {scenario.configurations[k]} ({counts[c, k]})"
            for c, k in thin[:_NAMED]
        )
        yield (
            f"{len(thin):,} cell(s) have fewer than {_THIN} rows: {', '.join(named)}"
            f"{', ...' * (len(thin) > _NAMED)}. Their outcomes are uncertain beyond the intervals, "
            "and an empty one borrows from the other classes. Merge classes, or log more."
        )


def _oversized(scenario: Scenario, rows: Rows, setting: Setting) -> Iterator[str]:
    """For each limit that many requests exceed by themselves, under any configuration."""
    limits = scenario.limits_of(rows, setting)
    over, count = np.zeros(len(limits)), 0
    stream = scenario.stream(rows, setting.horizon, scenario.chunk_size)
    for by_seed in islice(stream, _LOOKED_AT // scenario.chunk_size):
        arrivals = by_seed(setting.seed)
        over += (arrivals.table[:, arrivals.columns].min(axis=1) > limits).sum(axis=0)
        count = arrivals.stop
    for j in np.flatnonzero(over >= _MANY * count):
        yield (
            f"At rho {setting.rho:g}, {over[j] / count:.0%} of the requests need more "
            f"{scenario.resources[j]} by themselves than its "
            f"{'capacity' if scenario.held[j] else 'whole budget'} of {limits[j]:.6g}. "
            "Check the units."
        )


def _stragglers(scenario: Scenario, rows: Rows, setting: Setting) -> Iterator[str]:
    bulk = scenario.bulk_of(rows, setting)
    if bulk and (outside := setting.horizon - (bulk.last - bulk.first + 1)):
        yield (
            f"{outside:,} of seed {setting.seed}'s {setting.horizon:,} requests lie far in time "
            "from the others. They are played, but a default capacity and the utilisation leave "
            "out their time."
        )


def _spelt_twice(scenario: Scenario) -> Iterator[str]:
    """The first two classes that differ only in case, width, or the punctuation that ends them."""
    seen: dict[str, str] = {}
    for name in filter(None, scenario.contexts):
        plain = unicodedata.normalize("NFKC", name).casefold().strip(" .,;:")
        if (other := seen.setdefault(plain, name)) != name:
            yield (
                f"'{other[:60]}' and '{name[:60]}' count as two classes. If they are one, join "
                "them in trace.context, with LOWER, REPLACE or CASE WHEN."
            )
            return


def _on_seeds(scenario: TraceScenario, seeds: list[int], horizon: int) -> Iterator[str]:
    windows = scenario.windows
    if not scenario.is_seeded(horizon):
        yield (
            "The seeds change nothing in the requests, as there is no noise and one window. They "
            "move only a policy's own random draws. For evidence across the trace, use --window "
            "disjoint with a horizon well below its rows."
        )
    elif windows.kind == "random":
        starts = sorted(windows.shift(seed, horizon) for seed in seeds)
        covered = horizon + int(np.minimum(np.diff(starts), horizon).sum())
        if covered < len(seeds) * horizon:
            yield (
                f"The {len(seeds):,} windows of {horizon:,} rows overlap: together they hold "
                f"{covered:,} rows, as many as {covered / horizon:,.1f} separate ones. So the "
                "intervals are too narrow for other periods. Try --window disjoint."
            )
