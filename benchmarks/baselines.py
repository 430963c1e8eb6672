"""What Polars alone takes over a table of Alibaba 2018."""

from pathlib import Path

import polars as pl

from replay.traces.formats import FORMATS

FULL_SIZE = 14_295_731
_NAMES = FORMATS["alibaba-2018"].names
_TYPES = dict.fromkeys(_NAMES, pl.String) | {
    "start_time": pl.Int64,
    "end_time": pl.Int64,
    "plan_cpu": pl.Float64,
    "plan_mem": pl.Float64,
}


def repeated(sample: Path, times: int, folder: Path) -> Path:
    with (trace := folder / f"{times}-times.csv").open("wb") as file:
        file.writelines([sample.read_bytes()] * times)
    return trace


def read_alibaba(trace: Path) -> pl.DataFrame:
    return pl.read_csv(trace, has_header=False, schema=_TYPES)


def polars_sort(trace: Path) -> None:
    """Read the four columns that the paper needs, filter as it does, and sort."""
    start, end, cpu, mem = needed = [pl.col(name) for name in _NAMES[-4:]]
    rows = pl.scan_csv(trace, has_header=False, schema=_TYPES).select(needed)
    rows.filter(end > start, cpu > 0, mem > 0).sort(start, maintain_order=True).collect()
