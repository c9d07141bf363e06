"""A WSGI app, from its import to a worker's threads."""

import contextlib
import sys
from collections.abc import Callable

from coldfork import _native
from coldfork._host import hooks, load
from coldfork._wsgi import errors, threads
from coldfork._wsgi.file_wrapper import FileWrapper


class Application:
    def __init__(self, app: Callable[..., object], options: _native.Options) -> None:
        load.check_call(options.app, app, ["environ", "start_response"])
        stream = errors.log_stream() if options.logs_to_file else sys.stderr
        self._server = _native.Wsgi(hooks.wrap_wsgi(app), options, errors=stream, file_wrapper=FileWrapper)

    def warming_up(self) -> contextlib.AbstractContextManager[Callable[[str], int]]:
        return contextlib.nullcontext(self._server.warm_up)

    def serve(self, io: _native.IoThread, on_started: Callable[[], None]) -> None:
        on_started()
        threads.provide_event_loop()
        threads.run_first(*self._server.start(io, lambda loops: (loops[0], threads.start_others(loops))))
