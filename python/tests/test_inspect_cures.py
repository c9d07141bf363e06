"""The cure that `coldfork inspect` prints for a web server keeps the app's answers."""

import json
import re
import shlex
from pathlib import Path

import pytest
from harness import PATIENCE, coldfork, eventually, write_app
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


def test_gevent_gets_a_command_only_if_coldfork_takes_it_and_never_a_preload():
    app, port = write_app(TABLE + "    def answer(): return os.getpid(), None"), free_port()
    flags = f"-w 2 -k gevent --worker-connections 1000 -t {PATIENCE} -b 127.0.0.1:{port} {app}"
    with Tree(f"gunicorn {flags}") as server:
        from_both(server, port)
        verdict = inspect(server.pid)["verdict"]
    is_taken = coldfork("serve", *shlex.split(flags), "--check-config").returncode == 0
    commands = [it for it in re.findall("`(.*?)`", verdict["cure"]) if app in it]
    assert verdict["cause"] == "not-preloaded" and "--preload" not in verdict["cure"]
    assert commands == [f"coldfork serve {flags}"] * is_taken
