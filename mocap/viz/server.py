"""The one way to start a viser server: on loopback, and for its own page alone.

Loopback is not enough, since any page that the user visits may connect to it. A browser names that
page in the Origin header, and a DNS rebinding attack shows in the Host header.
"""

from __future__ import annotations

import io
import re
import socket
import threading
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from http import HTTPStatus
from typing import Any

import viser
import websockets.asyncio.server as websocket_server
from websockets.http11 import Request, Response

from mocap.errors import MocapError

HOST = "127.0.0.1"
_LOCAL_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")  # any port, for SSH tunnels
_STARTING = threading.Lock()


class LocalServer(viser.ViserServer):
    """A server on `port` if that is free, and else on any."""

    def __init__(self, port: int, title: str) -> None:
        # viser has no hook for requests, so the function with which it listens is wrapped.
        with _STARTING, redirect_stdout(io.StringIO()):
            serve: Any = websocket_server.serve
            vars(websocket_server)["serve"] = partial(_serve_guarded, serve)
            try:
                super().__init__(host=HOST, port=_free_port(port), verbose=False)
            finally:
                vars(websocket_server)["serve"] = serve
        self.gui.set_panel_label(title)

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.get_port()}"

    def request_share_url(self, verbose: bool = True) -> None:
        """Do nothing. viser would open a public tunnel to the take."""

    def close(self) -> None:
        with redirect_stdout(io.StringIO()):
            self.stop()


def _free_port(port: int) -> int:
    """viser hangs if it finds no port to listen on."""
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        if port == 0:
            raise MocapError(f"Cannot listen on {HOST} ({error}). Check the firewall.") from error
        return _free_port(0)
    return port


def _serve_guarded(
    serve: Callable[..., Any],
    *arguments: Any,
    process_request: Callable[..., Response | None],
    **options: Any,
) -> Any:
    def guard(connection: websocket_server.ServerConnection, request: Request) -> Response | None:
        if not _is_from_own_page(request):
            return connection.respond(HTTPStatus.FORBIDDEN, "Open the address that mocap printed.")
        response = process_request(connection, request)
        if response is not None:
            response.headers["X-Frame-Options"] = "DENY"
        return response

    return serve(*arguments, process_request=guard, **options)


def _is_from_own_page(request: Request) -> bool:
    hosts = request.headers.get_all("Host")
    if len(hosts) != 1 or not _LOCAL_HOST.fullmatch(hosts[0]):
        return False
    # A query can point viser's page at another server, whose scripts it would then run as its own.
    if "?" in request.path:
        return False
    return all(origin == f"http://{hosts[0]}" for origin in request.headers.get_all("Origin"))
