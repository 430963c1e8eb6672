"""Parquet, and Arrow's files and streams, which Feather is too."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import polars as pl
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq

from policies.helpers.errors import InputError
from replay.traces.reading.files import TableFile
from replay.traces.reading.rows import Block, Findings, Table, Wanted

MARKS = {b"PAR1": "Parquet", b"ARROW1": "Arrow", b"FEA1": "Feather", b"\xff\xff\xff\xff": "Arrow"}
_ROWS = 2**18


class Columnar(Table):
    unit = "row"

    def __init__(self, file: TableFile, mark: bytes) -> None:
        super().__init__(file, None)
        self._mark = mark
        with self._opened() as (schema, _):
            self.header = schema.names

    @contextmanager
    def _opened(self, names: list[str] | None = None) -> Iterator[tuple[Any, Iterator[Any]]]:
        """Its schema and its batches; of a Parquet file, with only those columns."""
        with self.file.path.open("rb") as file, tempfile.TemporaryFile() as unpacked:
            source: Any = file
            if file.read(len(self._mark)) != self._mark:
                unpacked.writelines(self.file.chunks())
                source = unpacked
            source.seek(0)
            try:
                yield self._contents(source, names)
            except (pa.ArrowException, OSError, ValueError, pl.exceptions.PolarsError) as error:
                raise InputError(
                    f"{self.name} is a cut or damaged {MARKS[self._mark]} file ({error}). "
                    "Copy it again."
                ) from None

    def _contents(self, source: Any, names: list[str] | None) -> tuple[Any, Iterator[Any]]:
        if self._mark == b"PAR1":
            parquet = pq.ParquetFile(source)
            return parquet.schema_arrow, parquet.iter_batches(_ROWS, columns=names)
        if self._mark == b"ARROW1":
            arrow = pa.ipc.open_file(source)
            return arrow.schema, map(arrow.get_batch, range(arrow.num_record_batches))
        if self._mark == b"FEA1":
            table = pyarrow.feather.read_table(source)
            return table.schema, iter(table.to_batches(_ROWS))
        stream = pa.ipc.open_stream(source)
        return stream.schema, stream

    def _read(self, findings: Findings, wanted: Wanted) -> Iterator[Block]:
        row, names = 1, self.header or []
        places = [at for at in range(len(names)) if not wanted or at in wanted]
        # Parquet picks columns by name, and takes a dot for a path into a nested one.
        by_name = (
            self._mark == b"PAR1" and len(set(names)) == len(names) and "." not in "".join(names)
        )
        with self._opened([names[at] for at in places] if by_name else None) as (_, batches):
            for whole in batches:
                batch = whole if by_name else whole.select(places)
                batch.validate(full=True)  # Arrow's files are read as they lie, and trusted
                lines = pl.int_range(row, row + len(batch), eager=True)
                columns = dict(zip(places, map(pl.Series, batch.columns), strict=True))
                yield Block.of_some(lines, columns, len(names))
                row += len(batch)
