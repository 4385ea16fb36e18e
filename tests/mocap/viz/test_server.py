import socket
from contextlib import closing
from http.client import HTTPConnection

import pytest
import viser
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from mocap.viz.server import HOST, LocalServer


@pytest.fixture(scope="module")
def server():
    with closing(LocalServer(0, "take")) as server:
        yield server


def first_message(server, host, origin):
    """Connect to the test's own server, whatever the headers claim."""
    port = server.get_port()
    with connect(
        f"ws://{host}:{port}",
        sock=socket.create_connection((HOST, port)),
        origin=origin and origin.format(port=port),
        subprotocols=[f"viser-v{viser.__version__}"],
    ) as connection:
        return connection.recv()


def get(server, path, host):
    with closing(HTTPConnection(HOST, server.get_port())) as connection:
        connection.request("GET", path, headers={"Host": host})
        return connection.getresponse()


@pytest.mark.parametrize(
    ("host", "origin"),
    [(HOST, "http://127.0.0.1:{port}"), ("localhost", "http://localhost:{port}"), (HOST, None)],
)
def test_its_own_page_and_local_programs_get_the_scene(server, host, origin):
    assert first_message(server, host, origin)


@pytest.mark.parametrize(
    ("host", "origin"),
    [
        (HOST, "https://other.example"),
        (HOST, "null"),
        (HOST, "http://127.0.0.1:1"),
        ("other.example", "http://other.example:{port}"),
        ("localhost.example", None),
    ],
)
def test_another_page_is_refused_the_websocket(server, host, origin):
    with pytest.raises(InvalidStatus, match="403"):
        first_message(server, host, origin)


def test_the_page_is_served_only_under_its_own_address(server):
    page = get(server, "/", "localhost:9000")
    assert (page.status, page.headers["X-Frame-Options"]) == (200, "DENY")
    assert get(server, "/", "other.example").status == 403
    assert get(server, "/?websocket=ws://other.example", HOST).status == 403


def test_it_listens_on_loopback_and_opens_no_tunnel(server):
    assert server.get_host() == HOST
    assert server.request_share_url() is None


def test_a_busy_port_gives_way_to_a_free_one(server):
    with closing(LocalServer(server.get_port(), "take")) as second:
        assert second.url != server.url
