"""The metrics that gunicorn sends to `statsd_host`."""

import contextlib
import logging
import socket
from datetime import timedelta

from coldfork._gunicorn.config import Config, warn

_COUNTED_LEVELS = {logging.WARNING: "warning", logging.ERROR: "error", logging.CRITICAL: "critical"}


class Statsd:
    def __init__(self, cfg: Config) -> None:
        self._prefix = f"{cfg.statsd_prefix.rstrip('.')}." if cfg.statsd_prefix else ""
        self._tags = f"|#{cfg.dogstatsd_tags}" if cfg.dogstatsd_tags else ""
        address = cfg.statsd_host
        family = socket.AF_UNIX
        if not isinstance(address, str):
            family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            self._socket.connect(address)
        except OSError as error:
            warn(f"cannot reach statsd at {address}: {error}", "check statsd_host, then reload")
        logging.getLogger("gunicorn.error").addFilter(self._count_record)

    def close(self) -> None:
        logging.getLogger("gunicorn.error").removeFilter(self._count_record)
        self._socket.close()

    def count_request(self, status: int, took: timedelta) -> None:
        self._send("request.duration", f"{took.total_seconds() * 1000}|ms")
        self._increment("requests")
        self._increment(f"request.status.{status}")

    def count_workers(self, count: int) -> None:
        self._send("workers", f"{count}|g")

    def _count_record(self, record: logging.LogRecord) -> bool:
        if level := _COUNTED_LEVELS.get(record.levelno):
            self._increment("log.exception" if record.exc_info else f"log.{level}")
        return True

    def _increment(self, name: str) -> None:
        self._send(name, "1|c|@1.0")

    def _send(self, name: str, value: str) -> None:
        # A metric is not worth a failed request.
        with contextlib.suppress(OSError):
            self._socket.send(f"{self._prefix}gunicorn.{name}:{value}{self._tags}".encode())
