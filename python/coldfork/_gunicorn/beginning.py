"""What every master begins with, whether or not it has hooks: its `cfg` and its loggers."""

import os
from typing import Any

from coldfork import _native
from coldfork._errors import LoadError, describe
from coldfork._gunicorn import config, logs
from coldfork._gunicorn.config import Config

STARTUP_HOOKS = "on_starting", "when_ready"


def begin(process: _native.Process) -> tuple[Config, Any] | None:
    """Returns those two if there can be hooks."""
    cfg, log = as_master(process, None)
    # gunicorn takes a body of any size, and its settings have no way to say so.
    if config.is_in_use and process.generation == 1 and (limit := process.options.default_body_limit):
        _native.log_info(
            f"unlike gunicorn, coldfork refuses a request's body of more than {limit >> 20} MiB",
            "if the app takes larger uploads, raise --max-body-size",
        )
    return (cfg, log) if config.is_in_use or cfg.accesslog or cfg.is_uvicorn else None


def as_master(process: _native.Process, keepers_log: Any) -> tuple[Config, Any]:
    cfg = Config(process.options.as_gunicorn_settings())
    if config.is_in_use:
        # Apps look for gunicorn's name in it, to tell that they are not under a development server.
        os.environ["SERVER_SOFTWARE"] = "gunicorn-compatible coldfork"
    # Before the master gives up root: as under gunicorn, the logs may be root's to open.
    try:
        with config.as_the_app(cfg.chdir, cfg.pythonpath.split(",") if cfg.pythonpath else []):
            log = logs.open_log(cfg, keepers_log)
    except Exception as error:
        raise LoadError(f"cannot set up gunicorn's loggers: {describe(error)}") from None
    process.begin(is_keeper=keepers_log is None and needs_keeper(cfg))
    cfg.note_user()
    return cfg, log


def needs_keeper(cfg: Config) -> bool:
    return any(getattr(cfg, name) for name in STARTUP_HOOKS)
