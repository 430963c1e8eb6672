"""What the figures draw from: a sweep's tables, and which settings get a panel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from replay.report.choice import Choice
from replay.results import presentation, statistics, tables
from replay.results.queue_tables import is_queued
from replay.results.waits import Unit
from replay.scenarios.windows import SPREAD

MAX_PANELS = 6
MAX_POLICIES = 16
MAX_GROUPS = 20
NO_GROUP = "(none)"


def spread_over(items: list[Any], most: int) -> list[Any]:
    """At most `most` of `items`, evenly from the first to the last."""
    return [
        items[i] for i in np.linspace(0, len(items) - 1, min(most, len(items))).round().astype(int)
    ]


def ranked(rows: pl.DataFrame) -> pl.DataFrame:
    """Best first. The oracle knows the future, so it comes last."""
    return rows.sort(pl.col("policy") == "oracle", -pl.col("cr").fill_null(0), "regret", "label")


@dataclass(frozen=True)
class SweepView:
    manifest: dict[str, Any]
    runs: pl.DataFrame
    series: pl.LazyFrame
    groups: pl.LazyFrame | None = None
    class_choices: pl.LazyFrame | None = None
    waits: pl.LazyFrame | None = None
    sizes: pl.LazyFrame | None = None
    choice: Choice | None = None

    def chosen(self, choice: Choice) -> "SweepView":
        """With only those policies, in their order."""
        place = pl.col("label").replace_strict(choice.only, range(len(choice.only)))

        def kept(table: Any) -> Any:
            return table.filter(pl.col("label").is_in(choice.only)).sort(place, maintain_order=True)

        tables = {n: each for n, each in vars(self).items() if isinstance(each, pl.LazyFrame)}
        lazy = {name: kept(table) for name, table in tables.items()}
        return replace(self, runs=kept(self.runs), choice=choice, **lazy)

    @property
    def is_queued(self) -> bool:
        return is_queued(self.manifest)

    @cached_property
    def unit(self) -> Unit:
        """Of waits."""
        return Unit.of(self.manifest, self.summary["wait_mean"])

    @cached_property
    def by_size(self) -> pl.DataFrame | None:
        return None if self.sizes is None else statistics.by_size(self.sizes)

    @cached_property
    def summary(self) -> pl.DataFrame:
        return statistics.summarise(self.runs)

    @cached_property
    def curves(self) -> pl.DataFrame:
        return statistics.mean_curves(self.series)

    @cached_property
    def labels(self) -> list[str]:
        """The policies that are drawn."""
        return self.summary["label"].unique(maintain_order=True).to_list()[:MAX_POLICIES]

    @cached_property
    def short(self) -> dict[str, str]:
        """Each label, with only what sets it apart."""
        labels = self.summary["label"].unique(maintain_order=True).to_list()
        given = self.choice.names if self.choice else {}
        return {n: given.get(n, short) for n, short in presentation.short_labels(labels).items()}

    @cached_property
    def distinctions(self) -> dict[str, presentation.Distinction]:
        return presentation.distinctions(list(self.short))

    @property
    def names(self) -> list[str]:
        return [self.short[label] for label in self.labels]

    @property
    def capacities(self) -> list[str]:
        return tables.capacities(self.manifest)

    @cached_property
    def has_unrewarded(self) -> bool:
        """Whether, under capacity, any request was turned away that would have earned nothing."""
        return bool(self.capacities) and self.summary["no_reward"].sum() > 0

    @property
    def has_one_clock(self) -> bool:
        """Whether the seeds' runs span the same times, or nearly."""
        return self.manifest["experiment"].get("trace", {}).get("window") not in SPREAD

    @cached_property
    def settings(self) -> list[tuple[float, int]]:
        return self.summary.select(statistics.SETTING).unique().sort("horizon", "rho").rows()

    @property
    def focus(self) -> tuple[float, int]:
        """For figures that show one setting: at the longest horizon, rho 1 or the middle one."""
        longest = [each for each in self.settings if each[1] == self.settings[-1][1]]
        return next((each for each in longest if each[0] == 1), longest[len(longest) // 2])

    @cached_property
    def reference(self) -> str:
        """What others are set against: unless one is chosen, the learner with the best mean, which
        may not lead.
        """
        if self.choice and self.choice.against:
            return self.choice.against
        if self.is_queued:
            waits = self.summary.group_by("label").agg(pl.mean("wait_mean"))
            return waits.sort("wait_mean", "label", nulls_last=True)["label"][0]
        means = self.summary.group_by("policy", "label").agg(pl.col("cr", "regret").mean())
        return ranked(means.filter(pl.col("label").is_in(self.labels)))["label"][0]

    @cached_property
    def paired(self) -> pl.DataFrame:
        return statistics.paired(self.runs, self.labels)

    @cached_property
    def by_group(self) -> pl.DataFrame | None:
        if self.groups is None:
            return None
        seeds = self.summary.select(*statistics.CASE, "seeds")
        totals = statistics.by_group(self.groups)
        return totals.join(seeds, on=statistics.CASE, maintain_order="left")

    @cached_property
    def by_class(self) -> pl.DataFrame | None:
        return None if self.class_choices is None else statistics.by_class(self.class_choices)

    @cached_property
    def benchmarks(self) -> pl.DataFrame:
        return statistics.by_setting(self.runs)

    def limits(self, rho: float, horizon: int, factor: float = 1.0) -> str:
        row = self.benchmarks.filter(rho=rho, horizon=horizon).row(0, named=True)
        return presentation.limits(row, factor)

    def described(self, rho: float, horizon: int) -> str:
        return f"{presentation.setting(rho, horizon)}: {self.limits(rho, horizon)}"

    def limit_column(self, resource: str) -> str:
        return f"{'capacity' if resource in self.capacities else 'budget'}/{resource}"

    @cached_property
    def focus_groups(self) -> pl.DataFrame | None:
        """Every group's rows for the setting in focus, counted per run."""
        if self.by_group is None:
            return None
        rho, horizon = self.focus
        per_run = pl.col("arrivals", "admitted", "^(asked|received)/(?s:.*)$") / pl.col("seeds")
        rows = self.by_group.filter(rho=rho, horizon=horizon)
        return rows.with_columns(pl.col("group").fill_null(NO_GROUP), per_run)

    @cached_property
    def largest_groups(self) -> pl.DataFrame | None:
        """Those rows of the largest groups, the largest first."""
        if (rows := self.focus_groups) is None:
            return None
        sizes = rows.group_by("group").agg(size=pl.col("arrivals").max())
        largest = sizes.sort("size", "group", descending=[True, False]).head(MAX_GROUPS)
        return largest.join(rows, on="group", maintain_order="left_right")

    def by_policy(self, table: pl.DataFrame, **equal: Any) -> list[tuple[int, pl.DataFrame]]:
        """The rows of `table` with these values, for each drawn policy that has any, by number."""
        parts = (table.filter(label=label, **equal) for label in self.labels)
        return [(number, part) for number, part in enumerate(parts) if part.height]
