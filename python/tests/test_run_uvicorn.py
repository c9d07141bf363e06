"""`coldfork run` on a program that starts uvicorn itself."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import COLDFORK, ENVIRONMENT, PATIENCE, eventually, get, read_until

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

PROGRAM = """
import asyncio, json, os, sys
import uvicorn

if __name__ == "__main__":
    os.environ["GREETING"] = "set by the launcher"
    sys.path.append("/added")
    uvicorn.run("program:make", factory=True, uds="a.sock", workers=2, {options})
    print("went on")
    sys.exit(7)

IMPORTED_IN = os.readlink("/proc/self")

def make():
    return app

async def app(scope, receive, send):
    if scope["type"] != "http":
        return
    if scope["path"].endswith("/held"):
        open("held", "w").close()
        await asyncio.sleep(0.5)
    seen = dict(root_path=scope["root_path"], argv=sys.argv, path=sys.path, env=dict(os.environ))
    await send(dict(type="http.response.start", status=200))
    await send(dict(type="http.response.body", body=json.dumps([seen, IMPORTED_IN]).encode()))
"""


@contextlib.contextmanager
def running(options, command=(COLDFORK, "run", "--")):
    Path("program.py").write_text(PROGRAM.format(options=options))
    # `uvicorn.run` does not read it.
    env = {**ENVIRONMENT, "UVICORN_SSL_CERTFILE": "missing.pem"}
    with open("out", "w") as out:
        command = [*command, sys.executable, "program.py", "word"]
        process = subprocess.Popen(command, env=env, stdout=out, stderr=out, start_new_session=True)
    try:
        eventually(lambda: connects() or process.poll() is not None)
        yield process
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        Path("a.sock").unlink(missing_ok=True)


def connects():
    with socket.socket(socket.AF_UNIX) as client:
        return client.connect_ex("a.sock") == 0


def ask(path="/", meanwhile=lambda: None):
    with socket.socket(socket.AF_UNIX) as client:
        client.settimeout(PATIENCE)
        client.connect("a.sock")
        client.sendall(get(path).replace(b"1.1", b"1.0"))
        meanwhile()
        head, _, body = read_until(client).partition(b"\r\n\r\n")
    return head.decode(), *json.loads(body[body.index(b"[") : body.rindex(b"]") + 1])


def test_the_app_and_the_program_see_what_they_would_under_uvicorn():
    options = "root_path='/api', headers=[('X-A', '1 2')], timeout_keep_alive=9, ws_ping_interval=None"
    with running(options, command=()):
        _, expected, _ = ask()
    with running(options) as process:
        head, seen, importer = ask()
        assert "x-a: 1 2" in head and "server: uvicorn" not in head
        seen["env"].pop("_COLDFORK_MASTER", None)
        assert seen == expected
        assert (
            Path(f"/proc/{importer}/cmdline").read_text().startswith("coldfork: master gen 1 [program:make]")
        )
        process.send_signal(signal.SIGHUP)
        eventually(lambda: ask()[2] != importer)
        ask("/held", lambda: eventually(Path("held").exists) and os.killpg(process.pid, signal.SIGINT))
        assert process.wait(PATIENCE) == 7
    out = Path("out").read_text()
    assert 'INFO:      - "GET /api/held HTTP/1.0" 200 OK' in out and out.endswith("went on\n")
    assert "coldfork:" not in out and "WARN" not in out


def test_the_server_ends_with_a_program_that_is_killed():
    with running("access_log=False") as process:
        ask()
        process.kill()
        eventually(lambda: not connects())
    assert "GET /" not in Path("out").read_text()


@pytest.mark.parametrize(
    ("option", "said"),
    [
        ("http='uvicorn.protocols.http.h11_impl:H11Protocol'", "cannot use --http"),
        ("http=uvicorn.importer.import_from_string(uvicorn.config.HTTP_PROTOCOLS['h11'])", "honour http="),
    ],
)
def test_uvicorn_serves_a_setting_that_only_it_can_honour(option, said):
    with running(option):
        assert "server: uvicorn" in ask()[0]
        assert said in Path("out").read_text()
