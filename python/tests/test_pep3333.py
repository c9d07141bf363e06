"""The server's side of PEP 3333."""

import gzip
import hashlib
import http.client
import json
import os
import random
import re
import shutil
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from urllib.parse import urlencode

import pytest
from harness import PATIENCE, Server, eventually, get, read_until, write_app

DATA = random.Random(1).randbytes(3_000_000)


@pytest.fixture(scope="module")
def server():
    with Server("pep3333:app") as server:
        yield server


def respond(**what):
    return "/respond?" + urlencode({name: json.dumps(value) for name, value in what.items()})


def exchange(server, request):
    with server.send(request) as client:
        head, _, body = read_until(client).partition(b"\r\n\r\n")
    return head.lower(), body


def environ_for(server, target, *headers):
    lines = [b"GET %s HTTP/1.0" % target, *headers, b"", b""]
    return json.loads(exchange(server, b"\r\n".join(lines))[1])


def sha256(data):
    return hashlib.sha256(data).hexdigest()


def test_the_validator_finds_nothing(tmp_path):
    (tmp_path / "file").write_bytes(DATA)
    with Server("pep3333:validated", env={"PYTHONWARNINGS": "error::wsgiref.validate.WSGIWarning"}) as server:
        for path in "/", "/a%20b?c=d", "/write", f"/stream?gate={tmp_path}", f"/file?path={tmp_path}/file":
            for method in "GET", "HEAD":
                assert server.request(path, method).status == 200
        for body in b"", b"a\nb\nc\nd\n", DATA, iter([b"a\n", b"b\nc\nd\n"]):
            assert server.request("/", "POST", body, {"Content-Type": "text/plain"}).status == 200
        assert server.request("/lines", "POST", b"a\nb\nc\nd\ne\n").status == 200
        assert server.request("/errors").status == 204
        assert server.request("/exc_info?first=-").status == 503
        assert server.request("*", "OPTIONS").status == 200
        assert server.stop() == 0
    assert not server.logged("Error") and not server.logged("Warning")


def test_the_environ(server):
    environ = server.json("/a/b?c=%20d", "POST", b"hi", {"Content-Type": "text/plain", "X-Name": "value"})
    assert environ.pop("REMOTE_PORT").isdigit() and environ.pop("SERVER_SOFTWARE").startswith("coldfork/")
    del environ["pid"]
    assert environ == {
        "REQUEST_METHOD": "POST",
        "SCRIPT_NAME": "",
        "PATH_INFO": "/a/b",
        "QUERY_STRING": "c=%20d",
        "RAW_URI": "/a/b?c=%20d",
        "CONTENT_TYPE": "text/plain",
        "CONTENT_LENGTH": "2",
        "SERVER_NAME": "127.0.0.1",
        "SERVER_PORT": str(server.port),
        "SERVER_PROTOCOL": "HTTP/1.1",
        "REMOTE_ADDR": "127.0.0.1",
        "HTTP_HOST": f"127.0.0.1:{server.port}",
        "HTTP_ACCEPT_ENCODING": "identity",
        "HTTP_X_NAME": "value",
        "wsgi.version": [1, 0],
        "wsgi.url_scheme": "http",
        "wsgi.multithread": False,
        "wsgi.multiprocess": True,
        "wsgi.run_once": False,
        "wsgi.input_terminated": True,
        "digest": sha256(b"hi"),
    }
    assert not {"HTTP_X_NAME", "CONTENT_TYPE", "CONTENT_LENGTH"} & server.json("/").keys()


@pytest.mark.parametrize(
    ("target", "path"),
    [(b"/caf%C3%A9", "/café"), ("/café".encode(), "/café"), (b"//a%2Fb+%zz%", "//a/b+%zz%")],
)
def test_a_path_is_decoded_to_one_character_a_byte(server, target, path):
    assert environ_for(server, target)["PATH_INFO"].encode("latin-1").decode() == path


def test_request_headers(server):
    environ = environ_for(
        server,
        b"http://example.com:81/%ff",
        *(b"Host: other", b"Accept: a", b"Cookie: a=1", b"accept: b", b"Cookie: b=2", b"X-Bytes: \xe9\xff"),
        *(b"X-User: real", b"X_User: forged", b"Content_Length: 9", b"Script_Name: /forged"),
    )
    assert {key: value for key, value in environ.items() if key.startswith(("HTTP_", "CONTENT_"))} == {
        "HTTP_HOST": "example.com:81",
        "HTTP_ACCEPT": "a,b",
        "HTTP_COOKIE": "a=1; b=2",
        "HTTP_X_BYTES": "\xe9\xff",
        "HTTP_X_USER": "real",
    }
    assert (environ["PATH_INFO"], environ["SERVER_PROTOCOL"]) == ("/\xff", "HTTP/1.0")


def test_the_scheme_comes_from_trusted_proxies_only(server):
    def scheme(server, *headers):
        return environ_for(server, b"/", *headers)["wsgi.url_scheme"]

    assert scheme(server, b"X-Forwarded-Proto: https") == scheme(server, b"X-Forwarded-Ssl: on") == "https"
    assert scheme(server, b"X-Forwarded-Proto: http", b"X-Forwarded-Ssl: on") == "http"
    assert scheme(server, b"X-Forwarded-Proto: https", b"X-Forwarded-Proto: http") == "http"
    with Server("pep3333:app", "--forwarded-allow-ips", "10.0.0.0/8") as wary:
        assert scheme(wary, b"X-Forwarded-Proto: https") == "http"


def test_script_name_and_a_unix_socket(tmp_path):
    with Server("pep3333:app", "--env", "SCRIPT_NAME=/site/", "-b", f"unix:{tmp_path}/s") as server:
        for target, path in ("/site/a", "/a"), ("/site", ""), ("/sites", "/sites"), ("/a", "/a"):
            environ = server.json(target)
            assert (environ["SCRIPT_NAME"], environ["PATH_INFO"]) == ("/site", path)
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(f"{tmp_path}/s")
            client.sendall(b"GET / HTTP/1.0\r\nHost: example.com\r\nX-Forwarded-Proto: https\r\n\r\n")
            environ = json.loads(read_until(client).partition(b"\r\n\r\n")[2])
    keys = "SERVER_NAME", "SERVER_PORT", "REMOTE_ADDR", "wsgi.url_scheme"
    assert [environ[key] for key in keys] == ["example.com", "443", "", "https"]


@pytest.mark.parametrize("size", [0, 1, 256 << 10, (256 << 10) + 1, len(DATA)])
@pytest.mark.parametrize("chunked", [False, True])
def test_uploads(server, size, chunked):
    data = DATA[:size]
    environ = server.json("/", "POST", iter([data[:1000], data[1000:]]) if chunked else data)
    assert (environ["digest"], environ["CONTENT_LENGTH"]) == (sha256(data), str(size))
    assert "HTTP_TRANSFER_ENCODING" not in environ


def test_a_large_upload_in_the_buffer_that_another_left_is_ordinary_bytes(outside_checkout):
    app = write_app("""
        import ctypes, hashlib
        kept = []
        def answer():
            body = request["wsgi.input"].read()
            kept.append(body)
            assert hash(body) == hash(bytes(bytearray(body))) and ctypes.string_at(body) == body
            return [hashlib.sha256(it).hexdigest() for it in kept]
    """)
    bodies = [
        bytes([n + 1]) * size for n, size in enumerate([512 << 10, 300_000, 512 << 10, 400_001, 1 << 20])
    ]
    with Server(app, env={"PYTHONMALLOC": "debug"}) as server:
        for count, body in enumerate(bodies, 1):
            assert server.json("/", "POST", body) == [sha256(it) for it in bodies[:count]]


def test_large_uploads_share_a_bounded_memory_and_the_rest_go_to_files(tmp_path):
    head = f"POST / HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: {len(DATA)}\r\n\r\n"

    def files():
        descriptors = Path(f"/proc/{pid}/fd").iterdir()
        return sum(os.path.realpath(descriptor).startswith(str(tmp_path)) for descriptor in descriptors)

    with Server("pep3333:app", env={"TMPDIR": str(tmp_path)}) as server:
        pid = server.json("/")["pid"]
        # The second time shows that the memory was given back.
        for _ in range(2):
            clients = [server.send(head.encode() + DATA[:-1]) for _ in range(7)]
            eventually(lambda: files() == 2)
            for client in clients:
                with client:
                    client.sendall(DATA[-1:])
                    assert sha256(DATA).encode() in read_until(client)


def test_large_uploads_keep_their_share_while_the_app_has_them(outside_checkout):
    app = write_app("""
        import io, threading
        barrier = threading.Barrier(7)
        def holds(environ, start_response):
            barrier.wait()
            start_response("200 OK", [])
            return [b"%d" % isinstance(environ["wsgi.input"], io.BytesIO)]
    """).replace(":app", ":holds")
    with Server(app, "--threads", 7) as server, ThreadPoolExecutor(7) as pool:
        assert sum(pool.map(lambda _: server.json("/", "POST", DATA), range(7))) == 5


def test_the_input_reads_as_a_file(server):
    assert server.request("/lines", "POST", b"abc\ndefg\nh\ni").data == b"ab|c\n|def|g\n|h\n|i|"


def test_expect_continue_and_a_slow_sender_holds_no_thread(server):
    head = b"POST / HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 4\r\nConnection: close"
    with server.send(head + b"\r\n\r\n") as client:
        assert read_until(client, b"\r\n\r\n") == b"HTTP/1.1 100 Continue\r\n\r\n"
        client.sendall(b"ab")
        assert server.request("/").status == 200
        client.sendall(b"cd")
        assert sha256(b"abcd").encode() in read_until(client)


def test_half_an_upload_never_reaches_the_app(server):
    with server.send(b"POST /closing?name=half HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nab") as client:
        client.shutdown(socket.SHUT_WR)
        assert b" 200 " not in read_until(client)
    server.request("/closing?name=after-half")
    server.wait_for("closed after-half")
    assert not server.logged("closed half")


def test_response_headers(server):
    headers = [["Set-Cookie", " a=1"], ["Set-Cookie", "b=2"], ["X-Bytes", "é"], ["Transfer-Encoding", "gzip"]]
    response = server.request(respond(status="299 Quite Fine", headers=headers, blocks=["a", "", "b"]))
    assert (response.status, response.reason, response.data) == (299, "Quite Fine", b"ab")
    assert response.headers.get_all("Set-Cookie") == ["a=1", "b=2"]
    assert (response.headers["X-Bytes"], response.headers["Content-Length"]) == ("é", "2")
    assert response.headers["Date"] and "Transfer-Encoding" not in response.headers


@pytest.mark.parametrize(
    ("what", "why"),
    [
        ({"headers": [["X-A", "b\r\nX-Forged: c"]]}, "invalid x-a header"),
        ({"headers": [["X-B", "b\n"]]}, "invalid x-b header"),
        ({"headers": [["X-C", "b\0"]]}, "invalid x-c header"),
        ({"headers": [["X-A: b\r\nX-Forged", "c"]]}, "invalid header name"),
        ({"headers": [["X-A", "€"]]}, "must be Latin-1"),
        ({"headers": [["X-A", 1]]}, "must be of type str"),
        ({"headers": [["X-A"]]}, "not a (name, value) pair"),
        ({"headers": [["Content-Length", "-1"]]}, "must be a whole number"),
        ({"headers": [["Content-Length", "0"], ["Content-Length", "1"]]}, "given twice"),
        ({"status": "200 OK\r\nX-Forged: c"}, "invalid status '200 OK"),
        ({"status": "2000"}, "invalid status '2000'"),
        ({"status": "101 Switching Protocols"}, "invalid status '101"),
        ({"blocks": ["a", 1]}, "must be made of bytes"),
    ],
)
def test_a_bad_response_is_refused(server, what, why):
    response = server.request(respond(**what))
    assert response.status == 500 and "X-Forged" not in response.headers
    server.wait_for(why)


def test_a_random_head_is_sent_as_given_or_refused(server):
    chance, outcomes = random.Random(3), set()

    def text():
        return "".join(chance.choices(["aZ9-", *" \t:é\r\n\0\x7f€"], [30, *[1] * 9], k=chance.randrange(5)))

    for _ in range(300):
        reason, name, value = f"R{text()}", f"X{text()}", text()
        path = respond(status=f"299 {reason}", headers=[[name, value]], blocks=["body"])
        head, body = exchange(server, get(path))
        is_valid = re.fullmatch(r"[\w-]+", name, re.ASCII) and re.fullmatch(r"[\t -~é]*", reason + value)
        outcomes.add(bool(is_valid))
        if is_valid:
            lines = head.decode("latin-1").split("\r\n")
            given = [f"HTTP/1.1 299 {reason}", "content-type: text/plain", f"{name}: {value.strip()}"]
            assert (lines[:3], body) == ([line.lower() for line in given], b"body")
        else:
            assert head.startswith(b"http/1.1 500 "), path
    assert outcomes == {True, False}


@pytest.mark.parametrize("lazy", [{}, {"lazy": 1}])
def test_the_declared_length_is_kept(server, lazy):
    def path(length):
        return respond(headers=[["Content-Length", str(length)]], blocks=["ab", "cd"], **lazy)

    assert exchange(server, get(path(4)))[1] == b"abcd"
    assert exchange(server, get(path(3)))[1] == b"abc"
    assert exchange(server, get(path(0)))[1] == b""
    server.wait_for("longer than its Content-Length", path=path(3))
    with pytest.raises(http.client.IncompleteRead, match="4 bytes read"):
        server.request(path(5))
    server.wait_for("shorter than its Content-Length", path=path(5))


def test_head_and_bodiless_statuses(server):
    head, body = exchange(server, get(respond(blocks=["abc"]), "HEAD"))
    assert b"content-length: 3" in head and body == b""
    head, body = exchange(server, get(respond(headers=[["Content-Length", "7"]]), "HEAD"))
    assert b"content-length: 7" in head and body == b""
    assert b"content-length" not in exchange(server, get(respond(), "HEAD"))[0]
    for status in "204 No Content", "304 Not Modified":
        head, body = exchange(server, get(respond(status=status, blocks=["abc"])))
        assert b"content-length" not in head and body == b""


def test_each_block_is_sent_before_the_next_is_made(server, tmp_path):
    with server.send(get(f"/stream?gate={tmp_path}/gate")) as client:
        assert b"transfer-encoding: chunked" in read_until(client, b"first").lower()
        (tmp_path / "gate").touch()
        assert read_until(client).endswith(b"second\r\n0\r\n\r\n")


def test_a_reply_does_not_wait_for_the_next_request(server, tmp_path):
    def requests():
        return server.stats()["workers"][0]["requests"]

    before, clients = requests(), []
    for gate in "one", "two":
        clients.append(server.send(get(f"/wait?gate={tmp_path}/{gate}")))
        eventually(lambda: requests() == before + len(clients))
    for gate, client in zip(["one", "two"], clients):
        (tmp_path / gate).touch()
        with client:
            assert read_until(client).endswith(b"done")


def test_write(server):
    assert server.request("/write").data == b"one two three"


@pytest.mark.parametrize(("blocks", "size"), [(1, 20_000_000), (20, 1_000_000), (50_000, 3)])
def test_large_bodies(server, blocks, size):
    response = server.request(f"/large?blocks={blocks}&size={size}")
    assert response.data == b"x" * blocks * size and response.length == 0


def test_large_blocks_are_freed_once_they_are_sent():
    with Server("pep3333:app") as server, ThreadPoolExecutor(4) as pool:
        sizes = pool.map(lambda _: len(server.request("/large?blocks=1&size=2000000").data), range(100))
        assert sum(sizes) == 200_000_000
        assert server.stats()["workers"][0]["private_bytes"] < 50 << 20


@pytest.mark.parametrize(
    ("name", "status"), [("plain", 200), ("close-fails", 200), ("fails-early", 500), ("never-starts", 500)]
)
def test_close_is_called_once(server, name, status):
    assert server.request(f"/closing?name={name}").status == status
    server.request(f"/closing?name=after-{name}")
    server.wait_for(f"closed after-{name}")
    assert len(server.logged(f"closed {name}")) == 1


def test_a_late_failure_cuts_the_response_short(server):
    with pytest.raises(http.client.IncompleteRead, match="5 bytes read"):
        server.request("/closing?name=fails-late")
    server.wait_for("closed fails-late")
    server.wait_for("RuntimeError: failed late")


@pytest.mark.parametrize(("name", "method"), [("endless", "GET"), ("endless-head", "HEAD")])
def test_an_endless_body_is_closed_when_nobody_reads_it(server, name, method):
    with server.send(get(f"/closing?name={name}", method)) as client:
        read_until(client, b"\r\n\r\n")
    server.wait_for(f"closed {name}", exact=True)
    assert not server.logged("the app failed", path=f"/closing?name={name}")


def test_a_slow_reader_holds_neither_the_gil_nor_the_heartbeat():
    with Server("pep3333:app", "--threads", 2, "--timeout", 3) as server:
        with server.send(get("/closing?name=endless")) as client:
            read_until(client, b"first")
            first, stats = server.json("/"), server.stats()
            eventually(lambda: server.stats()["uptime_seconds"] > stats["uptime_seconds"] + 5)
            assert server.json("/")["pid"] == first["pid"] and first["wsgi.multithread"]
            assert server.stats()["workers"][0]["private_bytes"] < 50 << 20


def test_exc_info_replaces_the_head_until_it_is_sent(server):
    response = server.request("/exc_info?first=-")
    assert (response.status, response.data) == (503, b"replaced") and "X-First" not in response.headers
    with pytest.raises(http.client.IncompleteRead, match="4 bytes read"):
        server.request("/exc_info?first=sent")
    assert "raise KeyError" in server.wait_for("KeyError: 'the original'")["message"]


@pytest.mark.parametrize("first", ["200+OK", "refused"])
def test_a_second_start_needs_exc_info(server, first):
    assert server.request(f"/twice?first={first}").status == 500
    server.wait_for("a second time", path=f"/twice?first={first}")


@pytest.mark.parametrize("error", ["value", "exit", "pipe"])
def test_an_exception_is_a_500_and_a_logged_traceback(server, error):
    pid = server.json("/")["pid"]
    response = server.request(f"/fail?error={error}")
    assert response.status == 500 and b"secret" not in response.data
    assert "pep3333.py" in server.wait_for("a secret", path=f"/fail?error={error}")["message"]
    assert server.json("/")["pid"] == pid


@pytest.mark.parametrize("kind", ["plain", "gzip", "memory"])
def test_file_wrapper(server, tmp_path, kind):
    (tmp_path / "file").write_bytes(gzip.compress(DATA, 1) if kind == "gzip" else DATA)
    path = f"/file?path={tmp_path}/file&kind={kind}"
    assert server.request(path).data == DATA
    server.wait_for(f"closed {tmp_path}/file")
    assert exchange(server, get(f"{path}&skip=10&length=100000"))[1] == DATA[10:100_010]
    assert server.request(f"{path}&skip={len(DATA)}").data == b""
    assert exchange(server, get(path, "HEAD"))[1] == b""


def test_a_file_without_a_size_is_read(server):
    assert b"Pid:" in server.request("/file?path=/proc/self/status").data


def test_a_download_holds_no_thread(server, tmp_path):
    (tmp_path / "file").write_bytes(DATA * 20)
    with server.send(get(f"/file?path={tmp_path}/file")) as client:
        assert b"content-length: 60000000" in read_until(client, b"\r\n\r\n")
        assert server.request("/").status == 200


def test_the_error_stream_reaches_the_log(server):
    server.request("/errors")
    server.wait_for("a line for the log")


def test_http_2(server):
    if not shutil.which("curl"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("curl is not installed")
    curl = ["curl", "-sS", "--noproxy", "*", "--http2-prior-knowledge", f"http://127.0.0.1:{server.port}/"]
    done = subprocess.run([*curl, "-T", "-"], input=DATA, capture_output=True, timeout=PATIENCE, check=True)
    environ = json.loads(done.stdout)
    assert (environ["SERVER_PROTOCOL"], environ["HTTP_HOST"]) == ("HTTP/2", f"127.0.0.1:{server.port}")
    assert (environ["digest"], environ["CONTENT_LENGTH"]) == (sha256(DATA), str(len(DATA)))
    subprocess.run([*curl, "--head"], capture_output=True, timeout=PATIENCE, check=True)


@pytest.mark.parametrize("threads", [1, 4])
def test_each_of_many_clients_gets_its_own_answers(threads):
    def client(number):
        connection = server.connect()
        for turn in range(100):
            connection.request(
                "GET", respond(blocks=[f"{number} ", f"{turn}"], **{"lazy": 1} if turn % 3 else {})
            )
            assert connection.getresponse().read() == b"%d %d" % (number, turn)
        connection.close()

    with Server("pep3333:app", "--threads", threads) as server, ThreadPoolExecutor(16) as pool:
        list(pool.map(client, range(16)))
