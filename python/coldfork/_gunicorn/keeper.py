"""The keeper: the process that has run `on_starting` and `when_ready`, and lasts as gunicorn's master does.

The first master runs them, forks, and stays behind with their threads, children and locks. The fork is the
master. At a reload, the process that the supervisor starts asks the keeper for another fork, which reads the
settings anew and takes its place. If that fork would have stale code, the new process carries on instead,
and replaces the keeper.
"""

import atexit
import contextlib
import fcntl
import gc
import importlib
import marshal
import os
import signal
import socket
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

from coldfork import _native
from coldfork._errors import LoadError, describe
from coldfork._fork import multiprocess, policy, spares
from coldfork._fork.inventory import Child, File, Item, Thread
from coldfork._fork.spares import Line
from coldfork._fork.survey import Survey, borrow
from coldfork._freeze import buffered
from coldfork._gunicorn import prometheus, staleness
from coldfork._host import signals

_LONGEST_REQUEST = 1 << 17


class _Refusal(NamedTuple):
    """Why a keeper has forked no master, and what its successor needs to know."""

    changed: str
    pid: int
    is_missed: bool
    """Whether anything that runs would notice its end."""
    variables: dict[str, str]
    """Those that its hooks have set."""


_predecessor: tuple[socket.socket, _Refusal] | None = None
# In a fork of the keeper, it takes the place of a master's usual start.
resume: Callable[[_native.Process], None] | None = None


def ask_for_master(line: int, channel: int, lifeline: int) -> None:
    """A new master's first step, if there is a keeper. Returns only if it is to be the master after all."""
    global _predecessor
    keeper = socket.socket(fileno=line)
    keeper.set_inheritable(False)
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    request = marshal.dumps((os.getpid(), os.getcwd(), sys.argv[1:], staleness.of_start()))
    try:
        with theirs:
            socket.send_fds(keeper, [request], [channel, lifeline, theirs.fileno()])
    except ConnectionError:
        ours.close()
        return keeper.close()  # It has ended.
    with contextlib.closing(Line(ours)) as fork:
        try:
            answer = fork.receive()
        except ConnectionError:
            sys.exit("error: the keeper's fork ended before it had read the settings")
    while answer is None:
        signal.pause()  # The supervisor kills it, once it knows of the fork.
    _predecessor = keeper, _Refusal(*answer)


def end_predecessor(load_app: Callable[[], object] | None) -> None:
    """End the keeper that was stale, if any. Unless the app has been imported, give what does that."""
    global _predecessor
    if _predecessor is None:
        return
    (line, old), _predecessor = _predecessor, None
    with line:
        if load_app and old.is_missed:
            _rehearse(load_app, old.variables)
        _native.log_info(f"{old.changed} has changed, so a new keeper runs the startup hooks again")
        line.shutdown(socket.SHUT_WR)
    # Its children may have ports. The supervisor kills them once it has exited.
    with contextlib.suppress(ProcessLookupError):
        while True:
            with contextlib.suppress(PermissionError):
                os.killpg(old.pid, 0)
            time.sleep(0.005)


def _rehearse(load_app: Callable[[], object], variables: dict[str, str]) -> None:
    """A broken release must not end the keeper, and the hooks cannot run beside it."""
    buffered.flush_all()
    line, is_copy = spares.fork()
    if is_copy:
        try:
            os.environ.update(variables)
            load_app()
            failure = None
        except BaseException as error:
            failure = describe(error)[-8000:]
        try:
            atexit._run_exitfuncs()
            buffered.flush_all()
            line.send(failure)
        finally:
            os._exit(0)
    with contextlib.closing(line):
        line.send(None)
        if failure := line.receive():
            raise LoadError(
                f"{failure}\nhelp: if the import needs what the startup hooks do, restart the server"
            )


class Keeper:
    def __init__(self, settings: dict[str, object], on_exit: Callable[[], object] | None) -> None:
        """Call before the hooks. `settings` are from `staleness.of_settings`."""
        self._settings, self._on_exit = settings, on_exit
        self._survey, self._variables = Survey(), dict(os.environ)

    def run(
        self,
        process: _native.Process,
        begin: Callable[[_native.Process], object],
        clean_up: Callable[[], object],
    ) -> _native.Process:
        """Call after the hooks. Returns in each master. A later one has a new process, given to `begin`."""
        self._sources = staleness.Sources()
        ours, theirs = (Line(it) for it in socket.socketpair(type=socket.SOCK_SEQPACKET))
        buffered.flush_all()
        fork, is_master = spares.fork()
        with contextlib.closing(fork), contextlib.closing(theirs):
            if is_master:
                ours.close()
                multiprocess.disown()
                os.setresgid(*3 * [os.getegid()])
                os.setresuid(*3 * [os.geteuid()])
                process.take_over(theirs.descriptor)
                fork.send(None)
                return process
            fork.send(None)
            fork.receive()
        process.become_keeper()
        # From here on there is no master in this process, to report an error as.
        try:
            return self._become_master(*self._await_fork(ours, clean_up), begin)
        except BaseException as error:
            _native.log_error(f"the keeper failed\n{describe(error)}")
            os._exit(1)

    def _await_fork(self, line: Line, clean_up: Callable[[], object]) -> tuple[Any, list[int], bool]:
        """Returns in each fork, with the request for it."""
        gc.enable()
        # A service manager may signal the whole tree, and `on_exit` is to come last.
        caught = [*filter(signals.is_unhandled, signals.STOP_SIGNALS)]
        for number in caught:
            signal.signal(number, lambda *_: None)
        with socket.socket(fileno=line.descriptor) as requests:
            requests.setblocking(True)
            while (received := socket.recv_fds(requests, _LONGEST_REQUEST, 3))[0]:
                request, descriptors, *_ = received
                for descriptor in descriptors:
                    os.set_inheritable(descriptor, False)
                is_missed = bool(self._on_exit) or any(map(_is_live, self._survey.items()))
                try:
                    buffered.flush_all()
                    fork, is_master = spares.fork()
                    with contextlib.closing(fork):
                        if is_master:
                            for number in caught:
                                signal.signal(number, signal.SIG_DFL)
                            return marshal.loads(request), descriptors, is_missed
                        fork.send(None)
                except OSError as error:
                    _native.log_error(f"the keeper cannot fork: {error}")
                for descriptor in descriptors:
                    os.close(descriptor)
        self._leave(clean_up)

    def _become_master(
        self,
        request: Any,
        descriptors: list[int],
        is_missed: bool,
        begin: Callable[[_native.Process], object],
    ) -> _native.Process:
        global resume
        (group, directory, arguments, origin), keeper_pid = request, os.getpgrp()
        channel, lifeline, asker = descriptors
        variables = dict(os.environ.items() - self._variables.items())
        begun: list[_native.Process] = []

        def refuse_if(changed: str | None) -> None:
            if changed:
                os.write(asker, marshal.dumps((changed, keeper_pid, is_missed, variables)))
                os._exit(0)

        def take_over(process: _native.Process) -> None:
            refuse_if(staleness.difference(self._settings, staleness.of_settings(process.options)))
            begin(process)
            os.write(asker, marshal.dumps(None))
            os.close(asker)
            process.take_over(None)
            begun.append(process)

        # As a new process would, it reads the file and the keys as the user who started the server.
        os.setresuid(*3 * [os.getresuid()[2]])
        os.setresgid(*3 * [os.getresgid()[2]])
        os.setpgid(0, group)
        refuse_if(staleness.difference(staleness.of_start(), origin) or self._sources.changed())
        os.chdir(directory)
        importlib.invalidate_caches()
        multiprocess.disown()
        _native.assume_role(channel, lifeline)
        resume = take_over
        _native.main(["coldfork", *arguments], None)
        return begun.pop()

    def _leave(self, clean_up: Callable[[], object]) -> NoReturn:
        for step in self._on_exit, atexit._run_exitfuncs, clean_up, prometheus.forget_master, self._free:
            try:
                if step:
                    step()
            except BaseException as error:
                _native.log_error(f"a hook failed as the keeper left\n{describe(error)}")
        buffered.flush_all()
        os._exit(0)

    def _free(self) -> None:
        """Workers that serve on have inherited the hooks' locks and ports, which the next keeper needs."""
        for item in filter(policy.is_exclusive, self._survey.descriptors()):
            with contextlib.suppress(OSError):
                if isinstance(item, File):
                    fcntl.flock(item.number, fcntl.LOCK_UN)
                else:
                    with borrow(item.number) as listener:
                        listener.shutdown(socket.SHUT_RDWR)


def _is_live(item: Item) -> bool:
    return isinstance(item, Thread | Child) or policy.is_exclusive(item)
