"""Asking the kernel what this process holds. That covers the libraries which nothing here knows."""

import contextlib
import fcntl
import os
import re
import signal
import socket
import stat
import sys
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from coldfork import _native, _tasks
from coldfork._fork import inventory, targets
from coldfork._fork.inventory import (
    Access,
    Act,
    Child,
    Deed,
    Descriptor,
    File,
    Inner,
    Item,
    Key,
    Mapping,
    Socket,
    Thread,
    Use,
)

# /dev/null, /dev/zero and /dev/urandom.
_MEMORY_DEVICES = 1
_SHARED_MAPPING = re.compile(rb"^(\w+)-\w+ .(.).s \S+ \S+ \S+ *(.*)$", re.MULTILINE)


class Survey:
    """Lists what the process has gained since this was made. All before is the server's."""

    def __init__(self, *, sees_all_threads: bool = False) -> None:
        self._descriptors: dict[int, tuple[int, int]] = {}
        self._files: set[tuple[int, int]] = set()
        unseen = (Act, Thread) if sees_all_threads else Act
        self._others = {it.key for it in _all_but_descriptors() if not isinstance(it, unseen)}
        self._lasting: set[Key] = set()
        self.pass_over(number for number, _ in _open_descriptors())

    def pass_over(self, descriptors: Iterable[int]) -> None:
        """These are the server's too."""
        for number in descriptors:
            status = os.fstat(number)
            self._descriptors[number] = status.st_dev, status.st_ino
            # Pollers and event counters all have one inode.
            if stat.S_IFMT(status.st_mode) and not _link(number).startswith("anon_inode:"):
                self._files.add((status.st_dev, status.st_ino))

    def items(self) -> Iterator[Item]:
        """The quickest to find come first."""
        yield from self.descriptors()
        yield from (it for it in _all_but_descriptors() if self.is_new(it))

    def is_new(self, item: Item) -> bool:
        return item.key not in self._others

    def descriptors(self) -> Iterator[Descriptor]:
        plain: list[Descriptor] = []
        for it in self._new_descriptors():
            if type(it) is Descriptor:
                plain.append(it)
            else:
                yield it
        # Only libuv is known to keep nothing of a ring outside it.
        offered = [it.number for it in plain if "io_uring" not in it.name or "uvloop" in sys.modules]
        inner = _native.carry.Twins(offered).numbers if offered else []
        yield from (Inner(it.number, it.name) if it.number in inner else it for it in plain)

    def _new_descriptors(self) -> Iterator[Descriptor]:
        for number, status in _open_descriptors():
            file = status.st_dev, status.st_ino
            # Another thread may close it.
            with contextlib.suppress(FileNotFoundError, _Closed):
                if self._descriptors.get(number) != file and (item := _describe(number, status)):
                    is_read = isinstance(item, File) and item.access is Access.READ
                    if is_read or file not in self._files:
                        yield item

    def stops_at_fork(self, thread: Thread) -> bool:
        """Whether a native thread's library stops it for a fork, and so knows to start another."""
        if thread.key not in self._lasting and thread.key.number in _tasks.ids():
            before = _tasks.ids()
            _native.run_native_fork_handlers()
            self._lasting.update(map(inventory.thread, before & _tasks.ids()))
        return thread.key not in self._lasting


class _Closed(Exception):
    pass


def _open_descriptors() -> Iterator[tuple[int, os.stat_result]]:
    for number in sorted(map(int, os.listdir("/proc/self/fd"))):
        try:
            status = os.fstat(number)
        except OSError:
            continue  # It was the listing's own.
        yield number, status


def _link(number: int) -> str:
    return os.readlink(f"/proc/self/fd/{number}")


def _describe(number: int, status: os.stat_result) -> Descriptor | None:
    """`None` for one that has no state."""
    name = _link(number)
    try:
        flags = fcntl.fcntl(number, fcntl.F_GETFL)
        if flags & os.O_PATH or stat.S_ISCHR(status.st_mode) and os.major(status.st_rdev) == _MEMORY_DEVICES:
            return None
        # A held thread is looking at this one.
        if name == f"/proc/{os.getpid()}/syscall":
            return None
        if name.startswith("/") and (stat.S_ISREG(status.st_mode) or stat.S_ISDIR(status.st_mode)):
            return _file(number, name, flags)
        if stat.S_ISSOCK(status.st_mode):
            with borrow(number) as it:
                return _socket(number, it)
    except OSError as error:
        if not os.path.lexists(f"/proc/self/fd/{number}"):
            raise _Closed from error
    kind = name.removeprefix("anon_inode:").strip("[]")
    return Descriptor(number, "a pipe" if name.startswith("pipe:") else f"the descriptor {kind}")


def _file(number: int, path: str, flags: int) -> File:
    mode = flags & os.O_ACCMODE
    access = {os.O_RDONLY: Access.READ, os.O_WRONLY: Access.WRITE}.get(mode, Access.UPDATE)
    if mode != os.O_RDONLY and flags & os.O_APPEND:
        access = Access.APPEND
    info = Path(f"/proc/self/fdinfo/{number}").read_bytes()
    locks = re.findall(rb"^lock:.*", info, re.MULTILINE)
    rights = {os.O_RDONLY: os.R_OK, os.O_WRONLY: os.W_OK}.get(mode, os.R_OK | os.W_OK)
    return File(
        number,
        path,
        access,
        offset=int(info.split()[1]),
        is_locked=bool(locks),
        is_locked_exclusively=any(b" WRITE " in it for it in locks),
        # One that was opened through /proc/self would still be about this process.
        can_reopen=os.access(f"/proc/self/fd/{number}", rights)
        and not path.startswith(f"/proc/{os.getpid()}/"),
    )


def _socket(number: int, it: socket.socket) -> Descriptor:
    own = it.getsockname()
    is_internet = it.family in (socket.AF_INET, socket.AF_INET6)
    port = own[1] if is_internet else None
    try:
        peer = it.getpeername()
    except OSError:
        peer = None
    if not (is_internet or it.family == socket.AF_UNIX):
        return Descriptor(number, "a socket")
    if peer == "" and not own:
        return Descriptor(number, "a pair of sockets")
    if it.type == socket.SOCK_DGRAM and not (_is_chosen(port) if is_internet else own):
        return Socket(number, spell(peer or ""), Use.SENDER, port)
    if peer is None and (port if is_internet else own) or it.type == socket.SOCK_DGRAM:
        return Socket(number, spell(own), Use.LISTENER, port, bound_ports.get(port or 0, False))
    return Socket(number, spell(peer or ""), Use.CONNECTION, port)


# The ports that the app has had from `bind`, and whether it had asked for any free one.
bound_ports: dict[int, bool] = {}


def _is_chosen(port: int | None) -> bool:
    """Whether others may know it, unlike one that the kernel picks for a first datagram."""
    if not port or port in bound_ports:
        return bool(port)
    first, last = map(int, Path("/proc/sys/net/ipv4/ip_local_port_range").read_bytes().split())
    return not first <= port <= last


def spell(address: Any) -> str:
    if isinstance(address, tuple):
        return f"[{address[0]}]:{address[1]}" if ":" in address[0] else f"{address[0]}:{address[1]}"
    return os.fsdecode(address).replace("\0", "@")


@contextlib.contextmanager
def borrow(number: int) -> Iterator[socket.socket]:
    """The socket as an object, which neither closes it nor changes whether it blocks."""
    # Under a default timeout, the constructor makes it non-blocking.
    blocks = os.get_blocking(number)
    it = socket.socket(fileno=number)
    try:
        yield it
    finally:
        it.detach()
        os.set_blocking(number, blocks)


def _all_but_descriptors() -> Iterator[Item]:
    yield from threads()
    yield from _children()
    if any(signal.getitimer(it)[0] for it in (signal.ITIMER_REAL, signal.ITIMER_VIRTUAL)) or _has_timers():
        yield Act(Deed.TIMER)
    yield from _mappings()


def _has_timers() -> bool:
    """Those of `timer_create`. A kernel that does not list them cannot carry threads either."""
    return (timers := Path("/proc/self/timers")).exists() and bool(timers.read_bytes())


def threads() -> Iterator[Thread]:
    """All but this one."""
    pythons = {it.native_id: it for it in threading.enumerate() if type(it).__name__ != "_DummyThread"}
    for native_id in sorted(_tasks.ids() - {threading.get_native_id()}):
        if thread := pythons.get(native_id):
            yield Thread(inventory.thread(native_id), thread.name, *targets.identify(thread), thread)
        else:
            with contextlib.suppress(OSError):
                name = Path(f"/proc/self/task/{native_id}/comm").read_text(errors="replace")
                yield Thread(inventory.thread(native_id), name.rstrip("\n"))


def _children() -> Iterator[Child]:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with contextlib.suppress(OSError, IndexError):
            name, _, rest = Path(f"/proc/{pid}/stat").read_text(errors="replace").rpartition(")")
            if int(rest.split()[1]) == os.getpid():
                yield Child(inventory.child(int(pid)), name.partition("(")[2])


def _mappings() -> Iterator[Mapping]:
    for start, writes, path in _SHARED_MAPPING.findall(Path("/proc/self/maps").read_bytes()):
        yield Mapping(Key("mapping", int(start, 16)), os.fsdecode(path), writes == b"w")
