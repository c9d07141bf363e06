"""What a new worker does, so that what it has inherited is its own."""

import fcntl
import os
import signal
import socket
import stat
import sys
from collections.abc import Callable, Iterable

from coldfork import _unstarted
from coldfork._fork import buffers, generators, multiprocess, policy, spares, survey
from coldfork._fork.adapters import Adapters
from coldfork._fork.cargo import Cargo
from coldfork._fork.carrier import Carrier
from coldfork._fork.inventory import Access, Descriptor, File, Key, Socket
from coldfork._fork.libraries import HARMLESS
from coldfork._fork.policy import Harmless, Verdict
from coldfork._fork.survey import Survey
from coldfork._freeze import buffered
from coldfork._native import carry

_KEPT_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_NONBLOCK | os.O_SYNC | os.O_DIRECT | os.O_NOATIME
_KEPT_OPTIONS = (
    *((socket.SOL_SOCKET, it) for it in (socket.SO_BROADCAST, socket.SO_RCVTIMEO, socket.SO_SNDTIMEO)),
    *((socket.IPPROTO_IP, it) for it in (socket.IP_TOS, socket.IP_MULTICAST_TTL, socket.IP_MULTICAST_IF)),
)


class Renewal:
    def __init__(self, survey: Survey, adapters: Adapters, carrier: Carrier) -> None:
        """Call before the load: fork handlers run in order, and the app's must find their own files."""
        self._survey, self._adapters, self.carrier = survey, adapters, carrier
        self.withholds_sockets = False
        """Whether the connections and listeners that stay in the master are kept from workers."""
        # These two are for the fork that is under way.
        self._harmless: Harmless | None = None
        self._cargo: Cargo
        # The descriptors that the master's other Python threads are blocked on, if it has any such thread.
        self._awaited: set[int] | None = None
        self._logs: dict[int, tuple[str, os.stat_result]] = {}
        self._dead: dict[Key, os.stat_result] = {}
        self._failure: Exception | None = None
        os.register_at_fork(after_in_child=self._separate)

    def pass_over(self, descriptors: list[int]) -> None:
        """These are the server's, and a worker is to have the very same."""
        self._survey.pass_over(descriptors)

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

    def fork_spare(self, ours: int, theirs: int) -> bool:
        """For `spares.fork`. The process that goes on would share offsets and locks with its spare."""
        self.pass_over([ours, theirs])
        is_spare = spares.fork_with(self.carrier.pack(self._adapters.harmless(), takes_all=True), theirs)
        if not is_spare:
            self._renew([it for it in self._survey.descriptors() if isinstance(it, File)])
        return is_spare

    def fork(self, fork: Callable[[bool], int | None]) -> int | None:
        """`fork` is told whether it carries threads. The new worker is then to call `finish`."""
        harmless, handlers = self._adapters.harmless(), self.carrier.handlers
        carries = bool(self.carrier.crew(harmless).carried)
        # Or each worker would write the master's unwritten data again.
        buffered.flush_all()
        with generators.keeping_typed_seed():
            if carries:
                handlers.run("before")
                # Again, as a thread that runs in the master may have written since.
                self.carrier.hold_all()
                buffered.flush_all()
            self._cargo = self.carrier.pack(harmless)
            is_alone = self._cargo.carries or len(sys._current_frames()) == 1
            self._awaited = None if is_alone else buffered.awaited_descriptors()
            wakeup = signal.set_wakeup_fd(-1)
            self._harmless, pid = harmless, None
            try:
                pid = fork(self._cargo.carries)
                if pid == 0:
                    self._attempt(self._cargo.revive)
                else:
                    self.carrier.release_bystanders(harmless)
                if carries and not self._failure:
                    handlers.run("after_in_child" if pid == 0 else "after_in_parent")
            finally:
                self._harmless = None
                # In a child, asyncio's own handler takes it from the loop, which it thinks dead.
                signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
        return pid

    def rest(self) -> None:
        """Call in a master that has no more to do. It may have had to let its threads run."""
        harmless = self._adapters.harmless()
        if self.carrier.crew(harmless).ids() - {*carry.held()}:
            self.carrier.hold(harmless, 1)
            self.carrier.release_bystanders(harmless)
        carry.watch(False)

    def _attempt(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:
            # Python would only print it in a fork handler.
            self._failure = self._failure or error

    def _separate(self) -> None:
        # Otherwise it is a fork of the app's.
        if harmless := self._harmless:
            self._harmless = None
            self._attempt(lambda: self._take_own(harmless))

    def _take_own(self, harmless: Harmless) -> None:
        items = [*self._survey.descriptors()]
        self._renew(items)
        for item in policy.obstacles(items, harmless) if self.withholds_sockets else ():
            if isinstance(item, Socket):
                _disconnect(item.number)
                self._dead[item.key] = os.fstat(item.number)
        self._cargo.unpack()
        if self._awaited is not None:
            buffers.renew(self._awaited)
        generators.reseed()
        _unstarted.revive_threads()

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

    def finish(self, *, releases: bool = True) -> None:
        if self._failure:
            raise self._failure
        if self.carrier.is_on:
            self.carrier.note_restarted(it for it in survey.threads() if it.key.number not in self._cargo.ids)
        multiprocess.disown()
        self._adapters.renew()
        if releases:
            self.carrier.release()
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
