"""What one `run` plays: a sweep, or with a list in --set, a sweep for each value."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from cluster.driver import RunOptions, default_folder, prepared
from cluster.runtime.session import ray_session
from replay.results.comparison import Comparison
from replay.sweeps import changes
from replay.sweeps.sweep import Sweep
from replay.traces.source import Notify, silent


class Case(NamedTuple):
    sweep: Sweep
    options: RunOptions
    own: changes.Changes  # what sets it apart from the others

    @property
    def name(self) -> str:
        return ", ".join(f"{key}={value}" for key, value in self.own.items())


@contextmanager
def planned(
    options: RunOptions,
    prepare: Callable[..., Sweep],
    given: changes.Given,
    notify: Notify = silent,
) -> Iterator[list[Case]]:
    """All are checked before any is played. Several go in folders of their own, and share a Ray."""
    grid = changes.cases(given)
    if len(grid) == 1:
        with prepared(options, partial(prepare, set=grid[0]), notify) as sweep:
            yield [Case(sweep, options, {})]
        return
    sweeps = [prepare(set=each, notify=notify) for each in grid]
    root, cases = Path(options.out or default_folder(sweeps[0])), []
    varied = changes.varied(grid)
    folders = [_folder_name(each) for each in varied]
    for number, (sweep, own, folder) in enumerate(zip(sweeps, varied, folders, strict=True), 1):
        is_its_own = [each.lower() for each in folders].count(folder.lower()) == 1
        out = root / (folder if is_its_own else f"{number}-{folder}")
        cases.append(Case(sweep, replace(options, out=out), own))
    with ExitStack() as stack:
        if options.embeds_ray:
            stack.enter_context(ray_session(None, options.workers))
        yield cases


def _folder_name(own: changes.Changes) -> str:
    name = "_".join(f"{key}-{value}" for key, value in own.items())
    return re.sub(r"[^\w.-]+", "-", name).strip("-.")[:100]


def compared(cases: list[Case]) -> tuple[Comparison, Path]:
    """The comparison of several that were played, and the page that is written for it."""
    from replay.report.comparison_page import write_comparison  # Matplotlib is slow to load

    folders: list[Any] = [case.options.out for case in cases]
    comparison = Comparison.of(folders, [case.name for case in cases])
    return comparison, write_comparison(comparison, folders[0].parent)
