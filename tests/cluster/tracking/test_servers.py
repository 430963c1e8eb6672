"""A real MLflow server on a real PostgreSQL, behind a gate that can refuse or dawdle."""

import http.client
import itertools
import threading
import time
from collections import Counter
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
import sqlalchemy

import spucb
from benchmarks.servers import MlflowServer, Postgres, programs
from replay.results.folder import ResultsFolder
from tests.support.mlflow_store import logged
from tests.support.sweeps import cli, ended, start, wait_for

pytestmark = pytest.mark.skipif(not programs(), reason="PostgreSQL is not installed")


@pytest.fixture(scope="module")
def database():
    with Postgres() as running:
        yield running


@pytest.fixture(scope="module")
def server(database, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("server"))
        running = MlflowServer(database.uri).start()
    yield running
    running.kill()


@pytest.fixture
def gate(server):
    """Its `rule` may answer a request with a status in the server's place."""

    class Handler(BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            proxy.seen.append((self.path, body))
            status, reply = proxy.rule(self.path), b"no"
            if not status:
                upstream = http.client.HTTPConnection("127.0.0.1", server.port)
                upstream.request(
                    self.command, self.path, body, {"Content-Type": "application/json"}
                )
                status, reply = (answer := upstream.getresponse()).status, answer.read()
            self.send_response(status)
            self.send_header("Content-Length", str(len(reply)))
            self.end_headers()
            self.wfile.write(reply)

        do_GET = do_POST = do_PUT = forward

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as proxy:
        proxy.seen, proxy.url = [], f"http://127.0.0.1:{proxy.server_port}"
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield proxy
        proxy.shutdown()


@pytest.fixture(autouse=True)
def results(in_own_folder, monkeypatch):
    spucb.run(
        "example-1", policy="random", seeds="1-24", horizon=5, out="o", local=True, no_mlflow=True
    )


def assert_each_run_once(server, name):
    runs = [run for run in logged(server.url) if run.data.tags["spucb.folder"] == name]
    children = [run.data.tags["spucb.run_id"] for run in runs if "spucb.run_id" in run.data.tags]
    assert sorted(children) == sorted(spucb.load_results("o")["run_id"])
    assert Counter(run.info.status for run in runs) == {"FINISHED": 26}


def folder_id():
    return ResultsFolder("o").manifest()["id"]


@pytest.mark.parametrize("status", [401, 403])
def test_a_refusal_stops_it_at_once(gate, status):
    gate.rule = lambda _: status
    outcome = cli("sync", "o", "--tracking-uri", gate.url)
    assert outcome.status == 1 and f"({status})" in outcome.output
    assert len([path for path, _ in gate.seen if "experiments" in path]) == 1


def test_where_nothing_may_be_deleted_old_means_are_marked_and_logging_goes_on(gate, server):
    gate.rule = lambda path: 403 if path.endswith("runs/delete") else None
    assert cli("sync", "o", "--tracking-uri", gate.url).status == 0
    spucb.run("o", seeds="1-25", local=True, no_mlflow=True)
    assert [cli("sync", "o", "--tracking-uri", gate.url).status for _ in range(2)] == [0, 0]
    ours = [run for run in logged(server.url) if run.data.tags["spucb.folder"] == folder_id()]
    means = {run.data.tags["spucb.kind"]: run.data.params.get("seeds") for run in ours}
    assert (means["summary"], means["outdated"], len(ours)) == ("25", "24", 28)


def test_it_backs_off_and_logs_the_overview_first(gate, server):
    statuses = itertools.cycle([429, 503, *[None] * 12])
    gate.rule = lambda _: next(statuses)
    assert cli("sync", "o", "--tracking-uri", gate.url).status == 0
    assert_each_run_once(server, folder_id())
    created = [body for path, body in gate.seen if path.endswith("runs/create")]
    kinds = [
        next(k for k in ("summary", "run", "sweep") if f'"{k}"'.encode() in b) for b in created
    ]
    assert [kind for kind, _ in itertools.groupby(kinds)] == ["sweep", "summary", "run"]


@pytest.mark.parametrize("through", ["the server", "the database itself"])
def test_an_outage_of_the_database_leaves_each_run_once(database, server, through):
    def count(sql):
        with sqlalchemy.create_engine(
            database.uri, poolclass=sqlalchemy.NullPool
        ).connect() as link:
            return len(link.execute(sqlalchemy.text(sql)).all())

    uri = server.url if through == "the server" else database.uri
    before, command = count("SELECT 1 FROM runs"), ("sync", "o", "--tracking-uri", uri)
    process = start(*command)
    wait_for(lambda: count("SELECT 1 FROM runs") > before + 3)
    database.crash()
    time.sleep(1)
    database.start()
    if ended(process).status:
        assert cli(*command).status == 0
    assert_each_run_once(server, folder_id())
    assert not count("SELECT 1 FROM metrics GROUP BY run_uuid, key, step HAVING count(*) > 1")
