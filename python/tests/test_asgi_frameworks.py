"""Real ASGI frameworks, which must answer as they do under uvicorn."""

import contextlib
import gzip
import hashlib
import http.client
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import textwrap

import pytest
from harness import APPS, ENVIRONMENT, PATIENCE, Server, get, read_until
from websockets.sync.client import connect

pytestmark = pytest.mark.real_apps

UPLOAD = random.Random(1).randbytes(1 << 20) * 20
# These name the server, the time or the framing.
VARYING = {"server", "date", "expires", "set-cookie", "transfer-encoding", "content-length", "connection"}


@contextlib.contextmanager
def uvicorn(app, env):
    """Its port."""
    command = [sys.executable, "-m", "uvicorn", app, "--app-dir", APPS, "--port", "0", "--no-access-log"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, env={**ENVIRONMENT, **env}) as process:
        try:
            ports = (re.search(r"running on http://127.0.0.1:(\d+)", line) for line in process.stderr)
            yield int(next(filter(None, ports))[1])
        finally:
            process.kill()


def visit(port):
    """A user's session, as what came back at each step."""
    answers, cookies = {}, {}

    def request(step, method, path, body=None, **headers):
        connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)
        with contextlib.closing(connection):
            headers = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request(method, path, body, {**headers, **cookies})
            response = connection.getresponse()
            fields = sorted((name.lower(), value) for name, value in response.getheaders())
            answers[step] = response.status, [it for it in fields if it[0] not in VARYING], response.read()
        if cookie := response.headers["set-cookie"]:
            cookies["cookie"] = cookie.partition(";")[0]

    form = "application/x-www-form-urlencoded"
    request("stranger", "GET", "/me")
    request("login", "POST", "/login", "name=ada&password=secret", content_type=form)
    request("user", "GET", "/me")
    part = b'--edge\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n'
    multipart = "multipart/form-data; boundary=edge"
    request("upload", "POST", "/upload", part + UPLOAD + b"\r\n--edge--\r\n", content_type=multipart)
    request("head", "HEAD", "/me")
    request("range", "GET", "/file", range="bytes=3-9")
    request("compressed", "GET", "/file", accept_encoding="gzip")
    if ("content-encoding", "gzip") in answers["compressed"][1]:
        # Its head has the time.
        answers["compressed"] = *answers["compressed"][:2], gzip.decompress(answers["compressed"][2])
    for path in "/events", "/file", "/missing/%C3%A9", "/fail":
        request(path, "GET", path)
    url = f"ws://127.0.0.1:{port}/socket"
    with connect(url, subprotocols=["chat"], additional_headers=cookies, proxy=None) as client:
        client.send("hello")
        answers["socket"] = client.subprotocol, client.recv(PATIENCE)
    return answers


@pytest.mark.parametrize("framework", ["fastapi", "starlette", "django", "litestar", "quart"])
def test_a_site_answers_as_under_uvicorn(framework, tmp_path):
    module, env = f"asgi_sites.on_{framework}", {"SITE_DIRECTORY": str(tmp_path)}
    if framework == "django":
        subprocess.run([sys.executable, "-m", module], cwd=APPS, env={**ENVIRONMENT, **env}, check=True)
    with Server(f"{module}:app", "--warm-up", "/me", env=env) as server:
        assert not [record for record in server.log if record.get("level", "").lower() in ("warn", "error")]
        ours = visit(server.port)
        with server.send(get("/events?endless=1")) as client:
            read_until(client, b"data: 2")
        server.wait_for("the stream was closed")
        assert server.stop() == 0
    assert {record["path"] for record in server.logged("the app ") if "path" in record} <= {"/fail"}
    with uvicorn(f"{module}:app", env) as port:
        assert ours == visit(port)

    assert (json.loads(ours["stranger"][2]), json.loads(ours["user"][2])) == ({"name": None}, {"name": "ada"})
    assert json.loads(ours["upload"][2])["sha256"] == hashlib.sha256(UPLOAD).hexdigest()
    assert ours["/events"][2] == b"data: 0\n\ndata: 1\n\ndata: 2\n\n"
    assert ours["socket"] == ("chat", "ada: hello")


@pytest.mark.parametrize(
    "framework, path", [("fastapi", "/flood"), ("fastapi", "/download"), ("django", "/flood")]
)
def test_what_follows_a_stream_runs_though_its_client_has_left(framework, path, tmp_path):
    with open(tmp_path / "zeros", "wb") as file:
        file.truncate(64 << 20)
    with Server(f"asgi_sites.on_{framework}:app", env={"SITE_DIRECTORY": str(tmp_path)}) as server:
        with server.send(get(f"{path}?path={tmp_path}/zeros")) as client:
            read_until(client, bytes(1 << 16))
        server.wait_for("cleaned up")
        assert not server.warnings()


def test_a_body_that_ends_short_because_its_client_has_left_is_no_error(tmp_path):
    source = """
        import starlette

        async def app(scope, receive, send):
            assert scope["type"] == "http"
            await send({"type": "http.response.start", "status": 200, "headers": [(b"content-length", b"9")]})
            await send({"type": "http.response.body", "body": b"half", "more_body": True})
            while (await receive())["type"] != "http.disconnect":
                pass
            try:
                await send({"type": "http.response.body"})
                print("ended quietly", flush=True)
            except Exception as error:
                print("ended with", error, flush=True)
    """
    (tmp_path / "short.py").write_text(textwrap.dedent(source))
    with Server("short:app", "--pythonpath", tmp_path) as server:
        with server.send(get("/")) as client:
            read_until(client, b"half")
        assert server.wait_for("ended ")["message"] == "ended quietly"


@pytest.mark.parametrize(
    "wrapping, is_offered",
    [
        ("", True),
        ("app.add_middleware(CORSMiddleware)", True),
        ("app.add_middleware(GZipMiddleware)", False),
        ("app.mount('/inner', Starlette(middleware=[Middleware(GZipMiddleware)]))", False),
        ("app = GZipMiddleware(app)", False),
    ],
)
def test_starlette_is_offered_pathsend_unless_a_middleware_would_miss_the_file(
    wrapping, is_offered, tmp_path
):
    source = f"""
        from starlette.applications import Starlette
        from starlette.middleware import Middleware
        from starlette.middleware.cors import CORSMiddleware
        from starlette.middleware.gzip import GZipMiddleware
        from starlette.responses import JSONResponse
        from starlette.routing import Route

        app = Starlette(routes=[Route("/", lambda request: JSONResponse(request.scope["extensions"]))])
        {wrapping}
    """
    (tmp_path / "wrapped.py").write_text(textwrap.dedent(source))
    with Server("wrapped:app", "--pythonpath", tmp_path) as server:
        assert ("http.response.pathsend" in server.json("/")) == is_offered


@pytest.mark.skipif(
    not (shutil.which("chromium") or os.environ.get("CI")), reason="chromium is not installed"
)
def test_a_browser_talks_over_a_compressed_websocket(tmp_path):
    with Server("asgi_sites.on_fastapi:app", "--lifespan", "master") as server:
        command = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}"]
        command += ["--no-proxy-server", "--disable-background-networking"]
        command += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
        command += [f"http://127.0.0.1:{server.port}/page"]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL, start_new_session=True) as browser:
            try:
                said = server.wait_for("the browser says")["message"]
            finally:
                os.killpg(browser.pid, signal.SIGKILL)
    assert said.startswith("the browser says 4000 true chat true permessage-deflate")
