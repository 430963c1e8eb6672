"""A built-in policy's snapshot as a NumPy archive, which holds no code."""

import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from policies.catalogue import POLICIES
from policies.helpers.errors import InputError
from replay.common.atomic import remove_stale_drafts, replacing


def write(path: str | PathLike[str], snapshot: dict[str, Any]) -> None:
    remove_stale_drafts(Path(path))
    with replacing(Path(path)) as file:
        np.savez(file, facts=json.dumps(snapshot["facts"]), **snapshot["arrays"])


@contextmanager
def reading(path: str | PathLike[str]) -> Iterator[dict[str, Any]]:
    """The file's snapshot. If it can't be restored inside the block, the error names the file."""
    try:
        with np.load(path) as archive:
            arrays = dict(archive)
        facts = json.loads(str(arrays.pop("facts")))
        if str(facts["policy"]).partition(":")[0].strip().lower() not in POLICIES:
            raise ValueError("it names no built-in policy. If a later release wrote it, upgrade.")
        yield {"facts": facts, "arrays": arrays}
    except (OSError, EOFError, ValueError, KeyError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is not a whole file from Controller.save(): {error}") from None
