"""What a new worker does, so that what it has inherited is its own."""

import contextlib
import fcntl
import os
import socket
import stat
import sys
from collections.abc import Iterable, Iterator

from coldfork import _unstarted
from coldfork._fork import buffers, executors, generators, multiprocess, policy, survey
from coldfork._fork.adapters import HARMLESS, Adapters
from coldfork._fork.inventory import Access, Descriptor, File, Key, Socket
from coldfork._fork.policy import Harmless, Verdict
from coldfork._fork.survey import Survey
from coldfork._freeze import buffered

_KEPT_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_NONBLOCK | os.O_SYNC | os.O_DIRECT | os.O_NOATIME
_KEPT_OPTIONS = (
    *((socket.SOL_SOCKET, it) for it in (socket.SO_BROADCAST, socket.SO_RCVTIMEO, socket.SO_SNDTIMEO)),
    *((socket.IPPROTO_IP, it) for it in (socket.IP_TOS, socket.IP_MULTICAST_TTL, socket.IP_MULTICAST_IF)),
)


class Renewal:
    def __init__(self, survey: Survey, adapters: Adapters) -> None:
        """Call before the load: fork handlers run in order, and the app's must find their own files."""
        self._survey, self._adapters = survey, adapters
        self.withholds_sockets = False
        """Whether the connections and listeners that stay in the master are kept from workers."""
        self._harmless: Harmless | None = None
        # The descriptors that the master's other Python threads are blocked on, if it has any such thread.
        self._awaited: set[int] | None = None
        self._logs: dict[int, tuple[str, os.stat_result]] = {}
        self._dead: dict[Key, os.stat_result] = {}
        self._failure: Exception | None = None
        os.register_at_fork(after_in_child=self._separate)

    def note_logs(self) -> None:
        """Call in a new master. A file that is appended to may be rotated before a later worker starts."""
        for it in self._survey.descriptors():
            if (
                isinstance(it, File)
                and it.access is Access.APPEND
                and (status := os.fstat(it.number)).st_nlink
            ):
                # A promoted master knows the path of one that it has inherited.
                if not (it.number in self._logs and os.path.samestat(self._logs[it.number][1], status)):
                    self._logs[it.number] = it.name, status

    def part_from_spare(self) -> None:
        """For the process that goes on, which would share offsets, locks and a poller with its spare."""
        executors.renew_importing_loop()
        self._renew([it for it in self._survey.descriptors() if isinstance(it, File)])

    @contextlib.contextmanager
    def forking(self) -> Iterator[None]:
        """Fork a worker within, and then have it call `finish`."""
        # Or each worker would write the master's unwritten data again.
        buffered.flush_all()
        self._awaited = buffered.awaited_descriptors() if len(sys._current_frames()) > 1 else None
        self._harmless = self._adapters.harmless()
        try:
            with generators.keeping_typed_seed():
                yield
        finally:
            self._harmless = None

    def _separate(self) -> None:
        if self._harmless is None:  # It is a fork of the app's.
            return
        try:
            items = [*self._survey.descriptors()]
            self._renew(items)
            for item in policy.obstacles(items, self._harmless) if self.withholds_sockets else ():
                if isinstance(item, Socket):
                    _disconnect(item.number)
                    self._dead[item.key] = os.fstat(item.number)
            if self._awaited is not None:
                buffers.renew(self._awaited)
            generators.reseed()
            _unstarted.revive_threads()
        except Exception as error:
            # Python would only print it here.
            self._failure = error

    def _renew(self, items: Iterable[Descriptor]) -> None:
        """After a fork, one process's seek would move them all, and one could read another's reply."""
        for item in items:
            if policy.judge(item, HARMLESS) is Verdict.RENEW:
                _replace(
                    item.number, self._reopen(item) if isinstance(item, File) else _twin_sender(item.number)
                )

    def _reopen(self, file: File) -> int:
        flags, status = fcntl.fcntl(file.number, fcntl.F_GETFL) & _KEPT_FLAGS, os.fstat(file.number)
        path, noted = self._logs.get(file.number, (file.name, status))
        if path != file.name and os.path.samestat(status, noted):
            own = os.open(path, flags | os.O_CREAT, stat.S_IMODE(status.st_mode))
            self._logs[file.number] = path, os.fstat(own)
            os.lseek(own, 0, os.SEEK_END)
            return own
        # That link leads to the same file even if it has been renamed or deleted.
        own = os.open(f"/proc/self/fd/{file.number}", flags)
        if file.offset:
            os.lseek(own, file.offset, os.SEEK_SET)
        return own

    def is_dead(self, key: Key) -> bool:
        """Whether this worker still has what it was given in place of a withheld socket."""
        try:
            return key in self._dead and os.path.samestat(os.fstat(key.number), self._dead[key])
        except OSError:
            return False

    def finish(self) -> None:
        if self._failure:
            raise self._failure
        multiprocess.disown()
        self._adapters.renew()
        self._adapters.restart()


def _twin_sender(number: int) -> int:
    with survey.borrow(number) as old, socket.socket(old.family, old.type, old.proto) as new:
        for level, option in _KEPT_OPTIONS:
            if level == socket.SOL_SOCKET or old.family == socket.AF_INET:
                new.setsockopt(level, option, old.getsockopt(level, option, 16))
        try:
            peer = old.getpeername()
        except OSError:
            peer = None
        # A local peer may have gone, and then the old socket leads nowhere either.
        if peer and new.connect_ex(peer):
            return os.dup(number)
        os.set_blocking(new.fileno(), os.get_blocking(number))
        return new.detach()


def _disconnect(number: int) -> None:
    """Leave the app a socket whose peer has gone. Closed, its number could come to mean another file."""
    dead, peer = socket.socketpair()
    peer.close()
    _replace(number, dead.detach())


def _replace(number: int, by: int) -> None:
    try:
        os.dup2(by, number, os.get_inheritable(number))
    finally:
        os.close(by)
