"""Starting a server, and leaving nothing of it behind."""

import ctypes
import json
import os
import signal
import socket
import ssl
import subprocess
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from . import processes
from .tools import HOME, BenchError

WORKERS = 4
CERTIFICATE, KEY = HOME / "loopback.crt", HOME / "loopback.key"
START_LIMIT_SECONDS = 300
POLL_SECONDS = 0.005
PR_SET_PDEATHSIG = 1
PR_SET_THP_DISABLE = 41


@dataclass(frozen=True)
class Server:
    """How to start a server, given a port and a folder of its own."""

    name: str
    command: Callable[[int, Path], Sequence[str | Path]]
    environment: Mapping[str, str] = field(default_factory=dict)
    huge_pages: bool = True
    scheme: str = "http"


@dataclass(frozen=True)
class Running:
    name: str
    pid: int
    url: str
    folder: Path
    # Until its first answer.
    start_seconds: float = 0

    def get(self, path: str) -> bytes:
        trust = ssl.create_default_context(cafile=CERTIFICATE) if self.url.startswith("https") else None
        handlers = [urllib.request.HTTPSHandler(context=trust)] if trust else []
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}), *handlers)
        with direct.open(self.url + path, timeout=START_LIMIT_SECONDS) as response:
            return bytes(response.read())

    def stats(self) -> Any:
        """coldfork's own figures."""
        with socket.socket(socket.AF_UNIX) as admin:
            admin.connect(str(self.folder / "admin"))
            admin.sendall(b"GET /stats HTTP/1.0\r\n\r\n")
            return json.loads(admin.makefile("rb").read().partition(b"\r\n\r\n")[2])

    def await_idle(self) -> None:
        """Returns once no process in the tree has run, or waited to, for a moment."""
        quiet_polls = 0
        while quiet_polls < 10:
            quiet_polls = 0 if processes.is_busy(self.pid) else quiet_polls + 1
            time.sleep(0.02)

    def workers(self) -> list[int]:
        """The childless processes that have worked most, which leaves a peer's helpers out."""
        leaves = [pid for pid in processes.tree(self.pid) if not processes.children(pid)]
        return sorted(leaves, key=processes.cpu_seconds)[-WORKERS:]


@contextmanager
def running(server: Server, path: str) -> Iterator[Running]:
    """The server, once it answers `path` and all its workers have finished loading."""
    port = _free_port()
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("COLDFORK_")}
    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w+") as log:
        began = time.monotonic()
        process = subprocess.Popen(
            server.command(port, Path(folder)),
            cwd=folder,
            env={**inherited, **server.environment},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: _prepare(server),
        )
        try:
            started = Running(server.name, process.pid, f"{server.scheme}://127.0.0.1:{port}", Path(folder))
            _await_answer(started, process, path)
            started = replace(started, start_seconds=time.monotonic() - began)
            started.await_idle()
            yield started
        except BenchError as error:
            log.seek(0)
            raise BenchError(f"{error}\n--- log of {server.name}\n{log.read()[-2000:]}") from None
        finally:
            _stop(process)


def _prepare(server: Server) -> None:
    prctl = ctypes.CDLL(None).prctl
    prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]
    prctl(PR_SET_PDEATHSIG, signal.SIGINT, 0, 0, 0)
    if not server.huge_pages:
        prctl(PR_SET_THP_DISABLE, 1, 0, 0, 0)


def _free_port() -> int:
    # Not every peer can bind port 0 and say what it got.
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def _await_answer(server: Running, process: subprocess.Popen[bytes], path: str) -> None:
    deadline = time.monotonic() + START_LIMIT_SECONDS
    while process.poll() is None and time.monotonic() < deadline:
        try:
            server.get(path)
            return
        except urllib.error.HTTPError as error:
            # nginx says so until the server behind it listens.
            if error.code != 502:
                raise BenchError(f"{server.name} answered {path} with {error}") from None
            time.sleep(POLL_SECONDS)
        except OSError:
            time.sleep(POLL_SECONDS)
    raise BenchError(f"{server.name} did not start")


def _stop(process: subprocess.Popen[bytes]) -> None:
    # Descriptors, unlike pids, cannot come to name another process.
    members = []
    for pid in processes.tree(process.pid) if process.poll() is None else []:
        with suppress(ProcessLookupError):
            members.append(os.pidfd_open(pid))
    process.send_signal(signal.SIGINT)
    with suppress(subprocess.TimeoutExpired):
        process.wait(3)
    for member in members:
        with suppress(ProcessLookupError):
            signal.pidfd_send_signal(member, signal.SIGKILL)
        os.close(member)
    process.wait()
