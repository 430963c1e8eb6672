"""Looking at a database before MLflow does, which would migrate an older one without asking."""

import shlex
from importlib.metadata import version
from importlib.resources import files

import sqlalchemy
from alembic.script import ScriptDirectory

from cluster.tracking.uri import is_database, sqlite_file
from policies.helpers.errors import InputError
from replay.common.redact import redact


def _found(uri: str) -> tuple[set[str], str | None]:
    """Its tables, and its revision."""
    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool)
    with engine.connect() as connection:
        tables = set(sqlalchemy.inspect(connection).get_table_names())
        if "alembic_version" not in tables:
            return tables, None
        return tables, connection.scalar(sqlalchemy.text("SELECT version_num FROM alembic_version"))


def refuse_other_revision(uri: str) -> None:
    """A database may be opened if it has nothing of MLflow's, or this MLflow's revision."""
    database = sqlite_file(uri)
    if not is_database(uri) or (database and not database.exists()):
        return
    tables, revision = _found(uri)
    if revision is None and not tables & {"experiments", "runs"}:
        return
    migrations = ScriptDirectory(str(files("mlflow") / "store" / "db_migrations"))
    if revision == migrations.get_current_head():
        return
    shown = shlex.quote(uri) if redact(uri, uri) == uri else "URI"
    older = revision is None or revision in {each.revision for each in migrations.walk_revisions()}
    cure = "upgrade mlflow here"
    if older:
        cure = f"back it up and run `mlflow db upgrade {shown}`, after which older ones refuse it"
    raise InputError(
        f"The store was made by {'an older' if older else 'another'} MLflow than "
        f"{version('mlflow')} (revision {revision}), and is left untouched. Either {cure}; or log "
        "elsewhere, as with --tracking-uri sqlite:///spucb.db."
    )
