"""Serves the WSGI application: the standard library's handler, one request a connection."""

import contextlib
import logging
import socket
import ssl
import time
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler

from ryu_apps.api.access import read_token
from ryu_apps.api.application import Application
from ryu_apps.controller import Controller
from ryu_apps.listener import Listener, spawn
from ryu_apps.settings import Settings

MAX_CONNECTIONS = 512
LINGER_S = 1.0


class _Handler(WSGIRequestHandler):
    wbufsize = 1 << 16  # Headers and a small body leave in one segment.

    def log_message(self, format: str, *args: Any) -> None:
        logging.getLogger("dcr.api").debug(format, *args)


class ApiServer:
    """Has what `WSGIRequestHandler` expects of a server: `base_environ` and `get_app`."""

    def __init__(self, controller: Controller) -> None:
        settings = controller.settings
        token = read_token(settings.api_token_file) if settings.api_token_file else None
        self._application = Application(controller, token)
        tls, address = _tls(settings), (settings.api_host, settings.api_port)
        self._listener = Listener("the API", address, self._serve, tls, MAX_CONNECTIONS)
        self.base_environ = {
            "SERVER_NAME": settings.api_host,
            "SERVER_PORT": str(settings.api_port),
            "SCRIPT_NAME": "",
            "HTTPS": "on" if tls else "off",
        }

    def start(self) -> None:
        spawn(self._listener.serve_forever)

    def get_app(self) -> Application:
        return self._application

    def _serve(self, connection: socket.socket, peer: Any) -> None:
        _Handler(connection, peer, self)  # type: ignore[arg-type]
        # Closing on a body that was refused unread would reset the connection, and lose the answer.
        deadline = time.monotonic() + LINGER_S
        with contextlib.suppress(OSError):
            connection.shutdown(socket.SHUT_WR)
            connection.settimeout(LINGER_S)
            while connection.recv(1 << 16) and time.monotonic() < deadline:
                pass


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if settings.api_tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.api_tls_cert, settings.api_tls_key)
    except OSError as error:
        raise ValueError(f"cannot load api_tls_cert and api_tls_key: {error}") from None
    return context
