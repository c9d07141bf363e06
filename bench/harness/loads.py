"""One kind of request, sent for a moment by whichever load generator speaks it."""

import re
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import quantiles

from . import sockets, wrk
from .tools import BenchError, program


@dataclass(frozen=True)
class Requests:
    path: str = "/"
    headers: tuple[str, ...] = ()
    # The bytes of a POST.
    upload: int = 0
    # The bytes of a WebSocket's message, which then takes the place of a request.
    message: int = 0

    def send(self, url: str, connections: int, seconds: float, *, http2: bool = False) -> wrk.Load:
        if self.message:
            with sockets.opened(url, connections) as clients:
                return _summary(sockets.echo_for(clients, self.message, seconds), seconds)
        if http2:
            return _h2load(url + self.path, connections, seconds)
        return wrk.repeat(url, self.path, self.headers, self.upload, connections, seconds)


def _summary(waits: list[float], seconds: float) -> wrk.Load:
    return wrk.Load(len(waits), seconds, 0, quantiles(waits, n=100)[-1])


def _h2load(url: str, streams: int, seconds: float) -> wrk.Load:
    """Each connection has four of the `streams`."""
    with tempfile.NamedTemporaryFile() as log:
        flags = [f"-c{streams // 4}", "-m4", f"-D{seconds * 1e3:.0f}ms", f"--log-file={log.name}"]
        # It waits for ever on a server that leaves a connection unattended.
        command = ["timeout", f"{seconds + 10}", program("h2load", "nghttp2-client"), *flags, url]
        output = subprocess.run(command, capture_output=True, text=True).stdout
        answers = [line.split() for line in Path(log.name).read_text().splitlines()]
    if not re.search(r"protocol: h2\n.* 0 failed", output, re.DOTALL) or len(answers) < 2:
        raise BenchError(f"h2load failed on {url}:\n{output}")
    return _summary([int(microseconds) / 1e6 for _, _, microseconds in answers], seconds)
