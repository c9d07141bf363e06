"""WebSockets, with the `websockets` package as the client. Autobahn, which tries the frames, is separate."""

import json
import os
import signal

import pytest
from harness import PATIENCE, Server, eventually, read_until
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

MAX_SIZE = 1 << 20
HANDSHAKE = (
    "GET {} HTTP/1.1\r\nHost: h\r\nConnection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n"
    "Sec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\nSec-WebSocket-Version: {}\r\n{}\r\n"
)


@pytest.fixture(scope="module")
def shared_server():
    with Server("asgi_spec:app", "--ws-max-size", MAX_SIZE) as server:
        yield server


@pytest.fixture
def server(shared_server):
    shared_server.log.clear()
    return shared_server


def opened(server, path, **options):
    url = f"ws://127.0.0.1:{server.port}{path}"
    return connect(url, proxy=None, max_size=None, open_timeout=PATIENCE, **options)


def handshake(server, path, version=13, more=""):
    """A plain socket, and the head of the answer."""
    client, head = server.send(HANDSHAKE.format(path, version, more).encode()), b""
    while not head.endswith(b"\r\n\r\n"):
        head += client.recv(1) or pytest.fail(f"the answer ended at {head!r}")
    return client, head.decode()


def close_frame(client):
    with pytest.raises(ConnectionClosed) as closed:
        client.recv(PATIENCE)
    return closed.value.rcvd.code, closed.value.rcvd.reason


def test_the_handshake_carries_the_scope_a_subprotocol_and_headers(server):
    proxied = {"X-Forwarded-Proto": "https"}
    with opened(server, "/scope?a=1", subprotocols=["one", "two"], additional_headers=proxied) as client:
        assert (client.subprotocol, client.response.headers["x-greeting"]) == ("two", "hello")
        scope = json.loads(client.recv(PATIENCE))
        assert close_frame(client) == (1000, "")
    expected = {
        "type": "websocket",
        "asgi": {"version": "3.0", "spec_version": "2.5"},
        "scheme": "wss",
        "path": "/scope",
        "query_string": "a=1",
        "subprotocols": ["one", "two"],
        "extensions": {"websocket.http.response": {}},
    }
    assert {key: scope[key] for key in expected} == expected


@pytest.mark.parametrize("compression", ["deflate", None])
def test_messages_fragments_and_pings_come_back(server, compression):
    with opened(server, "/echo", compression=compression) as client:
        assert bool(client.protocol.extensions) == bool(compression)
        for message in "", "é" * 1000, b"", os.urandom(100_000), bytes(MAX_SIZE):
            client.send(message)
            assert client.recv(PATIENCE) == message
        client.send(["in ", "three ", "parts"])
        assert client.ping().wait(PATIENCE)
        assert client.recv(PATIENCE) == "in three parts"
        client.close(4001, "enough")
    server.wait_for("closed with 4001 enough")


@pytest.mark.parametrize("compression", ["deflate", None])
@pytest.mark.parametrize("parts", [1, 4])
def test_a_message_past_the_limit_closes_with_1009(server, compression, parts):
    with opened(server, "/echo", compression=compression) as client:
        part = bytes(MAX_SIZE // parts + 1)
        try:
            client.send(part if parts == 1 else [part] * parts)
        except ConnectionClosed:
            pass
        assert close_frame(client)[0] == 1009
    server.wait_for("closed with 1009")


@pytest.mark.parametrize(
    "frame, answer, code",
    [
        (b"\x88\x80\0\0\0\0", b"\x88\0", 1005),
        (b"\x83\x80\0\0\0\0", b"\x03\xea", 1002),
        (b"\x8a\xfe\0\x7e" + bytes(130), b"\x03\xea", 1002),
        (b"", b"", 1006),
    ],
)
def test_the_app_is_told_how_a_connection_ended(server, frame, answer, code):
    with handshake(server, "/echo")[0] as client:
        client.sendall(frame)
        assert not frame or answer in read_until(client)
    server.wait_for(f"closed with {code}")


@pytest.mark.parametrize(
    "offer, agreed",
    [
        ("permessage-deflate", "permessage-deflate; server_no_context_takeover; client_no_context_takeover"),
        ("x-other, permessage-deflate; server_max_window_bits=10", "server_max_window_bits=10"),
        ("permessage-deflate; server_max_window_bits=8", None),
        ("permessage-deflate; unknown", None),
    ],
)
def test_only_an_offer_that_can_be_met_is_taken(server, offer, agreed):
    client, head = handshake(server, "/echo", more=f"Sec-WebSocket-Extensions: {offer}\r\n")
    client.close()
    assert head.startswith("HTTP/1.1 101")
    assert agreed in head if agreed else "deflate" not in head


def test_an_unknown_version_is_refused(server):
    client, head = handshake(server, "/echo", version=8)
    client.close()
    assert head.startswith("HTTP/1.1 400") and "sec-websocket-version: 13" in head.lower()


def test_the_app_closes_after_its_last_message(server):
    with opened(server, f"/close?code=4000&reason={'%C3%A9' * 100}") as client:
        assert client.recv(PATIENCE) == "goodbye"
        assert close_frame(client) == (4000, "é" * 61)
    with opened(server, "/fail?accept=1") as client:
        assert close_frame(client)[0] == 1011
    server.wait_for("the socket's app broke")


@pytest.mark.parametrize(
    "path, status, body",
    [("/refuse", 403, b""), ("/deny", 401, b"log in"), ("/fail", 500, b"Internal Server Error")],
)
def test_the_app_denies_a_handshake(server, path, status, body):
    with pytest.raises(InvalidStatus) as denied, opened(server, path):
        pass
    assert (denied.value.response.status_code, denied.value.response.body) == (status, body)


def test_a_client_that_reads_nothing_holds_the_app_back(server):
    with handshake(server, "/flood")[0]:
        totals = [None, server.json("/about")["sent"]]
        eventually(lambda: totals.append(server.json("/about")["sent"]) or totals[-1] == totals[-2] > 0)
        assert totals[-1] < 32 << 20


@pytest.mark.parametrize("path, opcode", [("/echo?wait=1", b"\x82"), ("/echo", b"\x89")])
def test_a_client_is_held_back_by_an_app_or_by_pongs_that_nobody_reads(server, path, opcode):
    frames = (opcode + b"\xfd\0\0\0\0" + bytes(125)) * 8000
    with handshake(server, path)[0] as client, pytest.raises(TimeoutError):
        client.settimeout(1)
        for _ in range(64):
            client.sendall(frames)
    server.json("/release")


def test_a_client_that_outruns_the_app_leaves_the_loop_to_others():
    with Server("asgi_spec:app") as server, handshake(server, "/sip")[0] as client:
        client.sendall(b"\x82\x80\0\0\0\0" * 10_000)
        assert eventually(lambda: server.json("/about")["received"]) < 10_000


def test_a_client_that_answers_no_ping_is_closed():
    with Server("asgi_spec:app", "--ws-ping-interval", "100ms", "--ws-ping-timeout", "2s") as server:
        with opened(server, "/echo") as answering, handshake(server, "/echo")[0] as silent:
            assert read_until(silent).startswith(b"\x89\0\x88")
            server.wait_for("closed with 1011")
            answering.send("still here")
            assert answering.recv(PATIENCE) == "still here"


def test_a_drain_closes_with_1012_and_tells_the_app():
    with Server("asgi_spec:app") as server, opened(server, "/echo") as client:
        server.process.send_signal(signal.SIGTERM)
        assert close_frame(client)[0] == 1012
        assert server.process.wait(PATIENCE) == 0
        assert server.log.index(server.wait_for("closed with 1012")) < server.log.index(
            server.wait_for("shutdown in")
        )
