"""The cure that `coldfork inspect` prints for a web server keeps the app's answers."""

import json
import sys
from pathlib import Path

import pytest
from harness import PATIENCE, Server, eventually, write_app
from postgres import free_port
from trees import Tree, code_in, inspect

pytestmark = pytest.mark.usefixtures("outside_checkout")

TABLE = """
    import os
    TABLE = {number: str(number) for number in range(300_000)}
"""


def from_both(server, port):
    """Each worker's answer, by its pid."""
    answers = {}
    eventually(lambda: answers.update(map(json.loads, server.get_from_both(port))) or len(answers) == 2)
    return answers


@pytest.mark.real_apps
def test_workers_still_have_connections_of_their_own(database_url):
    app = write_app(f"""{TABLE}
    import sqlalchemy
    engine = sqlalchemy.create_engine({database_url.replace("://", "+psycopg://")!r})
    def answer():
        with engine.connect() as connection:
            return os.getpid(), connection.exec_driver_sql("select pg_backend_pid()").scalar()
    with engine.connect() as first:
        first.exec_driver_sql("select 1")
    """)
    port = free_port()
    flags = f"-w 2 -t {PATIENCE} -b 127.0.0.1:{port} {app}"
    with Tree(f"gunicorn {flags}") as server:
        from_both(server, port)
        line = code_in(inspect(server.pid), "coldfork serve")
    assert line == f"coldfork serve {flags}"
    with Tree(line) as cured:
        assert len(set(from_both(cured, port).values())) == 2


def test_the_file_that_gunicorn_reads_unasked_is_named():
    app, port = write_app(TABLE + "    def answer(): return os.getpid(), os.environ['SHOP']"), free_port()
    Path("gunicorn.conf.py").write_text(f"workers, bind, raw_env = 2, '127.0.0.1:{port}', ['SHOP=open']")
    with Tree(f"gunicorn {app}") as server:
        from_both(server, port)
        line = code_in(inspect(server.pid), "coldfork serve")
    with Tree(line) as cured:
        assert set(from_both(cured, port).values()) == {"open"}


def test_gevent_is_served_and_never_told_to_preload():
    app, port = write_app(TABLE + "    def answer(): return os.getpid(), None"), free_port()
    flags = f"-w 2 -k gevent --worker-connections 1000 -t {PATIENCE} -b 127.0.0.1:{port} {app}"
    with Tree(f"gunicorn {flags}") as server:
        from_both(server, port)
        inspection = inspect(server.pid)
    assert inspection["verdict"]["cause"] == "not-preloaded"
    assert code_in(inspection, "coldfork") == f"coldfork serve {flags}"


LAUNCHER = """
import json, os, sys, uvicorn
TABLE, CACHE = {number: str(number) for number in range(300_000)}, []
async def app(scope, receive, send):
    if scope["path"] == "/fill":
        CACHE.extend(str(number) for number in range(500_000))
    await send({"type": "http.response.start", "status": 200})
    await send({"type": "http.response.body", "body": json.dumps([os.getpid(), TABLE[7]]).encode()})
if __name__ == "__main__":
    uvicorn.run("launcher:app", port=int(sys.argv[1]), workers=2, lifespan="off", access_log=False)
"""


@pytest.mark.real_apps
def test_a_program_that_starts_uvicorn_is_put_under_run_and_then_gets_no_flag_of_serve():
    Path("launcher.py").write_text(LAUNCHER)
    command = f"{sys.executable} launcher.py {(port := free_port())}"
    with Tree(command) as server:
        from_both(server, port)
        before = inspect(server.pid)
    assert code_in(before, "") == f"coldfork run -- {command}"
    with Tree(code_in(before, "")) as cured:
        assert set(from_both(cured, port).values()) == {"7"}
        after = inspect(cured.pid)
        cured.get(port, "/fill")
        filled = inspect(cured.pid)
    assert after["verdict"]["cause"] == "none"
    assert code_in(filled, "") == f"env COLDFORK_REFORK_AFTER=auto coldfork run -- {command}"


WARMS_UP = """
    import sys, types
    def answer():
        for number in range(40):
            module = sys.modules[f"shop{number}"]
            module.cache = [str(it) for it in range(10_000)]
    sys.modules.update({f"shop{it}": types.ModuleType(f"shop{it}") for it in range(40)})
"""


def test_coldfork_s_own_warm_worker_is_no_leak_and_its_supervisor_is_not_damaged():
    with Server(write_app(WARMS_UP)) as server:
        server.json("/")
        inspection = inspect(server.process.pid)
        assert code_in(inspection, "").endswith("--refork-after auto")
    assert inspection["verdict"]["cause"] == "new-memory"
    assert "leak" not in str(inspection["verdict"]) and "damaged" not in str(inspection["notes"])


def test_a_refused_refork_is_reported_and_not_suggested_again():
    app = write_app(
        WARMS_UP
        + """
    import socket
    warm_up, listeners = answer, []
    def answer():
        listeners.append(socket.create_server(("127.0.0.1", 0)))
        warm_up()
    """
    )
    # The request that makes a refork due may be relayed to the next worker.
    with Server(app, env={"COLDFORK_REFORK_AFTER": "2"}) as server:
        server.json("/")
        server.json("/")
        cause = server.wait_for("was not promoted")["cause"]
        inspection = inspect(server.process.pid)
    assert inspection["refork_refusal"] == cause and "a socket bound" in inspection["verdict"]["summary"]
    assert "refork-after" not in inspection["verdict"]["cure"]
