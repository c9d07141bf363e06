"""What real clients send, and what must not happen to what they are sent."""

import http.client
import json
import os
import resource
from pathlib import Path

import pytest
from harness import Server, get, read_until

SIZE = 32 << 20


@pytest.fixture(scope="module")
def server():
    with Server("connections:app", "--header-timeout", "1h") as server:
        yield server


@pytest.mark.parametrize(
    "target, path, query",
    [
        ("/?q=<b>", "/", "q=<b>"),
        ('/?q={"a":1}', "/", 'q={"a":1}'),
        ("/`a`/<b>%3C?%3C<", "/`a`/<b><", "%3C<"),
        ("/caf\xe9?\xff", "/caf\xe9", "\xff"),
    ],
)
def test_a_target_reaches_the_app_as_it_was_sent(server, target, path, query):
    with server.send(get(target).decode().encode("latin-1")) as client:
        environ = json.loads(read_until(client).partition(b"\r\n\r\n")[2])
    assert [environ[key] for key in ("RAW_URI", "PATH_INFO", "QUERY_STRING")] == [target, path, query]


def download(server, file, meanwhile):
    """The file's response, with a change to the file once the app has moved on."""
    connection = server.connect()
    try:
        connection.request("GET", f"/file?name={file}")
        response = connection.getresponse()
        server.json("/")
        meanwhile()
        return response.read()
    finally:
        connection.close()


def write(file, mode, data, at=0):
    with file.open(mode) as opened:
        opened.seek(at)
        opened.write(data)


@pytest.mark.parametrize(
    "change",
    [
        lambda file: file.write_bytes(b"b" * SIZE),
        lambda file: file.write_bytes(b"b" * (SIZE + 1)),
        lambda file: write(file, "r+b", b"b", at=SIZE - 100_000),
        lambda file: file.write_bytes(b"a" * (SIZE - 100_000) + b"b" + b"a" * 100_000),
        lambda file: os.truncate(file, SIZE // 2),
    ],
    ids=["rewritten", "rewritten longer", "one byte", "one byte and longer", "truncated"],
)
def test_a_response_is_cut_if_its_file_is_changed(server, tmp_path, change):
    file = tmp_path / "export"
    file.write_bytes(b"a" * SIZE)
    with pytest.raises(http.client.IncompleteRead) as cut:
        download(server, file, lambda: change(file))
    assert b"b" not in cut.value.partial
    server.wait_for("a response was cut")


@pytest.mark.parametrize(
    "change",
    [os.unlink, lambda file: file.rename(f"{file}.1"), lambda file: write(file, "ab", b"more")],
    ids=["deleted", "renamed", "appended to"],
)
def test_a_response_is_whole_if_its_bytes_are_untouched(server, tmp_path, change):
    file = tmp_path / "export"
    file.write_bytes(b"a" * SIZE)
    assert download(server, file, lambda: change(file)) == b"a" * SIZE


@pytest.mark.parametrize("size", [1, 256 << 10, (256 << 10) + 1, 384 << 10])
def test_a_file_arrives_as_it_is_at_each_edge_of_a_block(server, tmp_path, size):
    file, data = tmp_path / "export", os.urandom(size)
    file.write_bytes(data)
    assert download(server, file, lambda: None) == data


EXITS = """
import os, time

class Body(list):
    def close(self):
        os._exit(0)

def wsgi(environ, start_response):
    time.sleep(0.05)
    start_response("200 OK", [("Content-Length", "4")])
    return Body([b"last"])

async def asgi(scope, receive, send):
    if scope["type"] == "http":
        time.sleep(0.05)
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"last"})
        os._exit(0)
"""


@pytest.mark.parametrize(
    "app, flags, method", [("wsgi", [], "GET"), ("asgi", [], "GET"), ("wsgi", ["-k", "gevent"], "POST")]
)
def test_a_slow_answer_is_sent_though_the_app_exits_right_after_it(app, flags, method, outside_checkout):
    Path("exits.py").write_text(EXITS)
    with Server(f"exits:{app}", *flags) as server:
        assert server.request("/", method=method).data == b"last"


def test_a_thousand_clients_leave_the_app_descriptors_that_select_takes(server):
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(most, 65_536), most))
    clients = [server.send(b"GET") for _ in range(1100)]
    assert server.request("/select").status == 200
    assert server.stats()["workers"][0]["connections"] >= 1100
    for client in clients:
        client.close()
