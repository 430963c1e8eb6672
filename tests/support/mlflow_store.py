"""Reading back what an MLflow store has."""

from mlflow import MlflowClient


def logged(uri, kind=None):
    """All live runs of all live experiments."""
    client, runs, token = MlflowClient(uri), [], None
    experiments = [each.experiment_id for each in client.search_experiments()]
    while True:
        runs += (page := client.search_runs(experiments, page_token=token))
        if not (token := page.token):
            return [run for run in runs if kind in (None, run.data.tags["spucb.kind"])]
