"""What an app can count on from each of gunicorn's kinds of worker."""

from pathlib import Path

import pytest
from gunicorn_file import APP, serve
from harness import get

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]


@pytest.mark.parametrize("line", ["threads = 2", "worker_class = 'gthread'"])
def test_under_gthread_the_timeout_ends_a_stuck_interpreter_and_not_a_slow_request(line):
    with serve(f"timeout = 1\n{line}") as server:
        pid = server.json("/")["pid"]
        assert server.json("/slow")["pid"] == pid
        with server.send(get("/hold-gil")):
            server.wait_for("worker exited", worker_pid=pid)


def test_a_trusted_proxy_may_send_script_name_and_the_forwarder_headers():
    def seen(file):
        with serve(file) as server:
            environ = server.json("/shop/a", headers={"SCRIPT_NAME": "/shop", "REMOTE_USER": "ann"})[
                "environ"
            ]
        return environ["SCRIPT_NAME"], environ["PATH_INFO"], environ.get("HTTP_REMOTE_USER")

    assert seen("") == ("/shop", "/a", None)
    assert seen("forwarder_headers = 'REMOTE_USER'") == ("", "/shop/a", "ann")
    assert seen("forwarder_headers, forwarded_allow_ips = '*', ''") == ("", "/shop/a", None)


def test_secure_scheme_headers_replace_the_usual_ones():
    def scheme(header, value):
        return server.json("/", headers={header: value})["environ"]["wsgi.url_scheme"]

    file = "secure_scheme_headers = {'CF-VISITOR': 'secure'}\n"
    with serve(file) as server:
        assert (scheme("CF-Visitor", "secure"), scheme("X-Forwarded-SSL", "on")) == ("https", "http")
    with serve(file + "forwarded_allow_ips = ''") as server:
        assert scheme("CF-Visitor", "secure") == "http"


def test_an_app_can_tell_that_it_is_not_under_a_development_server():
    with serve("workers = 1") as server:
        assert "gunicorn" in server.json("/")["variables"]["SERVER_SOFTWARE"]


@pytest.mark.parametrize("flags, notices", [((), 1), (("--max-body-size", "1GiB"), 0)])
def test_the_start_mentions_a_limit_on_bodies_that_nobody_chose(flags, notices):
    with serve("workers = 1", *flags) as server:
        assert len(server.logged("body of more than")) == notices


def test_a_subclass_of_uvicorns_worker_gives_its_options():
    Path("lib").mkdir()
    Path("lib/own.py").write_text(
        "from uvicorn.workers import UvicornWorker\n"
        "class Worker(UvicornWorker):\n"
        "    CONFIG_KWARGS = {'root_path': '/api', 'lifespan': 'off', 'headers': [('X-A', '1')]}"
    )
    for file, flags in ("worker_class = 'own.Worker'", []), ("", ["-k", "own.Worker"]):
        with serve(file, "--chdir", "lib", *flags, app=f"{APP}:asgi") as server:
            assert server.json("/")["root_path"] == "/api"
            assert server.request("/").headers["X-A"] == "1"
