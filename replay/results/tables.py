"""From stored records to the two tables that users read: the runs, and their series."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from policies.helpers.arrays import Floats

PLAN = pl.Schema(
    {
        "run_id": pl.String,
        "policy": pl.String,
        "label": pl.String,
        "seed": pl.Int64,
        "rho": pl.Float64,
        "horizon": pl.Int64,
    }
)
_CURVES = ("reward", "used", "price", "mixture")
_RECORD = {
    **dict.fromkeys(("v_mix", "v_fixed", "v_hindsight"), pl.Float64),
    **dict.fromkeys(("accepted", "solves"), pl.Int64),
    **dict.fromkeys(("budget", "oracle_price", "oracle_mixture", *_CURVES), pl.List(pl.Float64)),
    "step": pl.List(pl.Int64),
}


def _named(records: pl.DataFrame, column: str, names: Sequence[str]) -> dict[str, Floats]:
    """A column of lists, each of whole rows of `names`, as a column for each name."""
    table = np.reshape(records[column].explode(empty_as_null=False).to_numpy(), (-1, len(names)))
    return {f"{column}/{name}": table[:, j] for j, name in enumerate(names)}


def _ratio(periods: str, benchmark: str) -> pl.Expr:
    """Null where nothing could be earned. Never clipped."""
    return pl.when(pl.col(benchmark) > 0).then(
        pl.col("reward") / (pl.col(periods) * pl.col(benchmark))
    )


def unfold(
    records: pl.DataFrame, resources: Sequence[str], configurations: Sequence[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """`records` has the columns of the plan and of a part."""
    series = (
        records.select(*PLAN, "step", "reward", "v_mix")
        .explode("step", "reward", empty_as_null=False)
        .with_columns(
            regret=pl.col("step") * pl.col("v_mix") - pl.col("reward"),
            cr=_ratio("step", "v_mix"),
            **_named(records, "used", resources),
            **_named(records, "price", resources),
            **_named(records, "mixture", configurations),
        )
        .drop("v_mix")
    )
    last = series.filter(pl.col("step") == pl.col("horizon"))
    runs = records.select(
        *PLAN,
        last["reward"],
        "v_mix",
        "v_fixed",
        "v_hindsight",
        last["regret"],
        last["cr"],
    ).with_columns(
        cr_fixed=_ratio("horizon", "v_fixed"),
        cr_hindsight=_ratio("horizon", "v_hindsight"),
        accepted=records["accepted"],
        solves=records["solves"],
        **_named(records, "budget", resources),
        **{
            f"{kind}/{name}": last[f"{kind}/{name}"]
            for kind in ("used", "price")
            for name in resources
        },
        **_named(records, "oracle_price", resources),
        **_named(records, "oracle_mixture", configurations),
    )
    return runs, series


def empty(
    resources: Sequence[str], configurations: Sequence[str]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    return unfold(pl.DataFrame(schema={**PLAN, **_RECORD}), resources, configurations)  # type: ignore[dict-item]
