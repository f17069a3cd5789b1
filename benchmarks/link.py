"""A slow network link to a server on this machine, as a relay that paces what the server sends."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress


@contextmanager
def throttled(port: int, bytes_per_second: float) -> Iterator[int]:
    """Gives a port of the loopback address that leads to `port`."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=_serve, args=(listener, port, bytes_per_second), daemon=True).start()
        yield listener.getsockname()[1]


def _serve(listener: socket.socket, port: int, rate: float) -> None:
    with suppress(OSError):
        while True:
            client, server = listener.accept()[0], socket.create_connection(("127.0.0.1", port))
            for ends in ((client, server, float("inf")), (server, client, rate)):
                threading.Thread(target=_relay, args=ends, daemon=True).start()


def _relay(source: socket.socket, target: socket.socket, rate: float) -> None:
    with suppress(OSError):
        while piece := source.recv(1 << 18):
            time.sleep(len(piece) / rate)
            target.sendall(piece)
        target.shutdown(socket.SHUT_WR)
