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

_MOST = 10  # sweeps
_DIFFERENCE = {
    "difference": pl.Float64,
    "difference_low": pl.Float64,
    "difference_high": pl.Float64,
    "paired": pl.Boolean,
}


@dataclass(frozen=True)
class Comparison:
    names: list[str]
    manifests: list[dict[str, Any]]
    runs: list[pl.DataFrame]
    missing: list[int]  # how many runs of each failed or are unfinished

    @classmethod
    def of(cls, paths: Sequence[str | PathLike[str]]) -> Self:
        folders = [ResultsFolder(path) for path in paths]
        if not 2 <= len(folders) <= _MOST:
            raise InputError(
                f"A comparison takes 2 to {_MOST} results folders; got {len(folders)}. "
                "`spucb report DIR` compares the policies within one."
            )
        manifests, runs = [each.manifest() for each in folders], [each.runs() for each in folders]
        for folder, own in zip(folders, runs, strict=True):
            if own.is_empty():
                raise InputError(f"{folder.path} has no finished run. Run its sweep again.")
        missing = [f.run_list().height - own.height for f, own in zip(folders, runs, strict=True)]
        return cls(_names(folders), manifests, runs, missing)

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

    @cached_property
    def table(self) -> pl.DataFrame:
        """A row for each sweep, policy and setting, with its CR less that in the first sweep."""
        cases = [own.partition_by("label", *self.matched_on, as_dict=True) for own in self.runs]
        tables = []
        for number, name in enumerate(self.names):
            summary = statistics.summarise(self.runs[number])
            found = [
                self.difference(number, cases[number][case], cases[0][case])
                if number and case in cases[0]
                else {}
                for case in summary.select("label", *self.matched_on).rows()
            ]
            shown = *statistics.CASE, "seeds", "cr", "cr_low", "cr_high", "cr_worst", "reward"
            summary = summary.select(pl.lit(name).alias("sweep"), *shown)
            columns = {key: [each.get(key) for each in found] for key in _DIFFERENCE}
            tables.append(summary.hstack(pl.DataFrame(columns, _DIFFERENCE)))
        return pl.concat(tables)

    def difference(self, number: int, ours: pl.DataFrame, first: pl.DataFrame) -> dict[str, Any]:
        """The mean CR of some runs of a sweep less that of some of the first, with its interval.

        It is taken seed by seed if they met the same requests. Otherwise the interval is Welch's.
        """
        ours, first = ours.drop_nulls("cr"), first.drop_nulls("cr")
        if ours.is_empty() or first.is_empty():
            return {}
        pairs = ours.select("seed", "horizon", "cr").join(first, on=["seed", "horizon"])
        same = requests_of(self.manifests[number]) == requests_of(self.manifests[0])
        if paired := same and pairs.height > 0:
            samples = [(pairs["cr"] - pairs["cr_right"]).to_numpy()]
        else:
            samples = [ours["cr"].to_numpy(), -first["cr"].to_numpy()]
        mean = float(sum(each.mean() for each in samples))
        found = {"difference": mean, "paired": paired}
        if min(map(len, samples)) > 1:
            reach = _reach(samples)
            found |= {"difference_low": mean - reach, "difference_high": mean + reach}
        return found


def _reach(samples: list[np.ndarray]) -> float:
    """Half the 95% interval of the sum of independent samples' means."""
    sizes = np.array([len(each) for each in samples])
    variances = np.array([each.var(ddof=1) for each in samples]) / sizes
    if not (total := variances.sum()):
        return 0.0
    freedom = 1 / ((variances / total) ** 2 / (sizes - 1)).sum()
    return float(stdtrit(freedom, 0.975) * np.sqrt(total))


def _names(folders: list[ResultsFolder]) -> list[str]:
    """As much of the end of each path as tells them apart."""
    paths = [each.path.resolve().parts for each in folders]
    for depth in range(1, max(map(len, paths)) + 1):
        if len(set(names := ["/".join(parts[-depth:]) for parts in paths])) == len(paths):
            return names
    twice = next(f.path for f, parts in zip(folders, paths, strict=True) if paths.count(parts) > 1)
    raise InputError(f"{twice} is given twice. Name each folder once.")
