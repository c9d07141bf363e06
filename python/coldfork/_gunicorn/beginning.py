"""What every master begins with, whether or not it has hooks: its `cfg` and its loggers."""

import os
from typing import Any

from coldfork import _native
from coldfork._errors import LoadError, describe
from coldfork._gunicorn import config, logs
from coldfork._gunicorn.config import Config

STARTUP_HOOKS = "on_starting", "when_ready"


def read_settings(process: _native.Process) -> Config:
    return Config(process.options.as_gunicorn_settings())


def can_have_hooks(cfg: Config) -> bool:
    return bool(config.is_in_use or cfg.accesslog or cfg.is_uvicorn)


def as_master(process: _native.Process, cfg: Config, keepers_log: Any = None) -> Any:
    """Returns `server.log`."""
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
    return log


def needs_keeper(cfg: Config) -> bool:
    return any(getattr(cfg, name) for name in STARTUP_HOOKS)
