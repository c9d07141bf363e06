"""A WebSocket client for load. It sends one ready-made frame, so that it costs less than any server."""

import select
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

from .tools import BenchError

TEXT = b'{"type":"chat","room":"lobby","from":"ada","text":"hello there"}'
# A mask of zeros leaves the text as it is, and costs the server the same as any other.
FRAME = bytes([0x81, 0x80 | len(TEXT), 0, 0, 0, 0]) + TEXT
ECHO = bytes([0x81, len(TEXT)]) + TEXT
BROWSERS_OFFER = "permessage-deflate; client_max_window_bits"
PATIENCE = 60
# One at a time, ten thousand take minutes on a busy machine.
OPENED_AT_ONCE = 50


@contextmanager
def opened(url: str, count: int, *, offer: str = "") -> Iterator[list[socket.socket]]:
    """`count` WebSockets, each of which has had one message answered."""
    address = urlsplit(url)
    handshake = (
        f"GET / HTTP/1.1\r\nHost: {address.netloc}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n"
        "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: 13\r\n"
        f"{offer and f'Sec-WebSocket-Extensions: {offer}'}"
    ).rstrip()
    with ExitStack() as stack:
        clients: list[socket.socket] = []
        while left := count - len(clients):
            group = [
                stack.enter_context(socket.create_connection((address.hostname, address.port), PATIENCE))
                for _ in range(min(left, OPENED_AT_ONCE))
            ]
            for client in group:
                client.sendall(handshake.encode() + b"\r\n\r\n")
            for client in group:
                head = client.recv(4096)
                if not (head.startswith(b"HTTP/1.1 101") and head.endswith(b"\r\n\r\n")):
                    raise BenchError(f"{url} answered a handshake with {head!r}")
                client.sendall(FRAME)
            # The first byte's other bit says that the echo is compressed.
            if any(client.recv(4096)[:1] not in (b"\x81", b"\xc1") for client in group):
                raise BenchError(f"{url} did not echo a message")
            clients += group
        yield clients


def echo_for(clients: Sequence[socket.socket], seconds: float) -> int:
    """Keep one message in flight on each connection, and count those that come back in time."""
    by_descriptor = {client.fileno(): client for client in clients}
    echoed, in_flight = 0, len(clients)
    with select.epoll() as poller:
        for client in clients:
            client.setblocking(True)
            poller.register(client, select.EPOLLIN)
            client.send(FRAME)
        end = time.monotonic() + seconds
        while in_flight:
            if not (ready := poller.poll(PATIENCE)):
                raise BenchError("a message never came back")
            in_time = time.monotonic() < end
            for descriptor, _ in ready:
                client = by_descriptor[descriptor]
                if client.recv(len(ECHO), socket.MSG_WAITALL) != ECHO:
                    raise BenchError("a message came back changed")
                if in_time:
                    client.send(FRAME)
            echoed += len(ready) if in_time else 0
            in_flight -= 0 if in_time else len(ready)
    return echoed
