"""The loggers `gunicorn.error` and `gunicorn.access`, and `server.log`."""

import json
import logging
import os
from datetime import timedelta
from typing import Any

from coldfork import _native
from coldfork._errors import LoadError, printable
from coldfork._gunicorn import rotation
from coldfork._gunicorn.access import Atoms, atoms
from coldfork._gunicorn.config import Config, find_dotted
from coldfork._uvicorn import options as uvicorn

_OWN_CLASSES = "simple", "gunicorn.glogging.Logger", "gunicorn.instrument.statsd.Statsd"


class _ErrorHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _native.log_as_app(record.levelno, printable(self.format(record)))
        except Exception:
            self.handleError(record)


class _AccessHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _native.log_request(printable(self.format(record)))
        except Exception:
            self.handleError(record)


class Log:
    """`server.log`. Both of its loggers write to the server's own logs, unless configured otherwise."""

    def __init__(self, cfg: Config) -> None:
        self.setup(cfg)
        if not _has_logconfig(cfg):
            # Apps that come from uvicorn log to these.
            _lend(self.error_log, "uvicorn", "uvicorn.error")
            _lend(self.access_log, "uvicorn.access")
        for name in "debug", "info", "warning", "error", "exception", "critical":
            setattr(self, name, getattr(self.error_log, name))

    def setup(self, cfg: Config) -> None:
        self.cfg = cfg
        self.loglevel: int = getattr(logging, cfg.loglevel.upper())
        self.error_log = _set_up("gunicorn.error", self.loglevel, _ErrorHandler())
        self.access_log = _set_up(
            "gunicorn.access", logging.INFO, _AccessHandler() if cfg.accesslog else None
        )
        _configure(cfg)

    def log(self, level: int | str, message: object, *arguments: object, **options: Any) -> None:
        number = getattr(logging, level.upper(), logging.INFO) if isinstance(level, str) else level
        self.error_log.log(number, message, *arguments, **options)

    def access(self, resp: Any, req: Any, environ: dict[str, Any], request_time: timedelta) -> None:
        self.access_log.info(self.cfg.access_log_format, Atoms(self.atoms(resp, req, environ, request_time)))

    atoms = staticmethod(atoms)
    reopen_files = staticmethod(rotation.follow)


def open_log(cfg: Config, log: Any = None) -> Any:
    """`server.log`, of the `logger_class` that the configuration asks for. A keeper's `log` stays."""
    if cfg.capture_output and cfg.errorlog != "-":
        try:
            rotation.capture_output(cfg.errorlog)
        except OSError as error:
            raise LoadError(
                f"cannot open the log {cfg.errorlog}: {error.strerror}\n"
                "help: its folder must exist and be writable"
            ) from None
    if log is None:
        logger_class = Log if cfg.logger_class in _OWN_CLASSES else cfg.logger_class
        logger_class = find_dotted(logger_class) if isinstance(logger_class, str) else logger_class
        if hasattr(logger_class, "install"):
            logger_class.install()
        log = logger_class(cfg)
    elif hasattr(log, "setup"):
        log.setup(cfg)
    if cfg.has_uvicorn_worker:
        _lend(log.error_log, "uvicorn.error")
        _lend(log.access_log, "uvicorn.access")
    uvicorn.adjust_loggers()
    rotation.watch_handlers()
    return log


def _lend(lender: logging.Logger, *names: str) -> None:
    for logger in map(logging.getLogger, names):
        logger.handlers, logger.propagate = [*lender.handlers], False
        logger.setLevel(lender.level)


def needs_python(log: Any) -> bool:
    """Whether the access log is one that the worker, which is faster, could not write itself."""
    if type(log) is not Log:
        return True
    cfg = log.cfg
    shows_environ = bool(cfg.accesslog) and "}e)" in cfg.access_log_format
    return _has_logconfig(cfg) or shows_environ or is_customised(log.access_log)


def is_customised(logger: logging.Logger) -> bool:
    """Whether an access logger does anything but pass its lines to the server's own file."""
    return any(
        type(it) is not _AccessHandler or it.filters or it.formatter or logger.filters
        for it in logger.handlers
    )


def _set_up(name: str, level: int, handler: logging.Handler | None) -> logging.Logger:
    logger = logging.getLogger(name)
    logger.setLevel(level)
    logger.propagate = False
    if handler and not any(type(it) is type(handler) for it in logger.handlers):
        logger.addHandler(handler)
    return logger


def _has_logconfig(cfg: Config) -> bool:
    return bool(cfg.logconfig_dict or cfg.logconfig_json or cfg.logconfig)


def _configure(cfg: Config) -> None:
    """Apply the configuration of `logging`, if there is one."""
    if not _has_logconfig(cfg):
        return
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
