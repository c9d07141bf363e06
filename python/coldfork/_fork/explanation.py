"""Saying where sharing ends, why, and how to share the rest."""

import mmap
import sys
from collections.abc import Iterable
from typing import NamedTuple

from coldfork._errors import printable
from coldfork._fork import search
from coldfork._fork.inventory import (
    Access,
    Act,
    Child,
    Deed,
    Descriptor,
    File,
    Item,
    Mapping,
    Place,
    Socket,
    Thread,
    Use,
)


class ForkPoint(NamedTuple):
    place: Place
    reason: str
    help: str


_LATER = "To share the rest, do that at its first use, or in a --post-fork hook"


def explain(item: Item, place: Place, *, is_exact: bool = True, talk: Place | None = None) -> ForkPoint:
    deed = f"{item.deed.value} {item.name}".strip() if isinstance(item, Act) else f"leaves {name(item)}"
    reason, help = f"{'' if is_exact else 'somewhere after this line, '}the load {deed}", _LATER
    if isinstance(item, Act) and (package := item.by.partition(".")[0]):
        is_installed = f"-packages/{package}" in str(getattr(sys.modules.get(package), "__file__", ""))
        reason += f", in {item.by}" if is_installed else ""
    if isinstance(item, Thread) and item.doubt and not talk:
        reason += f", which is not carried as {item.doubt}"
    if talk:
        reason += f", and may have been elected for that at {talk.file}:{talk.line}"
    match item:
        case Thread(module=str()) | Child():
            help += ". If it is meant to run once, in the master, give --preload"
        case File(access=Access.WRITE, is_locked=False):
            help += ", or open it to append"
        case Act(deed=Deed.SEED | Deed.GENERATOR):
            help = "To share the rest, give it no seed or a literal one, or make it at its first use"
        case Act(deed=Deed.UNREPAIRED | Deed.UNWATCHED):
            help = "If the app is safe to fork, --preload shares all of it"
    return ForkPoint(Place(printable(place.file), place.line), printable(reason), help)


def name(item: Item) -> str:
    match item:
        case File(is_locked=True):
            return f"a lock on {item.name}"
        case File():
            return f"the open file {item.name}"
        case Socket(use=Use.LISTENER):
            return f"a socket bound to {item.name}"
        case Socket():
            return f"a socket connected to {item.name}" if item.name else "a socket"
        case Descriptor():
            return item.name
        case Thread():
            return f"the {'' if item.module else 'native '}thread {item.name}"
        case Child():
            return f"the child process {item.name}"
        case Mapping():
            return f"shared memory, {item.name}"
        case Act(deed=Deed.SCRATCH):
            return f"the temporary file or folder {item.name}"
        case Act(deed=Deed.COMPRESSED):
            return f"the compressed file {item.name}"
        case Act(deed=Deed.PENDING):
            return item.name
        case Act():
            return f"what code has left that {item.deed.value} {item.name}".strip()


def refusal(items: Iterable[Item]) -> str:
    """Why a worker is not promoted: each item, with the global that holds it, and a cure for its kind."""
    items = [*items]

    def held(item: Item) -> object:
        match item:
            case Mapping():
                return mmap.mmap
            case Act(holder=None) | File():
                return item.name or None
            case Descriptor():
                return item.number
        return getattr(item, "holder", None)

    def phrase(item: Item, owner: str | None) -> str:
        text = f"{name(item)}, in {owner}" if owner else name(item)
        if isinstance(item, Act) and item.place and item.deed is not Deed.PENDING:
            return f"{text}, at {item.place.file}:{item.place.line}"
        return f"{text}, as {item.doubt}" if isinstance(item, Thread) and item.doubt else text

    phrases = dict.fromkeys(map(phrase, items, search.owners([*map(held, items)])))
    cures = dict.fromkeys(map(_cure, items))
    return printable(f"a fork cannot carry {'; '.join(phrases)}\nhelp: {'. '.join(cures)}")


def _cure(item: Item) -> str:
    match item:
        case Act(deed=Deed.PENDING):
            return (
                "Each new worker would do that work again. Start what repeats at import or in the lifespan, "
                "and have a queue's consumer call task_done"
            )
        case Act(deed=Deed.UUID | Deed.PID):
            return "Take a worker's identity in a --post-fork hook, or each time that it is needed"
        case Thread():
            return "End it in a --worker-exit hook, and start it again in a --post-fork hook"
    return "Release it in a --worker-exit hook, and make it again in a --post-fork hook or at its next use"
