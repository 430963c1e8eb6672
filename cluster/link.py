"""Requests and replies between two processes of one node, over a loopback connection kept open.

A call through Ray costs milliseconds of CPU, as much as a hundred solves. This costs microseconds.
Messages are plain bytes, and only a client that has the server's key is heard.
"""

import hmac
import secrets
import socket
import socketserver
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from io import BufferedIOBase
from typing import NamedTuple

_HOST = "127.0.0.1"
_HEAD = 8  # bytes that hold a message's length, which is negative for a traceback

Reply = Callable[[bytes], bytes]


class Address(NamedTuple):
    port: int
    key: bytes


def _framed(message: bytes, sign: int = 1) -> bytes:
    return (sign * len(message)).to_bytes(_HEAD, signed=True) + message


def _exactly(stream: BufferedIOBase, size: int) -> bytes:
    if len(data := stream.read(size)) < size:
        raise ConnectionResetError("The other end of the link is gone.")
    return data


def _receive(stream: BufferedIOBase) -> bytes:
    size = int.from_bytes(_exactly(stream, _HEAD), signed=True)
    if size < 0:
        raise RuntimeError(f"The other end of the link failed:\n{_exactly(stream, -size).decode()}")
    return _exactly(stream, size)


def serve(begin: Callable[[], Reply]) -> Address:
    """Serve until this process ends. Each link gets a thread, and a function from `begin`."""
    key = secrets.token_bytes(32)

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self) -> None:
            with suppress(ConnectionError):
                if hmac.compare_digest(_exactly(self.rfile, len(key)), key):
                    self._converse(begin())

        def _converse(self, reply: Reply) -> None:
            while True:
                request = _receive(self.rfile)
                try:
                    message = _framed(reply(request))
                except Exception:
                    message = _framed(traceback.format_exc().encode(errors="replace"), -1)
                self.wfile.write(message)

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads, request_queue_size = True, socket.SOMAXCONN

    server = Server((_HOST, 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return Address(server.server_address[1], key)


class Link:
    """The client's end. The server's death is a ConnectionError, and its errors RuntimeErrors."""

    def __init__(self, address: Address) -> None:
        self._socket = socket.create_connection((_HOST, address.port), timeout=None)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        self._stream = self._socket.makefile("rb")
        self._socket.sendall(address.key)

    def ask(self, request: bytes) -> bytes:
        self._socket.sendall(_framed(request))
        return _receive(self._stream)

    def close(self) -> None:
        self._stream.close()
        self._socket.close()
