"""Requests and replies between two processes of one node, over a loopback connection kept open.

A call through Ray costs milliseconds of CPU, as much as a hundred solves. This costs microseconds.
Messages are plain bytes, never pickles, and only a client that has the server's key is heard.
"""

import os
import secrets
import socket
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing import AuthenticationError
from multiprocessing.connection import (
    Client,
    Connection,
    Listener,
    answer_challenge,
    deliver_challenge,
)
from typing import NamedTuple

_HOST = "127.0.0.1"
_FAILED = b""  # in place of a reply, which is never empty; a traceback follows

Reply = Callable[[bytes], bytes]


class Address(NamedTuple):
    port: int
    key: bytes


def _send_at_once(connection: Connection) -> None:
    """A long message goes out in two writes, and the second would wait 40 ms for an ACK."""
    with socket.socket(fileno=os.dup(connection.fileno())) as twin:
        twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        twin.setblocking(True)  # a default timeout would leave the shared socket non-blocking


def _serve_connection(connection: Connection, key: bytes, reply: Reply) -> None:
    with connection, suppress(OSError, EOFError, AuthenticationError):
        _send_at_once(connection)
        # Here rather than in accept(), where a silent client would hold up all the others.
        deliver_challenge(connection, key)
        answer_challenge(connection, key)
        while True:
            request = connection.recv_bytes()
            try:
                message = reply(request)
            except Exception:
                connection.send_bytes(_FAILED)
                message = traceback.format_exc().encode(errors="replace")
            connection.send_bytes(message)


def serve(reply: Reply) -> Address:
    """Serve until this process ends. Each link gets a thread."""
    key = secrets.token_bytes(32)
    listener = Listener((_HOST, 0), backlog=socket.SOMAXCONN)

    def listen() -> None:
        while True:
            arguments = listener.accept(), key, reply
            threading.Thread(target=_serve_connection, args=arguments, daemon=True).start()

    threading.Thread(target=listen, daemon=True).start()
    return Address(int(listener.address[1]), key)


class Link:
    """The client's end. The server's death is a ConnectionError, and its errors RuntimeErrors."""

    def __init__(self, address: Address) -> None:
        try:
            self._connection = Client((_HOST, address.port), authkey=address.key)
        except (EOFError, AuthenticationError) as error:
            raise ConnectionRefusedError(f"The link was refused: {error}") from None
        _send_at_once(self._connection)

    def ask(self, request: bytes) -> bytes:
        try:
            self._connection.send_bytes(request)
            if (reply := self._connection.recv_bytes()) != _FAILED:
                return reply
            cause = self._connection.recv_bytes().decode()
        except (EOFError, OSError):
            raise ConnectionResetError("The other end of the link is gone.") from None
        raise RuntimeError(f"The other end of the link failed:\n{cause}")

    def close(self) -> None:
        self._connection.close()
