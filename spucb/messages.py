"""What a user is told at the end of a sweep, by the command and by `spucb.run` alike."""

import os
import shlex
from pathlib import Path

from cluster.driver import Finished
from cluster.tracking import uri
from cluster.tracking.process_handle import TrackingState
from replay.common.redact import redact

_SHOWN = 3  # distinct failures


def store_flag(store: str) -> str:
    """What another command needs in order to use the same store."""
    if store == (os.environ.get("MLFLOW_TRACKING_URI") or uri.DEFAULT):
        return ""
    return f" --tracking-uri {shlex.quote(store) if redact(store, store) == store else 'URI'}"


def about_mlflow(tracked: TrackingState | None, runs: int, folder: Path) -> str | None:
    """What the store lacks, if anything."""
    if tracked is None or (tracked.complete and not tracked.unattached):
        return None
    store = f"MLflow at {redact(tracked.to.uri, tracked.to.uri)}"
    if tracked.complete:
        return (
            f"{store} has the runs, but not the report, which is in {folder}: {tracked.unattached}"
        )
    count = f"{runs - tracked.logged:,}" if tracked.experiment else f"up to {runs:,}"
    command = f"spucb sync {shlex.quote(str(folder))}{store_flag(tracked.to.uri)}"
    if tracked.to.experiment:
        command += f" --mlflow-experiment {shlex.quote(tracked.to.experiment)}"
    overview = "" if tracked.summarised else ", the summaries and the report"
    return (
        f"{store} is incomplete: {tracked.error}\n"
        f"Unlogged: {count} of {runs:,} runs{overview}. The results are safe "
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
