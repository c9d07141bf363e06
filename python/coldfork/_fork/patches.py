"""All that the host changes in the user's interpreter, and for how long. The manual has the same list."""

import enum
from collections.abc import Callable
from typing import Any

from coldfork import _native


class Span(enum.Enum):
    STEP = enum.auto()
    LOAD = enum.auto()
    LAST_FORK = enum.auto()
    """The load, and with `--refork-after` a worker's life too, since that may end in more forks."""
    LIFE = enum.auto()


class Patch(enum.Enum):
    """Each value is how long it lasts, and what it changes."""

    FIRST_USE = Span.STEP, "asyncio.get_running_loop", "asyncio.get_event_loop", "time.strftime"
    IDENTITIES = Span.LOAD, "os.getpid", "os.getppid", "threading.get_native_id", "os.urandom", "time.time"
    PATHS = Span.LOAD, "os.stat"
    PIPES = Span.LOAD, "os.pipe", "socket.socketpair"
    PORTS = Span.LOAD, "socket.socket.bind"
    EVENT_LOOP = Span.LOAD, "BaseDefaultEventLoopPolicy.get_event_loop"
    PINNED_CODE = Span.LOAD, "SourceFileLoader.get_code"
    THREADS = Span.LAST_FORK, "threading.Thread.start"
    EXIT_HANDLERS = Span.LAST_FORK, "atexit.register"
    FORK_HANDLERS = Span.LAST_FORK, "os.register_at_fork"
    LATE_IMPORTS = Span.LAST_FORK, "importlib._bootstrap._load_unlocked"
    EVENTS = Span.LAST_FORK, "sys.addaudithook"
    EXTENSIONS = Span.LAST_FORK, "_imp.exec_dynamic"
    SEEDS = Span.LAST_FORK, "random.seed", "random.getstate", "random.setstate", "numpy.random"
    STOP_SIGNALS = Span.LIFE, "signal.signal"
    LOG_FILES = Span.LIFE, "logging.FileHandler.emit"
    PARENT = Span.LIFE, "os.getppid"

    def replace(self, owner: object, name: str, value: object) -> None:
        own = vars(owner).get(name, _INHERITED)

        def undo() -> None:
            # A library that has wrapped it since goes on calling it.
            if vars(owner).get(name) is value:
                delattr(owner, name) if own is _INHERITED else setattr(owner, name, own)

        setattr(owner, name, value)
        _applied.append((self, undo))

    def trip(self, function: Callable[..., Any], before: Callable[[], object]) -> None:
        """Have `before` called ahead of a built-in function, which stays the object that it is."""
        _native.set_tripwire(function, before)
        _applied.append((self, lambda: _native.set_tripwire(function, None)))

    def audit(self, handlers: dict[str, Callable[..., object]]) -> None:
        _native.watch_events([*handlers.items()])
        _applied.append((self, lambda: _native.watch_events([])))


_INHERITED = object()
_applied: list[tuple[Patch, Callable[[], object]]] = []


def end(*spans: Span) -> None:
    """Undo those that last so long."""
    for entry in reversed(_applied[:]):
        patch, undo = entry
        if patch.value[0] in spans:
            _applied.remove(entry)
            undo()
