"""Several sweeps' results side by side, each set against the first."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import Any, Self

import numpy as np
import polars as pl
from scipy.special import stdtrit

from policies.helpers.errors import InputError
from replay.results import statistics
from replay.results.differences import differences, requests_of
from replay.results.folder import ResultsFolder
from replay.results.queue_tables import is_queued
from replay.results.tables import RESAMPLED
from replay.sweeps.changes import MOST_SWEEPS

# What the difference from the first sweep is called, by figure.
DIFFERENCES = {"cr": "difference", "reward": "reward_difference"}
_DIFFERENCE: dict[str, Any] = {"paired": pl.Boolean} | {
    name + end: pl.Float64 for name in DIFFERENCES.values() for end in ("", "_low", "_high")
}
_SHOWN = (
    *(*statistics.CASE, "seeds", "cr", "cr_low", "cr_high", "cr_worst", "reward"),
    *("difference", "difference_low", "difference_high", "paired", "reward_low", "reward_high"),
    *("reward_difference", "reward_difference_low", "reward_difference_high"),
)
_OF_QUEUES = "^(wait_|slowdown|expired|utilisation/|logged_(wait|slowdown))(?s:.*)$"


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    manifests: list[dict[str, Any]]
    runs: list[pl.DataFrame]
    missing: list[int]  # how many runs of each failed or are unfinished

    @classmethod
    def of(cls, paths: Sequence[str | PathLike[str]], names: Sequence[str] = ()) -> Self:
        """Without `names`, the sweeps are called after their folders."""
        folders = [ResultsFolder(path) for path in paths]
        if not 2 <= len(folders) <= MOST_SWEEPS:
            raise InputError(
                f"A comparison takes 2 to {MOST_SWEEPS} results folders; got {len(folders)}. "
                "`spucb report DIR` compares the policies within one."
            )
        manifests, runs = [each.manifest() for each in folders], [each.runs() for each in folders]
        for folder, own in zip(folders, runs, strict=True):
            if own.is_empty():
                raise InputError(f"{folder.path} has no finished run. Run its sweep again.")
        missing = [f.run_list().height - own.height for f, own in zip(folders, runs, strict=True)]
        return cls(list(names) or folder_names(folders), manifests, runs, missing)

    @cached_property
    def differences(self) -> dict[str, list[str]]:
        return differences(self.manifests, self.runs)

    @cached_property
    def matched_on(self) -> list[str]:
        """Rho or the horizon, if some sweep has several, or all have the same.

        Where each sweep has one value of its own, that is the very thing being compared.
        """
        return [
            name
            for name in statistics.SETTING
            if name not in self.differences or any(own[name].n_unique() > 1 for own in self.runs)
        ]

    @property
    def is_of_queues(self) -> bool:
        return all(map(is_queued, self.manifests))

    @cached_property
    def summaries(self) -> pl.DataFrame:
        """The sweeps' own summaries, one after another, with each one's name under `sweep`."""
        own = (statistics.summarise(each) for each in self.runs)
        named = zip(self.names, own, strict=True)
        return pl.concat(
            (each.select(pl.lit(name).alias("sweep"), pl.all()) for name, each in named),
            how="diagonal_relaxed",
        )

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each sweep, policy and setting, with its CR and reward less the first's."""
        cases = [own.partition_by("label", *self.matched_on, as_dict=True) for own in self.runs]
        tables = []
        for number, name in enumerate(self.names):
            runs, figures = self.runs[number], list(DIFFERENCES)
            summary = statistics.with_intervals(runs.lazy(), statistics.CASE, figures, figures)
            worst = runs.group_by(statistics.CASE).agg(cr_worst=pl.col("cr").min())
            summary = summary.join(worst, on=statistics.CASE, maintain_order="left")
            found = [
                self.difference(number, cases[number][case], cases[0][case])
                if number and case in cases[0]
                else dict.fromkeys(_DIFFERENCE)
                for case in summary.select("label", *self.matched_on).rows()
            ]
            summary = summary.hstack(pl.DataFrame(found, _DIFFERENCE))
            tables.append(summary.select(pl.lit(name).alias("sweep"), *_SHOWN))
        table = pl.concat(tables)
        if any(map(is_queued, self.manifests)):
            table = table.hstack(self.summaries.select(_OF_QUEUES))
        return table

    def difference(self, number: int, ours: pl.DataFrame, first: pl.DataFrame) -> dict[str, Any]:
        """The mean CR and reward of some runs of a sweep, less those of some of the first.

        They are taken seed by seed if they met the same requests. Otherwise an interval is Welch's.
        """
        same = requests_of(self.manifests[number]) == requests_of(self.manifests[0])
        found: dict[str, Any] = dict.fromkeys(_DIFFERENCE)
        for figure, name in DIFFERENCES.items():
            own, theirs = ours.drop_nulls(figure), first.drop_nulls(figure)
            if own.is_empty() or theirs.is_empty():
                continue
            pairs = own.select("seed", "horizon", figure).join(theirs, on=["seed", "horizon"])
            found["paired"] = same and pairs.height > 0
            if found["paired"]:
                samples = [(pairs[figure] - pairs[f"{figure}_right"]).to_numpy()]
            else:
                samples = [own[figure].to_numpy(), -theirs[figure].to_numpy()]
            found[name] = mean = float(sum(each.mean() for each in samples))
            if min(map(len, samples)) > 1:
                reach = _reach(samples, RESAMPLED in own.columns or RESAMPLED in theirs.columns)
                found |= {f"{name}_low": mean - reach, f"{name}_high": mean + reach}
        return found


def _reach(samples: list[np.ndarray], is_resampled: bool) -> float:
    """Half the 95% interval of the sum of independent samples' means: see `with_intervals`."""
    sizes = np.array([len(each) for each in samples])
    variances = np.array([each.var(ddof=1) for each in samples]) * (1 / sizes + is_resampled)
    if not (total := variances.sum()):
        return 0.0
    freedom = 1 / ((variances / total) ** 2 / (sizes - 1)).sum()
    return float(stdtrit(freedom, 0.975) * np.sqrt(total))


def folder_names(folders: Sequence[ResultsFolder]) -> list[str]:
    """As much of the end of each path as tells them apart."""
    paths = [each.path.resolve().parts for each in folders]
    for depth in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["/".join(parts[-depth:]) for parts in paths])) == len(paths):
            return names
    twice = next(f.path for f, parts in zip(folders, paths, strict=True) if paths.count(parts) > 1)
    raise InputError(f"{twice} is given twice. Name each folder once.")
