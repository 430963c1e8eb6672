"""What a user is told at the end of a sweep, by the command and by `spucb.run` alike."""

import os
import shlex
import traceback
from pathlib import Path

from cluster.driver import Finished
from cluster.tracking import uri
from cluster.tracking.process_handle import TrackingState
from replay.common.redact import redact
from replay.plugins.origins import is_ours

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


def first_failures(failures: dict[str, list[str]]) -> str:
    return "\n".join(
        f"{names[0]}{f', and {len(names) - 1:,} more' if names[1:] else ''}:\n{reason}"
        for reason, names in list(failures.items())[:_SHOWN]
    )


def failures(finished: Finished) -> str:
    return (
        f"{first_failures(finished.failures)}\n{finished.failed:,} run(s) failed. All are in "
        f"{finished.folder / 'failures.txt'}."
    )


def from_the_users_line(error: BaseException) -> str:
    """Its traceback without the frames that lead to the user's code, if it has any of that."""
    frames = error.__traceback__
    while frames and is_ours(frames.tb_frame.f_code.co_filename):
        frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames or error.__traceback__))
