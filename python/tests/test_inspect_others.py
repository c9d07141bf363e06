"""`coldfork inspect` on Debian's Puma, php-fpm, Redis and PostgreSQL."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest
from harness import coldfork, eventually, free_port, missing, read_until
from trees import MIB, Tree, code_in, inspect, process, size

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]


def program(name):
    return shutil.which(name) or missing(f"{name} is not installed: run tests/install")


RACK_APP = """
TABLE = Array.new(400_000) { |number| "%0100d" % number }
CACHE = []
run lambda { |env|
  CACHE.concat(Array.new(400_000) { |number| "%0100d" % number }) if env["PATH_INFO"] == "/leak"
  [200, {}, ["ok"]]
}
"""


def puma(path, settings):
    Path("config.ru").write_text(RACK_APP)
    Path("puma.rb").write_text(f"workers 2\n{settings}\n")
    port = free_port()
    with Tree(f"{program('puma')} -C puma.rb -b tcp://127.0.0.1:{port}") as server:
        booted = (line for line in server.process.stdout if b"booted" in line)
        next(booted), next(booted)
        server.get(port, path)
        return inspect(server.pid)


def test_puma_is_told_to_preload_and_that_helps():
    before = puma("/", "preload_app! false")
    assert before["verdict"]["cause"] == "not-preloaded"
    assert [(it["runtime"], it["python"]) for it in before["processes"]] == [("ruby", None)] * 3
    assert "is Ruby" in before["notes"][0]
    after = puma("/", code_in(before, "preload_app!"))
    assert size(after["processes"][1]) < size(before["processes"][1]) / 3


def test_a_leak_in_puma_gets_rubys_cure():
    verdict = puma("/leak", "preload_app!")["verdict"]
    assert verdict["cause"] == "new-memory" and "MALLOC_ARENA_MAX" in verdict["cure"]


def fastcgi(client, script):
    """Begin a request, and leave it running."""
    fields = {"SCRIPT_FILENAME": str(script), "REQUEST_METHOD": "GET"}
    pairs = b"".join(bytes([len(key), len(it)]) + (key + it).encode() for key, it in fields.items())
    for kind, body in (1, b"\0\1" + bytes(6)), (4, pairs), (4, b""), (5, b""):
        client.sendall(bytes([1, kind, 0, 1, *len(body).to_bytes(2, "big"), 0, 0]) + body)


def test_php_fpm_gets_phps_cure():
    port = free_port()
    pool = f"listen = 127.0.0.1:{port}\npm = static\npm.max_children = 2\nuser = {os.geteuid()}\n"
    Path("fpm.conf").write_text(f"[global]\nerror_log = {os.getcwd()}/log\n[www]\n{pool}")
    Path("page.php").write_text(
        '<?php $rows = range(0, 2000000); echo "built"; fastcgi_finish_request(); sleep(600);'
    )
    with (
        Tree(f"{program('php-fpm')} -n -F -R -y {os.getcwd()}/fpm.conf") as server,
        server.connect(port) as client,
    ):
        eventually(lambda: "ready" in Path("log").read_text())
        assert inspect(server.pid)["verdict"]["cause"] == "none"
        fastcgi(client, Path("page.php").resolve())
        assert b"built" in read_until(client, b"built")
        inspection = inspect(server.pid)
    assert {it["runtime"] for it in inspection["processes"]} == {"php"}
    assert inspection["verdict"]["cause"] == "new-memory" and code_in(inspection, "pm.max_requests")


def test_during_a_snapshot_redis_itself_is_blamed():
    port = free_port()
    flags = f"--bind 127.0.0.1 --port {port} --enable-debug-command yes --rdb-key-save-delay 100000"
    with Tree(f"{program('redis-server')} {flags} --logfile log") as server, server.connect(port) as client:
        writes = "".join(f"SETRANGE key:{number} 0 changed\r\n" for number in range(10_000))
        client.sendall(f"DEBUG POPULATE 10000 key 4000\r\nBGSAVE\r\n{writes}PING\r\n".encode())
        assert b"saving started" in read_until(client, b"PONG")
        inspection, text = inspect(server.pid), coldfork("inspect", server.pid).stdout
    parent, child = inspection["processes"]
    assert child["left_by_parent_bytes"] == pytest.approx(10_000 * 4096, rel=0.1)
    assert inspection["verdict"]["cause"] == "rewritten"
    assert inspection["verdict"]["summary"].startswith(f"The parent, {parent['pid']}, has itself written")
    rows = {line.split()[0]: line.split() for line in text.partition("Processes")[2].splitlines()[2:4]}
    assert float(rows[str(parent["pid"])][9]) > 30 and rows[str(parent["pid"])][10] == "MiB"


def test_postgresqls_shared_buffers_are_nobodys_own(postgres, database_url):
    command = [postgres.programs / "psql", "-qAt", database_url]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as session:
        fill = "create table rows as select generate_series(1, 500000)"
        print(f"{fill}; select pg_backend_pid();", file=session.stdin, flush=True)
        backend = int(session.stdout.readline())
        inspection = inspect(postgres.process.pid)
    assert process(inspection, backend)["rss_bytes"] > 20 * MIB
    assert inspection["verdict"]["cause"] == "none", inspection["verdict"]
