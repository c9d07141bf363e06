"""A WebSocket client for load. It sends one ready-made frame, so that it costs less than any server."""

import select
import socket
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

from .tools import BenchError

BROWSERS_OFFER = "permessage-deflate; client_max_window_bits"
PATIENCE = 60
# One at a time, ten thousand take minutes on a busy machine.
OPENED_AT_ONCE = 50


def _frames(size: int) -> tuple[bytes, bytes]:
    """A text of under 64 KiB, as a client sends it and as it comes back."""
    first, *rest = [size] if size < 126 else [126, *size.to_bytes(2)]
    # A mask of zeros leaves the text as it is, and costs the server the same as any other.
    text = b"x" * size
    return bytes([0x81, 0x80 | first, *rest, 0, 0, 0, 0]) + text, bytes([0x81, first, *rest]) + text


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
                client.sendall(_frames(64)[0])
            # The first byte's other bit says that the echo is compressed.
            if any(client.recv(4096)[:1] not in (b"\x81", b"\xc1") for client in group):
                raise BenchError(f"{url} did not echo a message")
            clients += group
        yield clients


def echo_for(clients: Sequence[socket.socket], size: int, seconds: float) -> list[float]:
    """Keep one message in flight on each connection. Returns the seconds of each that is back in time."""
    by_descriptor = {client.fileno(): client for client in clients}
    frame, echo = _frames(size)
    sent, waits = dict.fromkeys(by_descriptor, time.monotonic()), []
    with select.epoll() as poller:
        for client in clients:
            client.setblocking(True)
            poller.register(client, select.EPOLLIN)
            client.sendall(frame)
        end = time.monotonic() + seconds
        while sent:
            if not (ready := poller.poll(PATIENCE)):
                raise BenchError("a message never came back")
            for descriptor, _ in ready:
                client = by_descriptor[descriptor]
                if client.recv(len(echo), socket.MSG_WAITALL) != echo:
                    raise BenchError("a message came back changed")
                began, now = sent.pop(descriptor), time.monotonic()
                if now < end:
                    waits.append(now - began)
                    sent[descriptor] = now
                    client.sendall(frame)
    return waits
