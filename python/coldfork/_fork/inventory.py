"""What a process holds, and what its load has done, that a fork would not simply copy."""

import enum
import threading
from dataclasses import dataclass, field
from typing import NamedTuple


class Place(NamedTuple):
    file: str
    line: int


class Key(NamedTuple):
    """Tells one item of a process from the others: a descriptor's number, a thread's id or a child's pid."""

    kind: str
    number: int


def descriptor(number: int) -> Key:
    return Key("descriptor", number)


def thread(native_id: int | None) -> Key:
    return Key("thread", native_id or 0)


def child(pid: int) -> Key:
    return Key("child", pid)


class Access(enum.Enum):
    READ = enum.auto()
    APPEND = enum.auto()
    WRITE = enum.auto()
    UPDATE = enum.auto()
    """To read and write, as a database does."""


class Use(enum.Enum):
    CONNECTION = enum.auto()
    """A stream with a peer outside, or one that has yet to be connected."""
    LISTENER = enum.auto()
    """Bound to an address that it has chosen."""
    SENDER = enum.auto()
    """For datagrams, from whatever address the kernel gives it."""


@dataclass(frozen=True)
class Descriptor:
    """Unless it is of a subclass: a pipe, a pair of sockets, a poller or a device."""

    number: int
    name: str

    @property
    def key(self) -> Key:
        return descriptor(self.number)


@dataclass(frozen=True)
class Inner(Descriptor):
    """One of those that lies wholly within the process, as a pipe does if both of its ends are here."""


@dataclass(frozen=True)
class File(Descriptor):
    """A regular file or a folder. Its name is its path."""

    access: Access
    offset: int = 0
    is_locked: bool = False
    is_locked_exclusively: bool = False
    can_reopen: bool = True


@dataclass(frozen=True)
class Socket(Descriptor):
    """Its name is its peer's address, or a listener's own."""

    use: Use
    port: int | None = None
    is_any_port: bool = False
    """Whether it has asked the kernel for any free one."""


@dataclass(frozen=True)
class Thread:
    key: Key
    name: str
    module: str | None = None
    """That of the code which it was started to run, unless the thread is native."""
    work: int | None = None
    """The same for two threads that were started to run the same code."""
    job: int | None = None
    """The same if they were also given the same names and functions."""
    holder: threading.Thread | None = field(default=None, compare=False)
    """Its object, unless it is native."""
    doubt: str | None = field(default=None, compare=False)
    """Why it cannot be carried, once that is known."""


@dataclass(frozen=True)
class Child:
    key: Key
    name: str


@dataclass(frozen=True)
class Mapping:
    """Memory that a fork shares, and does not copy."""

    key: Key
    name: str
    is_writable: bool


class Deed(enum.Enum):
    """Each value completes "it …"."""

    UUID = "draws a uuid"
    PID = "asks for a process id"
    SEED = "seeds a generator with a value that may come from the clock or by chance"
    GENERATOR = "leaves a generator whose state may come from the system"
    SCRATCH = "leaves the temporary file or folder"
    CREATED = "is the one process to create"
    CLEANED_UP = "has an exit handler, which may remove"
    COMPRESSED = "leaves open the compressed file"
    TAKEN = "finds that another process has"
    UNWATCHED = "uses a version that coldfork cannot watch of"
    GREENLET = "leaves a greenlet running, as a thread is under gevent"
    TIMER = "leaves a timer running"
    PENDING = "has yet to finish"
    UNREPAIRED = "leaves what coldfork has failed to close:"


@dataclass(frozen=True)
class Act:
    """Something that the load has done, and whose result each worker must have for itself."""

    deed: Deed
    name: str = ""
    by: str = ""
    """The module and the function that did it."""
    place: Place | None = None
    since: int | None = None
    """The number of the last spare that was kept before it, if that may not be the latest."""
    holder: object = field(default=None, compare=False)
    """The object that has the result, if one is known."""

    @property
    def key(self) -> Key:
        return Key("act", id(self))


Item = Descriptor | Thread | Child | Mapping | Act
