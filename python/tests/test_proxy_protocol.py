"""The PROXY protocol, as a load balancer speaks it."""

import json
import socket

import pytest
from check_config import check
from gunicorn_file import APP, serve
from harness import Server, eventually, get, read_until

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

V1 = b"PROXY TCP4 192.0.2.1 192.0.2.2 1111 443\r\n"
SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
ADDRESSES = b"".join(socket.inet_pton(socket.AF_INET6, f"2001:db8::{it}") for it in (1, 2))
V2 = SIGNATURE + b"\x21\x21\0\x24" + ADDRESSES + b"\x04\x57\x01\xbb"
HEALTH_CHECK = SIGNATURE + b"\x20\0\0\0"
FORWARDED = b"GET / HTTP/1.0\r\nX-Forwarded-Proto: https\r\nX-Forwarded-For: 192.0.2.9\r\n\r\n"


def ask(server, data):
    with server.send(data) as client:
        head, _, body = read_until(client).partition(b"\r\n\r\n")
    status = int(head.split()[1])
    return json.loads(body) if status == 200 else status


def test_a_wsgi_app_and_the_log_see_the_client_that_is_named():
    def seen(data):
        environ = ask(server, data)["environ"]
        keys = "REMOTE_ADDR", "PROXY_PROTOCOL", "PROXY_ADDR", "PROXY_PORT", "wsgi.url_scheme"
        return [environ.get(key) for key in keys]

    with serve("proxy_protocol, accesslog = True, '-'") as server:
        assert seen(V1 + FORWARDED) == ["192.0.2.1", "TCP4", "192.0.2.2", "443", "https"]
        assert seen(V2 + get("/")) == ["2001:db8::1", "TCP6", "2001:db8::2", "443", "http"]
        for header in b"", HEALTH_CHECK, b"PROXY UNKNOWN\r\n":
            assert seen(header + get("/", "PROPFIND")) == ["127.0.0.1", None, None, None, "http"]
        assert ask(server, b"PROXY TCP4 a b c d\r\n" + get("/")) == 400
        eventually(lambda: any(record.get("remote") == "192.0.2.1" for record in server.log))


def test_an_asgi_app_believes_the_proxy_and_not_its_client():
    with Server("uvicorn_site:app", "--proxy-protocol", "v1") as server:
        facts = ask(server, V1 + FORWARDED)
        assert (facts["client"], facts["scheme"]) == (["192.0.2.1", 1111], "https")
        assert ask(server, V2 + get("/")) == 400


@pytest.mark.parametrize(("flags", "status"), [(["--proxy-protocol"], 403), ([], 400)])
def test_only_a_listed_peer_may_name_a_client(flags, status):
    with Server(APP, "--proxy-allow-from=10.0.0.0/8", *flags) as server:
        assert [ask(server, header + get("/")) for header in (V1, V2)] == [status, status]
        assert server.request("/").status == 200


def test_the_header_comes_before_tls_and_meets_the_timeout_of_a_head(authority):
    flags = *authority.sign("proxied").flags, "--header-timeout=2", "--proxy-protocol"
    with Server(APP, *flags) as server, server.send(V1[:20]) as stalled:
        with authority.client().wrap_socket(server.send(V2), server_hostname="127.0.0.1") as client:
            client.sendall(get("/"))
            assert b'"REMOTE_ADDR": "2001:db8::1"' in read_until(client)
        assert read_until(stalled) == b""


def test_the_flag_may_stand_before_the_app():
    assert check("--proxy-protocol", "site.wsgi:app")["proxy-protocol"] == "auto"
