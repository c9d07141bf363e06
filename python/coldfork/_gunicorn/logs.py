"""The loggers `gunicorn.error` and `gunicorn.access`, and `server.log`."""

import base64
import json
import logging
import os
import sys
import time
from datetime import timedelta
from typing import Any

from coldfork import _native
from coldfork._gunicorn.config import Config, find_dotted
from coldfork._host.load import LoadError

_OWN_CLASSES = "simple", "gunicorn.glogging.Logger", "gunicorn.instrument.statsd.Statsd"
_ESCAPES = {ord('"'): '\\"', ord("\\"): "\\\\", **{code: f"\\u{code:04x}" for code in (*range(32), 127)}}


class _ErrorHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _native.log_as_app(record.levelno, _encodable(self.format(record)))
        except Exception:
            self.handleError(record)


class _AccessHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _native.log_request(_encodable(self.format(record)))
        except Exception:
            self.handleError(record)


def _encodable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()


class Log:
    """`server.log`. Both of its loggers write to the server's own logs, unless configured otherwise."""

    def __init__(self, cfg: Config) -> None:
        self.cfg = cfg
        self.loglevel: int = getattr(logging, cfg.loglevel.upper())
        self.error_log = _set_up("gunicorn.error", self.loglevel, _ErrorHandler())
        self.access_log = _set_up(
            "gunicorn.access", logging.INFO, _AccessHandler() if cfg.accesslog else None
        )
        if not _configure(cfg):
            # Apps that come from uvicorn log to these.
            for name in "uvicorn", "uvicorn.error":
                _set_up(name, self.loglevel, self.error_log.handlers[0])
        for name in "debug", "info", "warning", "error", "exception", "critical":
            setattr(self, name, getattr(self.error_log, name))

    def log(self, level: int | str, message: object, *arguments: object, **options: Any) -> None:
        number = getattr(logging, level.upper(), logging.INFO) if isinstance(level, str) else level
        self.error_log.log(number, message, *arguments, **options)

    def access(self, resp: Any, req: Any, environ: dict[str, Any], request_time: timedelta) -> None:
        self.access_log.info(self.cfg.access_log_format, _Atoms(_atoms(resp, req, environ, request_time)))


def open_log(cfg: Config) -> Any:
    """`server.log`, of the `logger_class` that the configuration asks for."""
    if cfg.logger_class in _OWN_CLASSES:
        return Log(cfg)
    logger_class = find_dotted(cfg.logger_class) if isinstance(cfg.logger_class, str) else cfg.logger_class
    if hasattr(logger_class, "install"):
        logger_class.install()
    return logger_class(cfg)


def needs_python(log: Any) -> bool:
    """Whether the access log is one that the worker, which is faster, could not write itself."""
    if type(log) is not Log:
        return True
    logger, cfg = log.access_log, log.cfg
    if _has_logconfig(cfg) or cfg.accesslog and (logger.filters or "}e)" in cfg.access_log_format):
        return True
    return any(type(it) is not _AccessHandler or it.filters or it.formatter for it in logger.handlers)


def capture_output(path: str) -> None:
    """Append this process's stdout and stderr to a file, and so its workers' too."""
    sys.stdout.flush()
    with open(path, "ab") as file:
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)


def _set_up(name: str, level: int, handler: logging.Handler | None) -> logging.Logger:
    logger = logging.getLogger(name)
    logger.setLevel(level)
    logger.propagate = False
    if handler:
        logger.addHandler(handler)
    return logger


def _has_logconfig(cfg: Config) -> bool:
    return bool(cfg.logconfig_dict or cfg.logconfig_json or cfg.logconfig)


def _configure(cfg: Config) -> bool:
    """Apply the configuration of `logging`, and say whether there was one."""
    if not _has_logconfig(cfg):
        return False
    from logging.config import dictConfig, fileConfig

    path = cfg.logconfig_json or cfg.logconfig
    try:
        if cfg.logconfig_dict:
            dictConfig({**_default_logconfig(), **cfg.logconfig_dict})
        elif cfg.logconfig_json:
            with open(path, "rb") as file:
                dictConfig({**_default_logconfig(), **json.load(file)})
        elif (path := os.fspath(path)).endswith((".json", ".yaml", ".yml")):
            # uvicorn's flag of the same name takes these.
            with open(path, "rb") as file:
                dictConfig(find_dotted("json.load" if path.endswith("json") else "yaml.safe_load")(file))
        else:
            defaults = {"__file__": path, "here": os.path.dirname(path)}
            with open(path) as text:
                fileConfig(text, defaults, disable_existing_loggers=False)
    except Exception as error:
        source = "logconfig_dict" if cfg.logconfig_dict else path
        cause = f": {error.__cause__}" if error.__cause__ else ""
        raise LoadError(
            f"cannot configure logging from {source}: {error}{cause}\n"
            "help: the documentation of Python's logging.config gives the format"
        ) from None
    return True


def _default_logconfig() -> dict[str, Any]:
    """The sections that a configuration may leave out, and whose names it may refer to."""
    streams = {"console": "stdout", "error_console": "stderr"}
    loggers = {"gunicorn.access": "console", "gunicorn.error": "error_console"}
    line, date = "%(asctime)s [%(process)d] [%(levelname)s] %(message)s", "[%Y-%m-%d %H:%M:%S %z]"
    return {
        "version": 1,
        "disable_existing_loggers": False,
        "formatters": {"generic": {"format": line, "datefmt": date}},
        "handlers": {
            name: {"class": "logging.StreamHandler", "formatter": "generic", "stream": f"ext://sys.{stream}"}
            for name, stream in streams.items()
        },
        "loggers": {
            name: {"level": "INFO", "handlers": [it], "propagate": True} for name, it in loggers.items()
        },
        "root": {"level": "INFO", "handlers": ["console"]},
    }


class _Atoms(dict[str, Any]):
    """The fields of an access log's template. A client's text is escaped, and a missing one is a dash."""

    def __init__(self, atoms: dict[str, Any]) -> None:
        super().__init__(
            {key: it.translate(_ESCAPES) if isinstance(it, str) else it for key, it in atoms.items()}
        )

    def __missing__(self, key: str) -> Any:
        return self.get(key.lower(), "-") if key.startswith("{") else "-"


def _atoms(resp: Any, req: Any, environ: dict[str, Any], took: timedelta) -> dict[str, Any]:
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
