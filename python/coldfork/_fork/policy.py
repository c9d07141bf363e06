"""The verdict on each item of an inventory. It is the same for a load, a lifespan and a refork.

Whatever is not known to be safe is a fork point, which may cost memory but never an answer.
"""

import enum
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import TypeGuard

from coldfork._fork.inventory import (
    Access,
    Act,
    Child,
    Deed,
    File,
    Inner,
    Item,
    Key,
    Mapping,
    Socket,
    Thread,
    Use,
)


class Verdict(enum.Enum):
    SHARE = enum.auto()
    """Workers may have it in common, or do without it."""
    RENEW = enum.auto()
    """Each worker gets an equal one of its own."""
    TWIN = enum.auto()
    """The same, with what is in it."""
    CARRY = enum.auto()
    """Each worker gets a running copy."""
    CLOSE = enum.auto()
    """Its pool is asked to close it, if it is idle. If it stays, it is a fork point."""
    FORK_POINT = enum.auto()


@dataclass(frozen=True)
class Harmless:
    """What libraries are known to do or hold to no harm. A name stands for all that begin with it."""

    callers: tuple[str, ...] = ()
    thread_modules: tuple[str, ...] = ()
    thread_names: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    keys: Collection[Key] = ()
    doubt: Callable[[Thread], str | None] = lambda _: "no thread is carried"
    """Why a thread must not be carried, if so."""


def judge(item: Item, harmless: Harmless) -> Verdict:
    if item.key in harmless.keys:
        return Verdict.RENEW if _can_be_renewed(item) else Verdict.SHARE
    match item:
        case File() | Mapping() if item.name.startswith(harmless.paths):
            return Verdict.SHARE
        case File() | Socket() if _can_be_renewed(item):
            return Verdict.RENEW
        case File(access=Access.UPDATE) | Socket(use=Use.CONNECTION):
            return Verdict.CLOSE
        case Inner():
            return Verdict.TWIN
        # A ring is judged by its descriptor.
        case Mapping(is_writable=False) | Mapping(name="anon_inode:[io_uring]"):
            return Verdict.SHARE
        case Thread(module=None) if item.name.startswith(harmless.thread_names):
            return Verdict.SHARE
        case Thread(module=str(module)) if f"{module}.".startswith(harmless.thread_modules):
            return Verdict.SHARE
        case Thread() if not harmless.doubt(item):
            return Verdict.CARRY
        case Act() if f"{item.by}.".startswith(harmless.callers):
            return Verdict.SHARE
    return Verdict.FORK_POINT


def _can_be_renewed(item: Item) -> bool:
    """Two writers that do not append would overwrite each other, and a lock belongs to the open file."""
    match item:
        case File(access=Access.READ | Access.APPEND, is_locked=False, can_reopen=True):
            return True
        case Socket(use=Use.SENDER):
            return True
    return False


def obstacles(items: Iterable[Item], harmless: Harmless) -> Iterable[Item]:
    """Those with which the process must not be forked."""
    return (it for it in items if judge(it, harmless) in (Verdict.CLOSE, Verdict.FORK_POINT))


def may_be_a_leader_s(item: Item) -> bool:
    """Whether it does work unasked, which the load may have started only because it won an election."""
    if isinstance(item, Act):
        return item.deed is Deed.GREENLET
    return isinstance(item, Child) or isinstance(item, Thread) and item.module is not None


def is_exclusive(item: Item) -> bool:
    """Whether no other process can have it until this one has left."""
    return isinstance(item, File) and item.is_locked_exclusively or is_contested(item)


def is_contested(item: Item) -> bool:
    """Whether it listens at an address that another worker would ask for too."""
    return is_listener(item) and not item.is_any_port


def is_listener(item: Item) -> TypeGuard[Socket]:
    return isinstance(item, Socket) and item.use is Use.LISTENER


def is_side_server(items: Collection[Item]) -> bool:
    """Whether they are only listeners, their clients, and at most one thread for each listener."""
    listeners = [it for it in items if is_listener(it)]
    ports = {it.port for it in listeners}
    others = [it for it in items if not (isinstance(it, Socket) and it.port in ports)]
    return len(others) <= len(listeners) and all(isinstance(it, Thread) for it in others)
