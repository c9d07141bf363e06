"""Process trees that coldfork did not start, and what `coldfork inspect` says of them."""

import contextlib
import json
import os
import re
import signal
import socket
import subprocess
from pathlib import Path

from harness import APPS, COLDFORK, ENVIRONMENT, PATIENCE, coldfork, eventually, read_until

MIB = 1 << 20


class Tree:
    """A shell line, in a process group of its own."""

    def __init__(self, line, **variables):
        path = f"{COLDFORK.parent}:{os.environ['PATH']}:/usr/sbin"
        environment = {**ENVIRONMENT, "PATH": path, "PYTHONPATH": str(APPS), **variables}
        self.process = subprocess.Popen(
            f"exec {line}", shell=True, stdout=subprocess.PIPE, env=environment, start_new_session=True
        )
        self.pid, self._ports = self.process.pid, set()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self.process:
            os.killpg(self.pid, signal.SIGKILL)
        # A worker that is slow to die would take the connections of the next tree on its port.
        for port in self._ports:
            while client := connection(port):
                with client, contextlib.suppress(ConnectionError):
                    client.recv(1)

    def connect(self, port):
        self._ports.add(port)
        return eventually(lambda: connection(port))

    def get(self, port, path="/"):
        with self.connect(port) as client:
            client.sendall(get(path))
            head, _, body = read_until(client).partition(b"\r\n\r\n")
        assert head.split()[1] == b"200", head
        return body

    def get_from_both(self, port, path="/"):
        """The answers of two workers that each take one connection at a time."""
        with self.connect(port) as holding:
            holding.sendall(get(path)[:5])
            first = self.get(port, path)
            holding.sendall(get(path)[5:])
            return [first, read_until(holding).partition(b"\r\n\r\n")[2]]


def connection(port):
    with contextlib.suppress(ConnectionError):
        return socket.create_connection(("127.0.0.1", port), PATIENCE)


def get(path):
    """An answer to HTTP/1.0 is never in chunks."""
    return f"GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n".encode()


def inspect(pid, *flags):
    done = coldfork("inspect", pid, "--json", "-", *flags)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def process(inspection, pid):
    [found] = (it for it in inspection["processes"] if it["pid"] == pid)
    return found


def size(row):
    """Of a process, a type or an owner."""
    return row["copied_bytes"] + row["new_bytes"]


def code_in(inspection, start):
    """The first piece of code in the cure that begins with `start`."""
    cure = inspection["verdict"]["cure"]
    found = [it for it in re.findall("`(.*?)`", cure) if it.startswith(start)]
    assert found, cure
    return found[0]


def resident(*pids):
    """Each one's private and anonymous KiB, which would grow if a page were unshared or faulted in."""
    text = "".join(Path(f"/proc/{pid}/smaps_rollup").read_text() for pid in pids)
    return [int(it) for it in re.findall(r"^(?:Private_Dirty|Anonymous): *(\d+)", text, re.M)]
