import socket
import time
from contextlib import closing

import pytest

from cluster.actors.link import Link, serve


@pytest.fixture(scope="module")
def address():
    return serve(lambda request: b"0 " + request.decode().upper().encode())


def test_links_are_open_side_by_side_and_carry_any_size(address):
    with closing(Link(address)) as one, closing(Link(address)) as other:
        assert one.ask(b"") == b"0 "
        assert one.ask(b"a" * 2**24) == b"0 " + b"A" * 2**24
        assert other.ask(b"b") == b"0 B"


def test_an_error_of_the_server_comes_back_with_its_cause(address):
    with closing(Link(address)) as link, pytest.raises(RuntimeError, match="UnicodeDecodeError"):
        link.ask(b"\xff")


def test_a_client_with_another_key_is_not_heard(address):
    stale = address._replace(key=bytes(len(address.key)))
    with pytest.raises(ConnectionError):
        Link(stale)


def test_a_silent_client_holds_up_nobody(address):
    with socket.create_connection(("127.0.0.1", address.port)), closing(Link(address)) as link:
        assert link.ask(b"a") == b"0 A"


def test_a_default_timeout_of_sockets_changes_nothing():
    socket.setdefaulttimeout(0.01)
    try:
        with closing(Link(serve(lambda request: time.sleep(0.1) or request))) as link:
            assert link.ask(b"a") == b"a"
    finally:
        socket.setdefaulttimeout(None)
