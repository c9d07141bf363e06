"""The fields of `access_log_format`, for the lines that go through `logging`."""

import base64
import os
import time
from datetime import timedelta
from typing import Any

_ESCAPES = {ord('"'): '\\"', ord("\\"): "\\\\", **{code: f"\\u{code:04x}" for code in (*range(32), 127)}}


class Atoms(dict[str, Any]):
    """The fields of an access log's template. A client's text is escaped, and a missing one is a dash."""

    def __init__(self, atoms: dict[str, Any]) -> None:
        super().__init__(
            {key: it.translate(_ESCAPES) if isinstance(it, str) else it for key, it in atoms.items()}
        )

    def __missing__(self, key: str) -> Any:
        return self.get(key.lower(), "-") if key.startswith("{") else "-"


def atoms(resp: Any, req: Any, environ: dict[str, Any], took: timedelta) -> dict[str, Any]:
    microseconds = took // timedelta(microseconds=1)
    protocol = environ.get("SERVER_PROTOCOL")
    return {
        "h": environ.get("REMOTE_ADDR", "-"),
        "l": "-",
        "u": _user(environ.get("HTTP_AUTHORIZATION", "")),
        "t": time.strftime("[%d/%b/%Y:%H:%M:%S %z]"),
        "r": f"{req.method} {req.uri} {protocol}",
        "m": environ.get("REQUEST_METHOD"),
        "U": environ.get("PATH_INFO"),
        "q": environ.get("QUERY_STRING"),
        "H": protocol,
        "s": str(resp.status_code),
        "B": resp.sent,
        "b": str(resp.sent),
        "f": environ.get("HTTP_REFERER", "-"),
        "a": environ.get("HTTP_USER_AGENT", "-"),
        "T": microseconds // 1_000_000,
        "M": microseconds // 1000,
        "D": microseconds,
        "L": f"{took.total_seconds():.6f}",
        "p": f"<{os.getpid()}>",
        **{f"{{{name.lower()}}}i": value for name, value in req.headers},
        **{f"{{{name.lower()}}}o": value for name, value in resp.headers},
        **{f"{{{name.lower()}}}e": value for name, value in environ.items()},
    }


def _user(authorization: str) -> str:
    scheme, _, credentials = authorization.partition(" ")
    try:
        return scheme.lower() == "basic" and base64.b64decode(credentials).partition(b":")[0].decode() or "-"
    except ValueError:
        return "-"
