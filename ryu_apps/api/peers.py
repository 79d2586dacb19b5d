"""The API's open connections. Slow clients cannot use them all up.

When there are too many, the oldest that is waiting on its client is dropped for the newcomer. One
that waits on the controller is never dropped, so no change loses its answer that way.
"""

import contextlib
import io
import socket
import ssl
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

T = TypeVar("T")


class Peer(io.RawIOBase):
    """A connection as a file, which knows when it is the client that holds things up."""

    def __init__(self, connection: socket.socket) -> None:
        self.connection = connection
        self.waiting = False

    def readable(self) -> bool:
        return True

    def writable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        return self._wait_for(self.connection.recv_into, buffer)

    def write(self, data: Any) -> int:
        return self._wait_for(self.connection.send, data)

    def start_tls(self, context: ssl.SSLContext) -> None:
        self.connection = context.wrap_socket(
            self.connection, server_side=True, do_handshake_on_connect=False
        )
        self._wait_for(self.connection.do_handshake)

    def drop(self) -> None:
        """Wake the connection's own thread with an end of file. This works beneath TLS too."""
        with (
            contextlib.suppress(OSError),
            socket.fromfd(self.connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as plain,
        ):
            plain.shutdown(socket.SHUT_RDWR)

    def _wait_for(self, step: Callable[..., T], *arguments: object) -> T:
        self.waiting = True
        try:
            return step(*arguments)
        except (TimeoutError, ssl.SSLEOFError) as error:
            raise ConnectionAbortedError(str(error)) from None  # Which wsgiref takes quietly.
        finally:
            self.waiting = False


class Peers:
    def __init__(self, most: int) -> None:
        self._most = most
        self._oldest_first: dict[Peer, None] = {}
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def admit(self, connection: socket.socket) -> Iterator[Peer]:
        peer = Peer(connection)
        with self._lock:
            slow = (each for each in self._oldest_first if each.waiting)
            if len(self._oldest_first) >= self._most and (slowest := next(slow, None)):
                del self._oldest_first[slowest]
                slowest.drop()
            self._oldest_first[peer] = None
        try:
            yield peer
        finally:
            with self._lock:
                self._oldest_first.pop(peer, None)
            peer.connection.close()
