"""Waiting until the MLflow UI answers. As a program, it takes PORT and what to say then."""

import os
import sys
import time
from collections.abc import Callable
from contextlib import closing, suppress
from http.client import HTTPConnection, HTTPException

HOST = "127.0.0.1"


def comes_up(port: int, is_running: Callable[[], bool]) -> bool:
    """Whether the page is served before the server ends."""
    while is_running():
        with (
            suppress(OSError, HTTPException),
            closing(HTTPConnection(HOST, port, timeout=5)) as connection,
        ):
            connection.request("GET", "/")
            connection.getresponse()
            return True
        time.sleep(0.1)
    return False


if __name__ == "__main__":
    server = os.getppid()
    with suppress(KeyboardInterrupt):
        if comes_up(int(sys.argv[1]), lambda: os.getppid() == server):
            print(sys.argv[2])
