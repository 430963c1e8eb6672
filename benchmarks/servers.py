"""An MLflow server and a PostgreSQL of our own on loopback, for tests and benchmarks."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import psutil


def programs() -> Path | None:
    """The folder of initdb, which Debian keeps off the PATH."""
    found = shutil.which("initdb") or max(
        Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None
    )
    return Path(found).resolve().parent if found else None


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Postgres:
    def __enter__(self) -> Self:
        self._folder, self._port = tempfile.mkdtemp(dir="/tmp"), free_port()
        self.uri = f"postgresql+psycopg2://spucb@127.0.0.1:{self._port}/postgres"
        self._as: dict[str, Any] = {"cwd": self._folder, "stdout": subprocess.DEVNULL}
        if os.geteuid() == 0:  # it refuses to run as root
            self._as["user"] = "nobody"
            shutil.chown(self._folder, "nobody")
        creating = [
            "--username=spucb",
            "--auth=trust",
            "--encoding=UTF8",
            "--no-locale",
            "--no-sync",
        ]
        subprocess.run([f"{programs()}/initdb", *creating, "data"], check=True, **self._as)
        self.start()
        return self

    def start(self) -> None:
        where = ["-h", "127.0.0.1", "-p", str(self._port)]
        self.process = subprocess.Popen(
            [f"{programs()}/postgres", "-D", "data", "-k", self._folder, *where],
            stderr=subprocess.DEVNULL,
            **self._as,
        )
        while subprocess.run([f"{programs()}/pg_isready", "-q", *where]).returncode:
            if self.process.poll() is not None:
                raise RuntimeError("PostgreSQL did not start.")
            time.sleep(0.1)

    def crash(self) -> None:
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()

    def __exit__(self, *_: object) -> None:
        self.crash()
        shutil.rmtree(self._folder)


class MlflowServer:
    """`mlflow server`, as `spucb ui` starts it. It can be killed, and started again on its port."""

    def __init__(self, store: str, folder: str | Path = ".") -> None:
        self.store, self.port, self._folder = store, free_port(), folder
        self.url = f"http://127.0.0.1:{self.port}"

    def start(self) -> Self:
        flags = [f"--tracking-uri={self.store}", f"--port={self.port}"]
        self.process = psutil.Popen(
            [sys.executable, "-P", "-m", "spucb", "ui", *flags],
            cwd=self._folder,
            start_new_session=True,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        if not any(line.startswith(self.url) for line in self.process.stdout):
            raise RuntimeError("The MLflow server did not start.")
        urllib.request.urlopen(self.url, timeout=5).close()  # a link is printed only once it works
        return self

    def send(self, number: int) -> None:
        """A signal to its process group."""
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, number)

    def kill(self) -> None:
        self.send(signal.SIGKILL)
        self.process.wait()

    __enter__ = start

    def __exit__(self, *_: object) -> None:
        self.kill()
