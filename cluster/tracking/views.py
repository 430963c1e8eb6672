"""A view in the MLflow UI of the sweeps that some results folders last ran."""

import hashlib
import re
import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

from mlflow.entities import Run

from cluster.tracking import charts, colours
from cluster.tracking.entries import Entries
from cluster.tracking.retries import RetryingClient, one_line
from cluster.tracking.store import open_store, search
from cluster.tracking.tracker import SUMMARISED, Tracker, state_of
from cluster.tracking.uri import Destination
from policies.helpers.errors import InputError
from replay.common.redact import redact
from replay.results.comparison import folder_names
from replay.results.folder import ResultsFolder
from replay.results.regret import is_charged_evenly


class View(NamedTuple):
    experiments: list[str]  # their ids
    key: str
    prefixes: list[str]  # for each folder, what the names of its summaries begin with


def view_of(folders: Sequence[ResultsFolder], uri: str) -> View:
    """Store a view of their summaries."""
    entries = [Entries(each.manifest(), each.run_list()) for each in folders]
    try:
        client = RetryingClient(open_store(uri), lambda _: None)
        experiments = _experiments(client)
        found = [
            _summaries(client, experiments, folder, own.sweep_key)
            for folder, own in zip(folders, entries, strict=True)
        ]
        shown = dict.fromkeys(chart for own in entries for chart in own.headline())
        stored = _store(client, [run for each in found for run in each], list(shown))
        return View(*stored, _told_apart(client, folders, found))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"MLflow at {redact(uri, uri)} gave no view: {one_line(error, uri)}. "
            "Check --tracking-uri, and that you may tag its runs."
        ) from None


def _experiments(client: Any) -> list[str]:
    page = client.search_experiments()
    found = list(page)
    while page.token:
        found += (page := client.search_experiments(page_token=page.token))
    return [each.experiment_id for each in found]


def _summaries(client: Any, experiments: list[str], folder: ResultsFolder, key: str) -> list[Run]:
    """Those of the folder's sweep, oldest first, where it was logged last.

    If the folder has gone on without MLflow since, they are brought up to date.
    """
    ours = f"tags.`spucb.folder` = '{folder.identity()}' and tags.`spucb.key` = '{key}'"
    sweeps = sorted(search(client, experiments, ours), key=lambda run: -(run.info.end_time or 0))
    for sweep in sweeps:
        experiment = sweep.info.experiment_id
        if sweep.data.tags.get(SUMMARISED) != state_of(folder):
            to = Destination(client.tracking_uri, client.get_experiment(experiment).name)
            with folder.locked():
                Tracker(folder, to).summarise(lambda: None)
        condition = f"tags.`spucb.sweep` = '{sweep.info.run_id}' and {charts.SUMMARIES}"
        if summaries := list(search(client, [experiment], condition)):
            return summaries[::-1]
    raise InputError(
        f"This MLflow store lacks the sweep in {folder.path}. Log it with `spucb sync "
        f"{shlex.quote(str(folder.path))}`, or name its store with --tracking-uri."
    )


def _told_apart(client: Any, folders: Sequence[ResultsFolder], found: list[list[Run]]) -> list[str]:
    """Beside other sweeps, each one's names begin with its folder's, and say if its curves are
    those of an earlier release.
    """
    if len(folders) == 1:
        return [""]
    prefixes = []
    for folder, name, summaries in zip(folders, folder_names(folders), found, strict=True):
        older = " (charged evenly)" * is_charged_evenly(folder.manifest())
        prefixes.append(prefix := f"{name[-40:]}{older}: ")
        for run in summaries:
            own = re.sub(r"^(#\d+ |[^|]*?: )+", "", run.info.run_name)
            if run.info.run_name != prefix + own:
                client.update_run(run.info.run_id, name=prefix + own)
    return prefixes


def _store(client: Any, summaries: list[Run], shown: list[charts.Chart]) -> tuple[list[str], str]:
    """A search can't ask for this sweep or that, so the summaries get a tag to search for."""
    sweeps = dict.fromkeys(run.data.tags["spucb.sweep"] for run in summaries)
    view = hashlib.sha256(" ".join(sweeps).encode()).hexdigest()[:12]
    chosen = colours.distinct(
        {run.info.run_id: run.data.tags.get(colours.TAG) for run in summaries}
    )
    for run in summaries:
        tags = {f"spucb.view.{view}": "yes", colours.TAG: chosen[run.info.run_id]}
        for name, value in tags.items() - run.data.tags.items():
            client.set_tag(run.info.run_id, name, value)
    experiments = list(dict.fromkeys(run.info.experiment_id for run in summaries))
    state = charts.view_state(f"tags.`spucb.view.{view}` = 'yes'", shown, len(summaries))
    for experiment in experiments:
        client.set_experiment_tag(experiment, charts.TAG + view, state)
    return experiments, view
