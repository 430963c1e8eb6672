"""Writing finished runs straight into an SQLite store, which MLflow's client does slowly.

The rows are those that the client would write, which a test holds us to. At any other revision of
the schema, or with other columns, there is no direct writer, and the client does the work.
"""

import sqlite3
import time
import uuid
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path
from typing import Self

from cluster.tracking.entries import Entry
from cluster.tracking.uri import sqlite_file

_TESTED_ON = ("f4a9b2c7d1e6",)  # revisions of the schema: MLflow 3.18
_COLUMNS = {
    "runs": "run_uuid name source_type source_name entry_point_name user_id status start_time "
    "end_time source_version lifecycle_stage artifact_uri experiment_id deleted_time",
    "tags": "key value run_uuid",
    "params": "key value run_uuid",
    "metrics": "key value timestamp run_uuid step is_nan",
    "latest_metrics": "key value timestamp step is_nan run_uuid",
    "inputs": "input_uuid source_type source_id destination_type destination_id step",
    "input_tags": "input_uuid name value",
}
# A new run copies its sweep's row, except for the fields that are its own.
_LIKE_PARENT = (
    "INSERT INTO runs SELECT :id, :name, source_type, source_name, entry_point_name, user_id, "
    "'FINISHED', :now, :now, source_version, lifecycle_stage, "
    "replace(artifact_uri, run_uuid, :id), experiment_id, deleted_time "
    "FROM runs WHERE run_uuid = :parent",
    "INSERT INTO inputs SELECT :id, source_type, source_id, destination_type, :id, step "
    "FROM inputs WHERE destination_type = 'RUN' AND destination_id = :parent LIMIT 1",
    "INSERT INTO input_tags SELECT :id, name, value FROM input_tags WHERE input_uuid = "
    "(SELECT input_uuid FROM inputs WHERE destination_type = 'RUN' AND destination_id = :parent)",
)
_BUSY = 30.0  # seconds to wait for another writer


class DirectWriter:
    def __init__(self, database: Path) -> None:
        self._database = database

    @classmethod
    def open(cls, uri: str) -> Self | None:
        if (database := sqlite_file(uri)) is None:
            return None
        with closing(sqlite3.connect(database, timeout=_BUSY)) as store:
            (revision,) = store.execute("SELECT version_num FROM alembic_version").fetchone()
            if revision not in _TESTED_ON:
                return None
            for table, columns in _COLUMNS.items():
                found = [row[1] for row in store.execute(f"PRAGMA table_info({table})")]
                if found != columns.split():
                    return None
        return cls(database)

    def insert(self, parent: str, children: Sequence[tuple[Entry, dict[str, str]]]) -> list[str]:
        """Add entries with their tags, all or none, and return their MLflow ids."""
        ids = [uuid.uuid4().hex for _ in children]
        with closing(sqlite3.connect(self._database, timeout=_BUSY)) as store, store:
            for run, (entry, tags) in zip(ids, children, strict=True):
                now = int(time.time() * 1000)
                for statement in _LIKE_PARENT:
                    store.execute(
                        statement, {"id": run, "name": entry.name, "now": now, "parent": parent}
                    )
                named = tags | {"mlflow.runName": entry.name}
                for table, pairs in (("tags", named), ("params", entry.params)):
                    store.executemany(f"INSERT INTO {table} VALUES (?, ?, '{run}')", pairs.items())
                latest = {point[0]: point for point in entry.points}.values()
                store.executemany(
                    f"INSERT INTO metrics VALUES (?, ?, {now}, '{run}', ?, 0)", entry.points
                )
                store.executemany(
                    f"INSERT INTO latest_metrics VALUES (?, ?, {now}, ?, 0, '{run}')", latest
                )
        return ids
