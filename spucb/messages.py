"""What a user is told at the end of a sweep, by the command and by `spucb.run` alike."""

import os
import shlex
from pathlib import Path

from cluster.driver import Finished
from cluster.tracking import uri
from cluster.tracking.follower import Tracked
from replay.common.redact import redact

_SHOWN = 3  # distinct failures


def store_flag(store: str) -> str:
    """What another command needs in order to use the same store."""
    if store == (os.environ.get("MLFLOW_TRACKING_URI") or uri.DEFAULT):
        return ""
    return f" --tracking-uri {shlex.quote(store) if redact(store, store) == store else 'URI'}"


def unlogged(tracked: Tracked, runs: int, folder: Path) -> str:
    count = f"{runs - tracked.logged:,}" if tracked.experiment else f"up to {runs:,}"
    command = f"spucb sync {shlex.quote(str(folder))}{store_flag(tracked.uri)}"
    return (
        f"MLflow at {redact(tracked.uri, tracked.uri)} is incomplete: {tracked.error}\n"
        f"Unlogged: {count} of {runs:,} runs, the summaries and the report. The results are safe "
        f"in {folder}. To log the rest: {command}"
    )


def failures(finished: Finished) -> str:
    shown = [
        f"{names[0]}{f', and {len(names) - 1:,} more' if names[1:] else ''}:\n{reason}"
        for reason, names in list(finished.failures.items())[:_SHOWN]
    ]
    return "\n".join(
        [
            *shown,
            f"{finished.failed:,} run(s) failed. All are in {finished.folder / 'failures.txt'}.",
        ]
    )
