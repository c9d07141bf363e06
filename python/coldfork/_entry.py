"""What the extension calls: `_native.Host`. Each imports only what its command needs."""

from __future__ import annotations

import sys

from coldfork import _native

# Not `typing`'s, which is slow to import.
TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import NoReturn

_Values = list[tuple[str, list[str]]]


def serve(process: _native.Process) -> None:
    """Returns only in a fork of the keeper, which has run the command line to read its settings."""
    from coldfork._asgi.detection import is_asgi
    from coldfork._fork.sharing import Sharing
    from coldfork._gunicorn import beginning
    from coldfork._host.lifecycle import Application, Life

    if (keeper := sys.modules.get("coldfork._gunicorn.keeper")) and keeper.resume:
        keeper.resume(process)
        return

    def adapt(app: Callable[..., object], options: _native.Options, sharing: Sharing) -> Application:
        if options.interface.startswith("asgi") or options.interface == "auto" and is_asgi(app):
            from coldfork._asgi import application as asgi

            return asgi.Application(app, options, sharing)
        if options.interface == "gevent":
            from coldfork._green import server as green

            return green.Application(app, options)
        from coldfork._wsgi import application as wsgi

        return wsgi.Application(app, options)

    cfg, start_up = beginning.read_settings(process), None
    if beginning.can_have_hooks(cfg):
        # Before the master gives up root, as the interpreter's files may be root's alone.
        from coldfork._gunicorn import hooks

        start_up = hooks.begin(process, cfg)
    else:
        beginning.as_master(process, cfg)
    Life(process, adapt, start_up).run()


def read_gunicorn(location: str | None, flags: _Values, own: list[str]) -> _Values:
    from coldfork._gunicorn import config

    return config.read(location, flags, own)


def read_uvicorn(options: _Values) -> None:
    from coldfork._uvicorn.options import read

    read(options)


def launch(command: list[str], mode: str, preload: list[str], start_method: str | None, verbose: bool) -> int:
    from coldfork._run.launch import launch

    return launch(command, mode, preload, start_method, verbose)


def describe(error: BaseException) -> str:
    from coldfork._errors import describe

    return describe(error)


def leave_child(error: BaseException | None) -> NoReturn:
    from coldfork._host import worker

    worker.leave(error)
