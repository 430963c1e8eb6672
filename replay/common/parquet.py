"""Parquet is packed in memory, so that a full disk is an OSError and not one of Polars' own."""

import io
from typing import Any, BinaryIO

import polars as pl
import pyarrow.parquet as pq


def packed(frame: pl.DataFrame, **options: Any) -> bytes:
    frame.write_parquet(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


class Appender(pq.ParquetWriter):
    """Writes frames that are `like` one, a batch at a time."""

    def __init__(self, file: BinaryIO, like: pl.DataFrame) -> None:
        # Looking for repeats among measured numbers takes most of the time, and finds none.
        repeated = [name for name, kind in like.schema.items() if not kind.is_float()]
        super().__init__(file, like.to_arrow().schema, compression="zstd", use_dictionary=repeated)

    def append(self, frame: pl.DataFrame) -> None:
        self.write_table(frame.to_arrow())
