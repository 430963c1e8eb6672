"""What is kept, and said, when a command replaces the tables of another sweep in its folder."""

import hashlib
import shlex
from contextlib import suppress

import polars as pl

from policies.helpers.errors import InputError
from replay.common.atomic import write_bytes
from replay.results import presentation
from replay.results.folder import MANIFEST, ResultsFolder
from replay.sweeps.sweep import Sweep
from replay.traces.opening import FRAME

_RUN = ["label", "seed", "rho", "horizon"]


def keep_replaced(folder: ResultsFolder, sweep: Sweep, run_list: pl.DataFrame) -> str | None:
    """If the folder's tables have runs that `sweep` lacks, copy their manifest and say so."""
    if not (folder.path / MANIFEST).exists():
        return None
    earlier = folder.manifest()
    with suppress(InputError):  # without its list of runs, the folder has no tables to lose
        shown = folder.run_list().join(folder.finished(), on="run_id", how="semi")
        same = earlier["digest"] in (sweep.digest, sweep.earlier_digest)
        lost = shown.join(run_list, on=_RUN, how="anti") if same else shown
        if lost.is_empty():
            return None
        content = (folder.path / MANIFEST).read_bytes()
        copy = folder.path / f"sweep-{hashlib.sha256(content).hexdigest()[:8]}.json"
        write_bytes(copy, content)
        title = presentation.title(earlier)
        what = f"another sweep, {title}" + ", which had other settings or another trace" * (
            earlier["experiment"]["name"] == sweep.experiment.name
        )
        if same:
            what = f"{title}, and leaves out {lost.height:,} of its {shown.height:,} runs"
        return (
            f"This replaces the tables and the report in {folder.path} of {what}. Its runs are "
            f"kept. To get them back{_needing(earlier, sweep)}: spucb run {shlex.quote(str(copy))}"
        )
    return None


def _needing(earlier: dict, sweep: Sweep) -> str:
    """The trace, where the earlier sweep's is no longer to be found under its name."""
    was, now = earlier["trace"], sweep.trace
    changed = was and now and was["name"] == now.name and was["digest"] != now.digest
    if changed or (was and was["name"] == FRAME):
        return ", with --trace for the trace as it was then"
    return ""
