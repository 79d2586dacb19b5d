"""Shows a lab's API and dashboard on the machine's own loopback, where a browser can reach them.

A socket stays in the namespace where it was made, and a thread starts in its parent's. So a relay
is made before the lab is entered, and started inside it.
"""

import socket
import threading
from contextlib import suppress
from typing import Self


class Relay:
    def __init__(self, port: int) -> None:
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except (OSError, OverflowError) as error:
            raise ValueError(f"cannot publish on port {port}: {error}") from None
        self.port: int = self._listener.getsockname()[1]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)  # Closing alone would not end `accept`.
        self._listener.close()

    def start(self, lab_port: int) -> None:
        threading.Thread(target=self._accept, args=[lab_port], daemon=True).start()

    def _accept(self, lab_port: int) -> None:
        with suppress(OSError):
            while True:
                outside, _ = self._listener.accept()
                threading.Thread(target=_relay, args=[outside, lab_port], daemon=True).start()


def _relay(outside: socket.socket, lab_port: int) -> None:
    with outside, suppress(OSError), socket.create_connection(("127.0.0.1", lab_port)) as inside:
        back = threading.Thread(target=_copy, args=[inside, outside], daemon=True)
        back.start()
        _copy(outside, inside)
        back.join()


def _copy(source: socket.socket, target: socket.socket) -> None:
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)
