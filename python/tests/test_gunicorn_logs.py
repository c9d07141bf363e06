"""gunicorn's loggers, its access log and its metrics."""

import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from gunicorn_file import APP, serve
from harness import APPS, COLDFORK, ENVIRONMENT, PATIENCE, Server, eventually, write_app

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]


def test_an_app_borrows_the_handlers_of_gunicorn_error_with_no_file():
    with Server(APP) as server:
        server.request("/log")
        assert server.wait_for("from the app")["level"] == "debug"


TEMPLATE = """access_log_format = 'log %(h)s "%(r)s" %(U)s %(s)s %({x-answer}o)s %({X-Id}i)-4s| %(a)s'\n"""


@pytest.mark.parametrize(
    "how",
    [
        "accesslog = '-'",
        "logconfig_dict = {'root': {}, 'formatters': {'generic': {}}}",
        "accesslog = '-'\nfrom gunicorn.glogging import Logger\nclass logger_class(Logger): ...",
    ],
)
def test_the_access_log_has_the_same_line_whoever_writes_it(how):
    with serve(TEMPLATE + how) as server:
        server.request("/a%20b?c", headers={"X-Id": 'a"'})
        server.wait_for("log 127")
    [line] = server.logged("/a%20b")
    assert line["message"] == 'log 127.0.0.1 "GET /a%20b?c HTTP/1.1" /a b 200 42 a\\" | -'


@pytest.mark.parametrize("flags", [[], ["--no-preload"]])
def test_a_filter_on_gunicorn_access_and_the_apps_own_fields_work(flags):
    file = """
import logging
accesslog, access_log_format = "-", "log %(U)s %({site.user}e)s"
logging.getLogger("gunicorn.access").addFilter(lambda record: "/health" not in record.getMessage())
"""
    with serve(file, *flags) as server:
        server.request("/health")
        server.request("/page")
        server.stop()
    assert [record["message"] for record in server.logged("log /")] == ["log /page ann"]


def test_statsd_gets_gunicorns_metrics():
    with socket.socket(type=socket.SOCK_DGRAM) as statsd:
        statsd.bind(("127.0.0.1", 0))
        statsd.settimeout(PATIENCE)
        flags = f"--statsd-host=127.0.0.1:{statsd.getsockname()[1]}", "--statsd-prefix", "shop"
        with serve("dogstatsd_tags = 'a:b'", *flags) as server:
            server.request("/")
            packets = [statsd.recv(512).decode() for _ in range(4)]
    assert {"shop.gunicorn.workers:1|g|#a:b", "shop.gunicorn.request.status.200:1|c|@1.0|#a:b"} <= {*packets}


def test_an_asgi_apps_requests_reach_the_files_loggers():
    file = TEMPLATE + "logconfig_dict = {'root': {}, 'formatters': {'generic': {}}}"
    with serve(file, "-k", "asgi", app=f"{APP}:asgi") as server:
        server.request("/a%20b?c", headers={"X-Id": "7"})
        assert (
            server.wait_for("log 127")["message"]
            == 'log 127.0.0.1 "GET /a%20b?c HTTP/1.1" /a b 200 42 7   | -'
        )
    with serve(file, "-k", "uvicorn_worker.UvicornWorker", app=f"{APP}:asgi") as server:
        server.request("/a%20b?c")
        assert server.wait_for("127.0.0.1:")["message"].endswith(' - "GET /a%20b?c HTTP/1.1" 200')


@pytest.mark.parametrize(
    ("template", "line"), [("", '10.1.2.3:0 - "GET / HTTP/1.1" 200'), (TEMPLATE, '"GET / HTTP/1.1" / 200 42')]
)
def test_uvicorns_worker_writes_uvicorns_lines_unless_there_is_a_template(template, line):
    Path("conf.py").write_text(
        f"worker_class, accesslog = 'uvicorn_worker.UvicornWorker', 'a.log'\n{template}"
    )
    command = [COLDFORK, "serve", f"{APP}:asgi", "--pythonpath", APPS, "-c", "conf.py", "--uds", "a.sock"]
    command += ["--forwarded-allow-ips", "*"]
    with subprocess.Popen(command, env=ENVIRONMENT) as process, socket.socket(socket.AF_UNIX) as client:
        try:
            eventually(lambda: client.connect_ex("a.sock") == 0)
            client.sendall(b"GET / HTTP/1.1\r\nHost: a\r\nX-Forwarded-For: 10.1.2.3\r\n\r\n")
            assert line in eventually(Path("a.log").read_text)
        finally:
            process.terminate()


def test_a_refusal_is_logged_when_python_writes_the_other_lines():
    with serve(
        "accesslog, access_log_format = '-', 'log %(s)s %({site.user}e)s'", "--max-body-size=2KiB"
    ) as server:
        server.request("/")
        server.request("/", "POST", b"x" * 3000)
        server.stop()
    assert sorted(record["message"] for record in server.logged("log ")) == ["log 200 ann", "log 413 -"]


def test_a_filter_on_uvicorn_access_gets_uvicorns_arguments():
    file = """
import logging
worker_class, accesslog = "uvicorn.workers.UvicornWorker", "-"
logging.getLogger("uvicorn.access").addFilter(lambda record: record.args[2] != "/health")
"""
    with serve(file, app=f"{APP}:asgi") as server:
        server.request("/health")
        server.request("/page")
        server.stop()
    assert [record["message"].split()[3] for record in server.logged('"GET /')] == ["/page"]


TO_FILES = """
logconfig_dict = {
    "root": {},
    "handlers": {"file": {"class": "logging.FileHandler", "filename": "access.log"}},
    "loggers": {"gunicorn.access": {"handlers": ["file"]}},
}
"""


def test_a_file_that_logging_holds_is_followed_when_it_is_rotated():
    with serve(TO_FILES) as server:
        server.request("/first")
        eventually(lambda: "/first" in Path("access.log").read_text())
        os.rename("access.log", "old.log")
        server.request("/second")
        server.stop()
    assert "/second" in Path("access.log").read_text() and "/second" not in Path("old.log").read_text()


@pytest.mark.parametrize("handler", ["FileHandler", "handlers.RotatingFileHandler"])
def test_so_is_the_app_s_own_with_no_gunicorn_file_and_whenever_it_was_made(handler):
    app = write_app(f"""
        import logging.handlers
        logging.basicConfig(filename="early.log")
        late = logging.getLogger("late")
        def answer():
            if not late.handlers:
                late.addHandler(logging.{handler}("late.log"))
            late.error(request["PATH_INFO"])
    """)
    with Server(app) as server:
        server.request("/first")
        for name in "early", "late":
            os.rename(f"{name}.log", f"{name}.old")
        server.request("/second")
    for name in "early", "late":
        assert re.findall("/.*", Path(f"{name}.old").read_text()) == ["/first"]
        assert re.findall("/.*", Path(f"{name}.log").read_text()) == ["/second"]


def is_open_to_all(*folders):
    return all(it.stat().st_mode & 1 for folder in folders for it in Path(folder, "_").resolve().parents)


@pytest.mark.only_where(os.geteuid() == 0 and is_open_to_all(APPS, sys.prefix))
def test_the_server_imports_what_it_needs_before_the_user_changes():
    Path("shut.py").write_text("""
import os, sys

IN_FILES = sys.stdlib_module_names - set(sys.builtin_module_names)

def refuse(event, arguments):
    if event == "import" and os.getuid() and arguments[0] in IN_FILES:
        raise PermissionError(arguments[0])

sys.addaudithook(refuse)
user, accesslog = "nobody", "-"
""")
    with Server("hello:app", "-c", "shut.py") as server:
        assert server.request("/").status == 200


@pytest.mark.only_where(os.geteuid() == 0 and is_open_to_all(APPS, sys.prefix, sys.base_prefix))
def test_logs_are_opened_before_the_user_changes():
    Path("access.log").touch(0o600)
    with serve(TO_FILES + "user = 'nobody'") as server:
        server.request("/page")
        server.stop()
    assert "/page" in Path("access.log").read_text()
