"""One suite for HTTP/1.1 and HTTP/2, in the clear and over TLS, under WSGI and ASGI."""

import hashlib
import itertools
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from clients import Cut, Http1, Http2, connect
from harness import Server, eventually, read_until

pytestmark = pytest.mark.one_version

SCHEMES = ["http", "https"]
KINDS = [Http1, Http2]
STREAM = b"".join(bytes([number]) * 100_000 for number in range(20))
LIMITS = ["--max-body-size", "4MiB", "--max-uri-size", "1KiB", "--max-header-size", "4KiB"]
MARKS = itertools.count()


class Site(Server):
    def __init__(self, interface, scheme, authority, *flags):
        self.authority = authority if scheme == "https" else None
        if self.authority:
            flags += (*authority.sign("site").flags,)
        super().__init__(f"twins:{interface}", *flags)

    def context(self, *protocols):
        return self.authority and self.authority.client(*protocols)

    def client(self, kind):
        return kind(self.port, self.context("h2" if kind is Http2 else "http/1.1"))


@pytest.fixture(scope="module", params=itertools.product(["wsgi", "asgi"], SCHEMES), ids="-".join)
def site(request, authority, tmp_path_factory):
    log = tmp_path_factory.mktemp("site") / "access.log"
    with Site(*request.param, authority, *LIMITS, "--access-logfile", log) as site:
        site.access_log = log
        yield site


@pytest.fixture(params=KINDS)
def client(request, site):
    with site.client(request.param) as client:
        yield client


def seen(client, *arguments, **options):
    status, _, body = client.ask(*arguments, **options)
    assert status == 200
    return json.loads(body)


def test_the_app_learns_how_the_client_came(client):
    request = seen(client, "/a%20b?c=%20")
    expected = {"scheme": client.scheme, "version": client.version, "host": "localhost"}
    assert request.items() >= {**expected, "path": "/a b", "query": "c=%20"}.items()


@pytest.mark.parametrize("is_declared", [False, True])
def test_an_upload_arrives_whole(client, is_declared):
    body = os.urandom(3 << 20)
    headers = {"content-length": str(len(body))} if is_declared else {}
    assert seen(client, "/", "POST", headers, body)["body"] == hashlib.sha256(body).hexdigest()


def test_a_client_that_waits_for_continue_gets_it(client):
    client.start("/", "PUT", {"expect": "100-continue", "content-length": "4"}, has_body=True)
    assert client.interim() == 100
    client.finish(b"body")
    assert client.head()[0] == 200
    assert json.loads(client.rest())["body"] == hashlib.sha256(b"body").hexdigest()


def test_head_gets_the_length_and_no_body(client):
    status, headers, body = client.ask("/large", "HEAD")
    assert (status, headers["content-length"], body) == (200, str(32 << 20), b"")
    assert client.ask("/stream", "HEAD")[2] == b""
    assert seen(client, "/next")["path"] == "/next"


def test_a_stream_is_whole_or_is_seen_to_be_cut(client):
    assert client.ask("/stream")[2] == STREAM
    with pytest.raises(Cut):
        client.ask("/cut")


def test_a_cut_stream_resets_a_client_of_http10(site):
    def download(path):
        with connect(site.port, site.context()) as client:
            if site.authority:
                client.suppress_ragged_eofs = False
            client.sendall(f"GET {path} HTTP/1.0\r\n\r\n".encode())
            return read_until(client).partition(b"\r\n\r\n")[2]

    assert download("/stream") == STREAM
    with pytest.raises(OSError, match="reset|EOF"):
        download("/cut")


@pytest.mark.parametrize("path, query", [("/", "q=<b>"), ("/", 'q={"a":1}'), ("/`a`/<b>", "%3C<")])
def test_a_target_that_is_not_escaped_is_served(site, path, query):
    with site.client(Http1) as client:
        assert seen(client, f"{path}?{query}").items() >= {"path": path, "query": query}.items()


@pytest.mark.parametrize(
    "status, padding, headers",
    [
        (400, 0, {"host": "good.example/bad"}),
        (400, 0, {"host": "user@good.example"}),
        (413, 0, {"content-length": str(5 << 20), "expect": "100-continue"}),
        (414, 2000, {}),
        (414, 5000, {}),
        (431, 0, {"cookie": "c" * 5000}),
        (431, 0, {f"x{number}": "" for number in range(120)}),
    ],
)
def test_a_refusal_has_its_status_and_its_line_in_the_access_log(site, client, status, padding, headers):
    mark = f"/refused-{next(MARKS)}/"
    client.start(mark + "a" * padding, "PUT", headers, has_body="content-length" in headers)
    assert client.head()[0] == status
    client.socket.close()
    (line,) = eventually(lambda: [line for line in site.access_log.read_text().splitlines() if mark in line])
    assert json.loads(line)["status"] == status


@pytest.mark.real_apps
def test_the_write_timeout_spares_a_steady_reader_and_not_one_that_stops(authority):
    def download(site, kind, pauses):
        with site.client(kind) as client:
            client.start("/large")
            client.head()
            length = 0
            for pause in pauses:
                length += len(client.read(16 << 10))
                time.sleep(pause)
            try:
                return length + len(client.rest())
            except (Cut, OSError):
                return None

    with ExitStack() as stack, ThreadPoolExecutor(8) as pool:
        sites = [Site("wsgi", scheme, authority, "--write-timeout", "2s") for scheme in SCHEMES]
        ways = list(itertools.product(map(stack.enter_context, sites), KINDS))
        steady = [pool.submit(download, *way, [0.1] * 50) for way in ways]
        stopped = [pool.submit(download, *way, [6]) for way in ways]
        assert [it.result() for it in steady + stopped] == [32 << 20] * 4 + [None] * 4
