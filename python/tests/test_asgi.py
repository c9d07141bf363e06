"""ASGI's HTTP and lifespan specifications, as a client and an app see them."""

import hashlib
import http.client
import json
import os
import signal
import socket
import subprocess
import threading

import pytest
from harness import APPS, Server, coldfork, eventually, get, read_until


@pytest.fixture(scope="module", params=["asyncio", "uvloop"])
def server(request):
    with Server("asgi_spec:app", "--loop", request.param) as server:
        assert server.json("/about")["loop"] == request.param
        yield server


@pytest.fixture(autouse=True)
def forget_earlier_lines(request):
    if "server" in request.fixturenames:
        request.getfixturevalue("server").log.clear()


def failures(server):
    """What has been logged as an error, once the loop has come round."""
    server.json("/about")
    return [record for record in server.log if record.get("level", "").lower() == "error"]


def test_the_scope_describes_the_request_and_shares_nothing(server):
    for _ in range(2):
        request = b'PUT /scope/%C3%A9%2F%FF?a=%20&b={"c"} HTTP/1.0\r\nX-A: 1\r\nHost: h\r\nx-a: \xe9\r\n\r\n'
        with server.send(request) as client:
            scope = json.loads(read_until(client).partition(b"\r\n\r\n")[2])
            assert scope.pop("client") == list(client.getsockname())
        assert list(scope.pop("state")) == ["started_in"]
        assert scope == {
            "type": "http",
            "asgi": {"version": "3.0", "spec_version": "2.5"},
            "http_version": "1.0",
            "method": "PUT",
            "scheme": "http",
            "path": "/scope/é/\ufffd",
            "raw_path": "/scope/%C3%A9%2F%FF",
            "query_string": 'a=%20&b={"c"}',
            "root_path": "",
            "headers": [["x-a", "1"], ["x-a", "é"], ["host", "h"]],
            "server": ["127.0.0.1", server.port],
            "extensions": {"http.response.pathsend": {}},
        }


def test_http2_has_a_host_header_and_one_cookie_header(server):
    curl = ["curl", "-sS", "--noproxy", "*", "--http2-prior-knowledge", "-HCookie: a=1", "-HCookie: b=2"]
    scope = json.loads(subprocess.check_output([*curl, f"http://127.0.0.1:{server.port}/scope"]))
    assert scope["http_version"] == "2"
    assert scope["headers"][0] == ["host", f"127.0.0.1:{server.port}"]
    assert [value for name, value in scope["headers"] if name == "cookie"] == ["a=1; b=2"]


@pytest.mark.parametrize(
    "forwarded_for, client",
    [
        ("198.51.100.7, 192.0.2.1, 127.0.0.1", ["192.0.2.1", 0]),
        ("192.0.2.1:81", ["192.0.2.1", 81]),
        ("[2001:db8::1]:81", ["2001:db8::1", 81]),
        ("2001:db8::1", ["2001:db8::1", 0]),
        ("::1, 127.0.0.1", ["::1", 0]),
    ],
)
def test_a_trusted_proxy_names_the_client_and_the_scheme(server, forwarded_for, client):
    scope = server.json("/scope", headers={"X-Forwarded-For": forwarded_for, "X-Forwarded-Proto": "https"})
    assert (scope["client"], scope["scheme"]) == (client, "https")


@pytest.mark.one_version
def test_a_root_path_is_added_and_a_stranger_is_not_believed():
    with Server("asgi_spec:wrapped", "--root-path", "/api/", "--forwarded-allow-ips", "10.0.0.1") as server:
        scope = server.json("/scope", headers={"X-Forwarded-For": "192.0.2.1", "X-Forwarded-Proto": "https"})
    assert (scope["root_path"], scope["path"], scope["raw_path"]) == ("/api", "/api/scope", "/api/scope")
    assert (scope["client"][0], scope["scheme"]) == ("127.0.0.1", "http")


@pytest.mark.one_version
def test_a_unix_socket_is_the_server_and_has_no_client(tmp_path):
    with Server("asgi_spec:app", "-b", f"unix:{tmp_path}/s"), socket.socket(socket.AF_UNIX) as client:
        client.connect(f"{tmp_path}/s")
        client.sendall(get("/scope"))
        scope = json.loads(read_until(client).partition(b"\r\n\r\n")[2])
    assert (scope["server"], scope["client"]) == ([f"{tmp_path}/s", None], None)


def test_context_variables_stay_with_their_request(server):
    with server.send(b"GET /context HTTP/1.1\r\nHost: h\r\n\r\n" * 3 + get("/context")) as client:
        assert read_until(client).count(b'"nothing"') == 4


def test_an_upload_waits_for_the_app_and_arrives_in_pieces(server):
    data = os.urandom(1 << 20) * 48
    head = f"POST /digest?wait=1 HTTP/1.1\r\nHost: h\r\nConnection: close\r\nContent-Length: {len(data)}"
    with server.send(head.encode() + b"\r\n\r\n") as client:
        client.settimeout(0.5)
        sent = 0
        with pytest.raises(TimeoutError):
            while sent < len(data):
                sent += client.send(data[sent : sent + (1 << 20)])
        server.json("/release")
        client.settimeout(60)
        client.sendall(data[sent:])
        answer = json.loads(read_until(client).partition(b"\r\n\r\n")[2])
    assert answer["sha256"] == hashlib.sha256(data).hexdigest()
    assert answer["largest"] <= 1 << 20


def test_continue_is_sent_only_if_the_app_wants_the_body(server):
    head = "POST {} HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"
    with server.send(head.format("/about").encode()) as client:
        assert read_until(client, b"\r\n").startswith(b"HTTP/1.1 200")
    with server.send(head.format("/digest").encode()) as client:
        assert read_until(client, b"\r\n\r\n").startswith(b"HTTP/1.1 100")
        client.sendall(b"hi")
        assert hashlib.sha256(b"hi").hexdigest().encode() in read_until(client, b"}")


def test_bodies_stream_both_ways_at_once(server):
    with server.send(b"POST /echo HTTP/1.1\r\nHost: h\r\nTransfer-Encoding: chunked\r\n\r\n") as client:
        assert read_until(client, b"\r\n\r\n").startswith(b"HTTP/1.1 200")
        for chunk in b"3\r\none\r\n", b"3\r\ntwo\r\n", b"0\r\n\r\n":
            client.sendall(chunk)
            assert read_until(client, chunk) == chunk


def test_a_client_that_reads_nothing_holds_the_app_back(server):
    with server.send(get("/flood")):
        totals = [None, server.json("/about")["sent"]]
        eventually(lambda: totals.append(server.json("/about")["sent"]) or totals[-1] == totals[-2] > 0)
        assert totals[-1] < 32 << 20
    server.wait_for("the flood ended")
    assert not failures(server)


def test_a_stream_that_never_waits_leaves_the_loop_to_others(server):
    with server.send(get("/drip")) as client:
        read_until(client, b"drip")
        assert not failures(server)


@pytest.mark.parametrize("path", ["/poll", "/poll?started=1"])
def test_an_app_that_waits_hears_that_its_client_has_left(server, path):
    with server.send(get(path)):
        server.wait_for("polling")
    server.wait_for("received http.disconnect")
    server.wait_for("send raised")
    assert not failures(server)


def test_an_upload_that_is_cut_never_looks_whole(server):
    head = b"POST /digest HTTP/1.1\r\nHost: h\r\nExpect: 100-continue\r\nContent-Length: 9\r\n\r\n"
    with server.send(head) as client:
        read_until(client, b"\r\n\r\n")
        client.sendall(b"half")
    server.wait_for("the upload was cut")


def test_a_client_that_leaves_unnoticed_does_not_cost_the_app_its_background_work(server):
    with server.send(get("/background?first=1")) as client:
        server.wait_for("waiting")
        client.shutdown(socket.SHUT_WR)
        assert read_until(client) == b""
    server.json("/release")
    server.wait_for("the background work is done")


def test_a_response_leaves_though_the_app_then_blocks():
    with Server("asgi_spec:app") as server:
        clients = [server.send(b"") for _ in range(3)]
        assert server.json("/block?seconds=0.5") == "before"
        # These reach the loop as one batch, in which answers are held back.
        for client, path in zip(clients, ["/about", "/block?seconds=600", "/about"]):
            client.sendall(get(path))
        assert b"before" in read_until(clients[1])
        for client in clients:
            client.close()


def test_a_file_is_sent_by_its_path(server, tmp_path):
    (tmp_path / "file").write_bytes(data := os.urandom(3 << 20))
    assert server.request(f"/file?path={tmp_path}/file").data == data


@pytest.mark.parametrize(
    "method, code, data", [("GET", 200, b"hello"), ("HEAD", 200, b""), ("GET", 204, b""), ("GET", 304, b"")]
)
def test_framing_is_the_servers_and_the_connection_stays_usable(server, method, code, data):
    connection = server.connect()
    for _ in range(2):
        connection.request(method, f"/status?code={code}")
        response = connection.getresponse()
        assert (response.status, response.read(), response.will_close) == (code, data, False)
        assert "transfer-encoding" not in response.headers
    connection.close()
    eventually(lambda: len(server.logged(f"sent {method} {code}")) == 2)
    assert not failures(server)


@pytest.mark.parametrize(
    "kind, message",
    [
        ("silent", "without starting a response"),
        ("exit", "SystemExit: 3"),
        ("body-first", "expected 'http.response.start'"),
        ("text-header", "a header's name must be bytes"),
        ("split-header", "line break"),
        ("bad-status", "from 200 to 999"),
        ("text-body", "'body' must be bytes"),
        ("too-long", "longer than its Content-Length"),
        ("too-short", "shorter than its Content-Length"),
        ("unfinished", "without completing its response"),
    ],
)
def test_an_apps_fault_is_logged_and_never_looks_like_success(server, kind, message):
    try:
        assert server.request(f"/fault?kind={kind}").status == 500
    except (http.client.IncompleteRead, ConnectionError):
        assert kind in ("text-body", "too-long", "too-short", "unfinished")
    server.wait_for(message)


def test_the_timeout_spares_a_long_poll_and_shows_where_a_loop_is_blocked():
    with Server("asgi_spec:app", "--timeout", "2s") as server:
        pid = server.json("/about")["pid"]
        assert server.json("/sleep?seconds=3") == "rested"
        assert server.json("/about")["pid"] == pid
        server.json("/timer")
        server.wait_for("in block_in_a_timer")


def test_each_worker_has_a_lifespan_that_outlasts_its_background_work():
    with Server("asgi_spec:app", workers=2) as server:
        about = server.json("/about")
        assert (about["started_in"], about["startups"]) == (about["pid"], 1)
        assert server.json("/background") == "done"
        assert server.stop() == 0
    started = {record["message"].split()[-1] for record in server.logged("startup in")}
    assert len(started) == 2
    assert started == {record["message"].split()[-1] for record in server.logged("shutdown in")}
    assert server.log.index(server.wait_for("background work")) < server.log.index(
        server.logged("shutdown in")[-1]
    )


def test_an_endless_stream_does_not_cost_the_app_its_shutdown():
    with Server("asgi_spec:app", "--graceful-timeout", "5s") as server:
        with server.send(get("/poll?started=1")) as client:
            server.wait_for("polling")
            assert server.stop() == 0
            assert not read_until(client).endswith(b"0\r\n\r\n")
    assert server.logged("shutdown in")
    assert [record["calls"] for record in server.warnings()] == [1]


@pytest.mark.one_version
@pytest.mark.parametrize("lifespan, lines", [("auto", 1), ("master", 0)])
def test_a_large_startup_in_each_worker_is_pointed_out_once(lifespan, lines):
    with Server("asgi_spec:app", "--lifespan", lifespan, workers=2, env={"LIFESPAN": "large"}) as server:
        pass
    assert ["--lifespan master" in it["help"] for it in server.logged("MiB in each worker")] == [True] * lines


def test_a_lifespan_in_the_master_runs_once_for_all_workers():
    with Server("asgi_spec:app", "--lifespan", "master", "--warm-up", "/about", workers=2) as server:
        [master] = server.stats()["masters"]
        about = server.json("/about")
        assert about["started_in"] == master["pid"] != about["pid"]
        assert server.stop() == 0
    lines = [record["message"] for record in server.logged(" in ") if "level" not in record]
    assert lines == [f"startup in {master['pid']}", f"shutdown in {master['pid']}"]
    assert not server.warnings()


def test_a_warm_up_comes_after_the_one_startup_and_survives_an_endless_stream():
    with Server("asgi_spec:app", "--warm-up", "/flood", "--warm-up", "/about") as server:
        about = server.json("/about")
    assert about["startups"] == 1
    assert about["sent"] > 0 and not server.logged("failed")


@pytest.mark.one_version
@pytest.mark.parametrize("flags, lifespan", [(["--lifespan", "off"], ""), ([], "unknown")])
def test_an_app_is_served_without_a_lifespan(flags, lifespan):
    with Server("asgi_spec:opaque", "--interface", "asgi", *flags, env={"LIFESPAN": lifespan}) as server:
        assert server.json("/about")["startups"] == 0


@pytest.mark.one_version
@pytest.mark.parametrize(
    "arguments, message",
    [
        (["asgi_spec:app", "-e", "LIFESPAN=fails"], "the database is away"),
        (["asgi_spec:app", "-e", "LIFESPAN=fails", "--lifespan", "master"], "the database is away"),
        (["asgi_spec:app", "-e", "LIFESPAN=unknown", "--lifespan", "on"], "ValueError: only HTTP is spoken"),
        (["asgi_spec:app", "-e", "LIFESPAN=task", "--lifespan", "master"], "the task refresh_for_ever"),
        (
            ["asgi_spec:app", "-e", "LIFESPAN={port}", "--lifespan", "master"],
            "a socket connected to 127.0.0.1:{port}",
        ),
        (["asgi_spec:app", "-e", "LIFESPAN=fails", "--warm-up", "/about"], "the database is away"),
        (["asgi_spec:Legacy"], "--interface asgi2"),
        (["hello:app", "--interface", "asgi"], "would be called with (scope, receive, send)"),
    ],
)
def test_a_failed_startup_fails_the_load(arguments, message):
    with socket.create_server(("127.0.0.1", 0)) as database:
        port = database.getsockname()[1]
        arguments = [argument.format(port=port) for argument in arguments]
        done = coldfork("serve", *arguments, "--pythonpath", APPS, "-w", 2, "-b", "127.0.0.1:0")
    assert (done.returncode, done.stderr.count(message.format(port=port))) == (1, 1), done.stderr


@pytest.mark.one_version
def test_reloads_and_recycling_under_load_fail_no_request():
    pids, errors, stop = set(), [], threading.Event()

    def load():
        connection = server.connect()
        try:
            while not stop.is_set():
                for method, path, body in ("GET", "/about", None), ("POST", "/digest", b"data"):
                    connection.request(method, path, body)
                    pids.add(json.load(connection.getresponse()).get("pid"))
        except Exception as error:
            errors.append(error)
        connection.close()

    with Server("asgi_spec:app", "--max-requests", 300, workers=2) as server:
        threads = [threading.Thread(target=load) for _ in range(4)]
        for thread in threads:
            thread.start()
        try:
            for generation in 2, 3:
                server.process.send_signal(signal.SIGHUP)
                server.wait_for("ready", exact=True, generation=generation)
            eventually(lambda: len(pids) > 9 or errors)
        finally:
            stop.set()
            for thread in threads:
                thread.join()
        assert not errors and not failures(server)
