"""No request waits behind another while a worker is free, and none is run twice."""

import contextlib
import hashlib
import http.client
import itertools
import json
import os
import signal
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from harness import PATIENCE, Server, eventually, get, read_until, suspend

APP = "connections:app"
PATIENT = ["--keep-alive", "1h", "--timeout", "0"]
IDS = itertools.count()


def ask(connection, path="/", method="GET", body=None):
    connection.request(method, path, body)
    response = connection.getresponse()
    response.data = response.read()
    return response


def seen(connection, *arguments):
    return json.loads(ask(connection, *arguments).data)


def sockets_of(pid):
    """The inodes of a process's sockets."""
    links = []
    for path in Path(f"/proc/{pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            links.append(os.readlink(path))
    return {link[8:-1] for link in links if link.startswith("socket:")}


def on_one_worker(server, count, connect=None):
    """The pid of a worker, and so many connections to it. Who answers on one may be another."""
    pid, ours, others = server.stats()["workers"][0]["pid"], [], []
    while len(ours) < count:
        connection = (connect or server.connect)()
        ask(connection)
        ends = [f"0100007F:{port:04X}" for port in (server.port, connection.sock.getsockname()[1])]
        table = map(str.split, Path("/proc/net/tcp").read_text().splitlines())
        inodes = {row[9] for row in table if row[1:3] == ends}
        (ours if inodes & sockets_of(pid) else others).append(connection)
    for connection in others:
        connection.close()
    return pid, ours


def hold(server, pid, connection, until="/never"):
    """Keep that worker's app in a request until the file `until` exists."""
    while True:
        name = f"held-{next(IDS)}"
        connection.request("GET", f"/?id={name}&until={until}&in={pid}")
        if server.wait_for(f"began {name} ")["message"].endswith(f" {pid}"):
            return
        connection.getresponse().read()


@pytest.fixture(scope="module")
def pair():
    with Server(APP, *PATIENT, workers=2) as server:
        yield server


@pytest.fixture
def behind(pair, tmp_path):
    """A connection to a worker whose app is held up, and that worker's pid."""
    pid, (held, connection) = on_one_worker(pair, 2)
    hold(pair, pid, held, tmp_path / "go")
    yield connection, pid
    (tmp_path / "go").touch()
    assert held.getresponse().status == 200
    held.close()
    connection.close()


@pytest.mark.parametrize("size", [0, 1000, 3 << 20])
def test_the_app_sees_the_same_request(behind, size):
    connection, pid = behind
    body, port = os.urandom(size), connection.sock.getsockname()[1]
    environ = seen(connection, '/a%20<b>?q="1"', "POST", body)
    assert environ["pid"] != pid
    assert environ["body"] == hashlib.sha256(body).hexdigest()
    expected = {
        "REQUEST_METHOD": "POST",
        "PATH_INFO": "/a <b>",
        "QUERY_STRING": 'q="1"',
        "CONTENT_LENGTH": str(size),
        "REMOTE_ADDR": "127.0.0.1",
        "REMOTE_PORT": str(port),
        "SERVER_PORT": str(connection.port),
    }
    assert {key: environ[key] for key in expected} == expected


def test_the_client_sees_the_same_response(behind):
    connection, _ = behind
    response = ask(connection, "/stream")
    assert (response.status, response.reason) == (299, "Streamed")
    assert response.headers.get_all("set-cookie") == ["a=1", "b=2"]
    assert response.data == b"".join(bytes([number]) * 100_000 for number in range(20))
    assert ask(connection, "/", "HEAD").data == b""
    with pytest.raises(http.client.IncompleteRead):
        ask(connection, "/cut")


@pytest.mark.one_version
def test_a_request_that_kills_its_sibling_is_not_tried_again(pair, behind):
    connection, _ = behind
    assert ask(connection, "/exit?id=fatal").status == 502
    assert ask(connection, "/?id=next").status == 200
    pair.wait_for("began next")
    assert len(pair.logged("began fatal")) == 1


@pytest.mark.one_version
def test_a_stopped_sibling_is_passed_over():
    with Server(APP, *PATIENT, workers=3) as server:
        pid, (held, connection) = on_one_worker(server, 2)
        stopped, free = {worker["pid"] for worker in server.stats()["workers"]} - {pid}
        suspend(stopped)
        hold(server, pid, held)
        assert {seen(connection)["pid"] for _ in range(20)} == {free}
        os.kill(stopped, signal.SIGCONT)


@pytest.mark.one_version
@pytest.mark.parametrize("workers", [1, 4])
def test_a_timeout_costs_only_the_request_that_was_begun(workers):
    with Server(APP, "--keep-alive", "1h", "--timeout", "2", workers=workers) as server:
        pid, (held, *others) = on_one_worker(server, 7)
        hold(server, pid, held)
        for connection in others:
            connection.request("GET", "/")
        assert [connection.getresponse().status for connection in others] == [200] * 6
        with pytest.raises(ConnectionError):
            held.getresponse()


@pytest.mark.one_version
def test_each_request_is_run_counted_and_logged_once(tmp_path):
    log = tmp_path / "access.log"

    def client(number):
        connection = server.connect()
        for turn in range(40):
            pause = 0.05 if (number + turn) % 13 == 0 else 0
            assert ask(connection, f"/?id={number}-{turn}&sleep={pause}", "POST", b"x").status == 200
        connection.close()

    with Server(APP, *PATIENT, "--max-requests", 60, "--access-logfile", log, workers=3) as server:
        with ThreadPoolExecutor(9) as pool:
            list(pool.map(client, range(9)))
        eventually(lambda: server.stats()["requests"] >= 360)
        assert server.stats()["requests"] == 360
        assert server.stop() == 0
    began = [record["message"].split()[1] for record in server.logged("began ")]
    assert len(began) == len(set(began)) == len(log.read_text().splitlines()) == 360


@pytest.mark.one_version
def test_the_relay_closes_on_a_process_that_is_no_worker(pair):
    sockets = sockets_of(pair.json("/")["pid"])
    table = [line.split() for line in Path("/proc/net/unix").read_text().splitlines()]
    names = {row[7] for row in table if row[6] in sockets and row[-1].startswith("@")}
    assert len(names) == 1
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(PATIENCE)
        client.connect("\0" + names.pop()[1:])
        assert client.recv(100) == b""


@pytest.mark.one_version
def test_it_works_under_tls_and_http2(authority, tmp_path):
    context, pem = authority.client(), authority.root.cert
    with Server(APP, *PATIENT, *authority.sign("relay").flags, workers=2) as server:

        def connect():
            return http.client.HTTPSConnection("127.0.0.1", server.port, timeout=PATIENCE, context=context)

        pid, (held, connection) = on_one_worker(server, 2, connect)
        assert seen(connection)["wsgi.url_scheme"] == "https"
        hold(server, pid, held, tmp_path / "go")
        environ = seen(connection)
        assert environ["pid"] != pid and environ["wsgi.url_scheme"] == "https"
        (tmp_path / "go").touch()
        assert held.getresponse().status == 200

        # Two streams of one connection, of which the first waits for the file that the second makes.
        url, second = f"https://127.0.0.1:{server.port}/", tmp_path / "second"
        curl = ["curl", "-q", "-sS", "--noproxy", "*", "--cacert", pem, "--http2", "--parallel"]
        curl += ["-o", tmp_path / "first", f"{url}?until={second}", "-o", second, url]
        subprocess.run(curl, check=True, timeout=PATIENCE)
        one, two = (json.loads(path.read_text()) for path in (tmp_path / "first", second))
        assert one["REMOTE_PORT"] == two["REMOTE_PORT"] and one["pid"] != two["pid"]
        assert (two["SERVER_PROTOCOL"], two["wsgi.url_scheme"]) == ("HTTP/2", "https")


@pytest.mark.one_version
def test_a_blocked_event_loop_leaves_new_clients_to_its_replacement():
    flags = ["--timeout", "2", "--log-level", "debug"]
    with Server("twins:asgi", *flags) as server, server.send(get("/block")) as blocked:
        server.wait_for("stops accepting")
        assert server.request("/").status == 200
        assert not read_until(blocked).endswith(b"\r\n0\r\n\r\n")
