"""A worker's greenlets: one for each request, and the main one, which waits for the end."""

import os
from collections.abc import Callable

import gevent
import greenlet
from gevent.event import Event

from coldfork import _native
from coldfork._wsgi import application

_READ = 1


class Application(application.Application):
    def serve(self, io: _native.IoThread, on_started: Callable[[], None]) -> None:
        on_started()
        _Server(self._server.start_on_gevent(io)).run()


class _Server:
    def __init__(self, dispatcher: "_native.GreenDispatcher") -> None:
        self._dispatcher = dispatcher
        self._hub = gevent.get_hub()
        self._requests: set[gevent.Greenlet] = set()
        self._behind: dict[int, Event] = {}
        self._ended = Event()
        self._is_in_batch = False
        descriptors = dispatcher.fileno(), dispatcher.open_sockets_fileno()
        self._watchers = [self._hub.loop.io(it, _READ) for it in descriptors if it is not None]

    def run(self) -> None:
        """Answer until the I/O thread has ended."""
        os.register_at_fork(after_in_child=self._leave_to_parent)
        for watcher in self._watchers:
            watcher.start(self._take_batch)
        try:
            self._ended.wait()
        except BaseException as error:
            # The hub passes on the `SystemExit` of any greenlet.
            _native.leave_if_forked(error)
            raise
        # A request may outlive its client, or have yet to close its response.
        if not _native.was_interrupted():
            gevent.joinall([*self._requests])

    def _take_batch(self) -> None:
        self._is_in_batch = True
        for number in self._dispatcher.begin_batch(self._start):
            if caught_up := self._behind.pop(number, None):
                caught_up.set()
        self._end_batch()

    def _end_batch(self) -> None:
        self._is_in_batch = False
        if self._watchers and self._dispatcher.end_batch(bool(self._requests)):
            self._stop_watching()
            self._ended.set()

    def _stop_watching(self) -> None:
        while self._watchers:
            watcher = self._watchers.pop()
            watcher.stop()
            watcher.close()
        self._dispatcher.close_sockets_fileno()

    def _start(self, call: Callable[[Callable[[int], None]], None]) -> None:
        """Returns when the request first waits."""
        request = gevent.Greenlet(self._answer, call)
        self._requests.add(request)
        request.switch()

    def _answer(self, call: Callable[[Callable[[int], None]], None]) -> None:
        try:
            call(self._await_client)
        finally:
            self._requests.discard(gevent.getcurrent())
        # Others may have woken in this round of the loop, and their answers can go together.
        if not self._is_in_batch:
            self._is_in_batch = True
            self._dispatcher.extend_batch()
            self._hub.loop.run_callback(self._end_batch)

    def _await_client(self, number: int) -> None:
        self._behind.setdefault(number, Event()).wait()

    def _leave_to_parent(self) -> None:
        """A child that the app forks has a copy of every request, and must not go on with the others."""
        self._stop_watching()
        others = self._requests - {gevent.getcurrent()}

        def hold(_: str, switch: tuple[greenlet.greenlet, greenlet.greenlet]) -> None:
            while switch[1] in others:
                self._hub.switch()

        greenlet.settrace(hold)
