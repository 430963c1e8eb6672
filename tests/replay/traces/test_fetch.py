import base64
import hashlib
import threading
import time
from dataclasses import replace
from email.utils import formatdate
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

import spucb
from replay.traces.fetch import fetched_path
from replay.traces.formats import FORMATS
from tests.support.sweeps import cli, play, write
from tests.support.traces import tarred

pytestmark = pytest.mark.slow


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.headers.get("Range"))
        self.server.logins.append(self.headers.get("Authorization"))
        mood = self.server.moods.pop(0) if self.server.moods else "well"
        if mood == "missing":
            return self.send_error(404)
        if isinstance(mood, tuple):
            self.send_response(mood[0])
            self.send_header("Retry-After", mood[1])
            return self.end_headers()
        start = (
            0 if mood in ("no ranges", "xml") else int(self.headers.get("Range", "bytes=0-")[6:-1])
        )
        body = {"xml": b"<?xml?><Error/>", "wrong": b"other bytes"}.get(mood, self.server.archive)[
            start:
        ]
        self.send_response(206 if start else 200)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[:1000] if mood == "cut" else body)

    def log_message(self, *_):
        pass


@pytest.fixture
def mirror(monkeypatch):
    """A server on loopback whose synthetic archive has the checksum that is expected."""
    spucb.write_synthetic_trace("t.csv", 1000)
    server = HTTPServer(("127.0.0.1", 0), Mirror)
    server.archive, server.asked, server.moods = (
        tarred({"batch_task.csv": Path("t.csv").read_text()}),
        [],
        [],
    )
    server.logins = []
    format, url = (
        FORMATS["alibaba-2018"],
        f"http://127.0.0.1:{server.server_port}/batch_task.tar.gz",
    )
    download = replace(format.download, sha256=hashlib.sha256(server.archive).hexdigest())
    monkeypatch.setitem(FORMATS, format.name, replace(format, download=download))
    monkeypatch.setenv("SPUCB_CACHE", "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server.fetch = lambda: cli("fetch", "alibaba-2018", "--url", url)
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    yield server
    server.shutdown()
    server.server_close()


def test_a_download_resumes_is_checked_and_is_then_found(mirror):
    mirror.moods = ["cut", "xml", "cut", "missing"]
    assert mirror.fetch().status == 2 and not fetched_path("alibaba-2018").exists()
    status, output = mirror.fetch()
    assert status == 0 and "research and study" in output
    assert mirror.asked == [None, *["bytes=1000-"] * 2, *["bytes=2000-"] * 2]
    assert mirror.fetch().status == 0 and len(mirror.asked) == 5
    assert play("alibaba", horizon=500, seeds=1).height == 7


@pytest.mark.parametrize("moods", [["no ranges"], []])
def test_a_part_of_another_file_is_replaced(mirror, moods):
    write(f"{fetched_path('alibaba-2018')}.part", b"left over")
    mirror.moods = moods
    assert (
        mirror.fetch().status == 0 and fetched_path("alibaba-2018").read_bytes() == mirror.archive
    )


@pytest.mark.parametrize(
    ("mood", "message"), [("wrong", "checksum"), ("xml", "error page"), ("missing", "404")]
)
def test_a_bad_download_is_not_kept(mirror, mood, message):
    mirror.moods = [mood] * 9
    status, output = mirror.fetch()
    assert status == 2 and message in output and not fetched_path("alibaba-2018").exists()


def test_a_password_in_the_url_is_sent_and_never_shown(mirror):
    url = f"http://me:s3%2Fcret@127.0.0.1:{mirror.server_port}/batch_task.tar.gz"
    outputs = []
    for mood, status in (("missing", 2), ("xml", 2), ("wrong", 2), ("well", 0)):
        mirror.moods = [mood] * 20
        outputs.append(ended := cli("fetch", "alibaba-2018", "--url", url))
        assert ended.status == status
    assert set(mirror.logins) == {f"Basic {base64.b64encode(b'me:s3/cret').decode()}"}
    assert not any("cret" in output for _, output in outputs)


def test_a_server_that_asks_for_a_pause_gets_it(mirror, monkeypatch):
    monkeypatch.setattr("replay.traces.fetch.time.sleep", (pauses := []).append)
    mirror.moods = [(429, "7"), (503, formatdate(time.time() + 60, usegmt=True)), (429, "soon")]
    assert mirror.fetch().status == 0
    assert pauses == [7, pytest.approx(60, abs=20), 1.5]


@pytest.mark.parametrize(
    ("mood", "said"), [((429, "3600"), "again in 60 minutes"), ((403, ""), "won't help")]
)
def test_a_refusal_gets_its_own_advice(mirror, mood, said):
    mirror.moods = [mood]
    status, output = mirror.fetch()
    assert (status, len(mirror.asked)) == (2, 1) and said in output and "password" not in output
