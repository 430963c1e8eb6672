"""Parquet is packed in memory, so that a full disk is an OSError and not one of Polars' own."""

import io
from typing import Any

import polars as pl


def packed(frame: pl.DataFrame, **options: Any) -> bytes:
    frame.write_parquet(buffer := io.BytesIO(), **options)
    return buffer.getvalue()
