"""A port that the app listens on for itself."""

import glob
import os
import signal
import urllib.error
import urllib.request
from pathlib import Path

import pytest
from harness import (
    Server,
    coldfork,
    eventually,
    free_port,
    reserved_port,
    write_app,
)

pytestmark = [pytest.mark.one_version, pytest.mark.usefixtures("outside_checkout")]


def holders(port, pids):
    """Those of `pids` that have a socket which listens on `port`."""
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    names = {f"socket:[{row[9]}]" for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "0A"}
    links = {
        pid: {os.path.realpath(fd).rpartition("/")[2] for fd in glob.glob(f"/proc/{pid}/fd/*")}
        for pid in pids
    }
    return [pid for pid in pids if names & links[pid]]


def test_the_app_s_own_port_stays_with_the_master_and_passes_to_the_next():
    port = free_port()
    with Server("own_port:app", workers=2, env={"SIDE_PORT": str(port)}) as server:
        for generation in 2, 3:
            server.process.send_signal(signal.SIGHUP)
            server.wait_for("ready", generation=generation)
        stats = eventually(lambda: len((now := server.stats())["masters"]) == 1 and now)
        master = stats["masters"][0]["pid"]
        pids = [master, *(worker["pid"] for worker in stats["workers"])]
        assert eventually(lambda: holders(port, pids)) == [master]
        eventually(lambda: Path("/proc/net/tcp").read_text().count(f":{port:04X} 00000000:0000 0A") == 1)
        with pytest.raises(urllib.error.HTTPError, match="501"):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}")

        # Another server still finds the port taken.
        other = write_app(f"import socket; socket.create_server(('127.0.0.1', {port}))")
        assert "Address already in use" in coldfork("serve", other, "-b", "127.0.0.1:0").stderr


def test_a_port_that_elects_a_leader_has_one_through_a_reload():
    with reserved_port() as port:
        app = write_app(f"""
            import os, socket
            try:
                port = socket.create_server(("127.0.0.1", {port}))
            except OSError:
                port = None
            answer = int
        """)
        with Server(app, workers=3) as server:

            def leaders():
                stats = server.stats()
                pids = holders(port, [it["pid"] for it in stats["workers"] + stats["masters"]])
                return [it["generation"] for it in stats["workers"] if it["pid"] in pids]

            # The kernel's list skips rows while other sockets come and go.
            eventually(lambda: leaders() == [1])
            server.process.send_signal(signal.SIGHUP)
            eventually(lambda: len(server.logged("worker started", generation=2)) == 4)
            eventually(lambda: leaders() == [2])


@pytest.mark.parametrize(("workers", "own"), [(1, "None"), (2, "__import__('uuid').uuid4()")])
def test_each_worker_has_the_port_if_it_is_alone_or_has_more_of_its_own(workers, own):
    with reserved_port() as port:
        app = write_app(f"""
            import os, socket
            port = socket.create_server(("127.0.0.1", {port}))
            own = {own}
            def answer(): return os.getpid(), port.getsockname()[1]
        """)
        with Server(app, "--max-requests", 2, workers=workers) as server:
            assert list(server.from_several_workers().values()) == [[port]] * 3
            server.process.send_signal(signal.SIGHUP)
            server.wait_for("ready", generation=2)
            assert server.json("/")[1] == port and not server.warnings()
