"""Hearing of the load's acts as they happen. It changes nothing that the app can see."""

import _imp
import _socket
import atexit
import contextlib
import dataclasses
import datetime
import functools
import importlib
import os
import re
import sys
import threading
import time
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any, Protocol

from coldfork._fork import callers, generators, inventory, patches, policy
from coldfork._fork.handlers import Handlers
from coldfork._fork.inventory import Act, Deed, Key, Place
from coldfork._fork.libraries import HARMLESS, LIBRARIES
from coldfork._fork.patches import Patch, Span
from coldfork._fork.paths import Paths
from coldfork._fork.policy import Verdict
from coldfork._fork.seeds import Seeds

_CLOCKS = "time", "monotonic", "perf_counter", "process_time"
# They run programs only to learn about the machine.
_ASK_THE_MACHINE = "ctypes.util", "platform", "uuid"
_ASK_FOR_PATHS = "genericpath", "pathlib"
_MOST_SEEDS = 100


class Listener(Protocol):
    """Each may fork, and return in the child."""

    @property
    def latest_spare(self) -> int: ...
    def between_acts(self) -> None: ...
    def before_reading(self, path: str | None = None) -> None: ...
    def before_act(self) -> None: ...
    def before_talk(self) -> None: ...
    def before_identity(self, act: Act) -> None: ...
    def before_connecting(self) -> None: ...
    def before_change(self, *, appends: bool) -> None: ...
    def before_fork_handler(self) -> None: ...
    def note_thread(self, thread: threading.Thread) -> None: ...
    def before_module(self, code: CodeType) -> None: ...


class Watch:
    def __init__(self, listener: Listener, handlers: Handlers) -> None:
        self.is_serving = False
        """If so, the uuids that are drawn are a request's, unless it imports the code that draws them."""
        self.places: dict[Key, Place | None] = {}
        """Where each descriptor or thread is likely to have come from."""
        self.paths = Paths()
        self.starters: list[threading.Thread] = []
        """A thread that one of these starts is added to them."""
        self._listener, self._handlers = listener, handlers
        self._unheard: set[int] = set()
        self._acts: list[Act] = []
        self._seeds = Seeds()
        self._of_identities: list[tuple[Callable[..., Any], Callable[[], object]]] = []
        self._greenlets: weakref.WeakKeyDictionary[Any, Act] = weakref.WeakKeyDictionary()

    def start(self) -> None:
        heard = self._heard
        for function in os.getpid, os.getppid, threading.get_native_id:
            self._trip_identity(function, self._on_pid)
        self._trip_identity(os.urandom, self._on_entropy)
        clocks = [getattr(time, name + unit) for name in _CLOCKS for unit in ("", "_ns")]
        for clock in *clocks, datetime.datetime.now, datetime.datetime.utcnow:
            self._trip_identity(clock, self._on_clock)
        for opener in os.pipe, os.pipe2, _socket.socketpair:
            Patch.PIPES.trip(opener, heard(self._on_descriptor))
        Patch.PATHS.trip(os.stat, heard(self._on_stat))
        Patch.FORK_HANDLERS.trip(os.register_at_fork, self._note_fork_handler)
        Patch.EXIT_HANDLERS.trip(atexit.register, heard(self._on_exit_handler))
        events: dict[str, Callable[..., object]] = {
            "exec": self._on_exec,
            "open": self._on_open,
            "os.mkdir": self._on_folder,
            **dict.fromkeys(["os.listdir", "os.scandir"], self._on_listing),
            **dict.fromkeys(["os.rename", "os.remove", "os.link", "os.symlink", "os.rmdir"], self._on_change),
            **dict.fromkeys(["tempfile.mkdtemp", "tempfile.mkstemp"], self._on_scratch),
            "socket.__new__": self._on_socket,
            "mmap.__new__": self._on_descriptor,
            **dict.fromkeys(["socket.connect", "socket.sendto"], self._on_talk),
            "coldfork.greenlet": self._on_greenlet,
            "sqlite3.connect": self._on_database,
            **dict.fromkeys(["fcntl.flock", "fcntl.lockf", "os.lockf"], self._on_lock),
            **dict.fromkeys(["_thread.start_new_thread", "_thread.start_joinable_thread"], self._on_thread),
            **dict.fromkeys(["subprocess.Popen", "os.system", "os.posix_spawn"], self._on_program),
        }
        Patch.EVENTS.audit({name: heard(handler) for name, handler in events.items()})
        self.note_seed = heard(self._on_seed)
        self.note_entropy = heard(lambda: self._listener.before_reading())
        generators.watch(self)
        self._watch_threads()
        self._watch_extensions()

    def acts(self) -> list[Act]:
        """Those whose results are still there."""
        return [*self._acts, *self.paths.acts(), *(act for it, act in self._greenlets.items() if not it.dead)]

    def forget(self) -> None:
        """Call in a new worker: what has been done so far is its master's."""
        self._acts, self.paths = [], Paths()

    def moment(self) -> tuple[int, Place | None]:
        return self._listener.latest_spare, callers.place()

    def note_taken(self, name: str) -> None:
        self._acts.append(self._act(Deed.TAKEN, name))

    @contextlib.contextmanager
    def unheard(self) -> Iterator[None]:
        """What this thread does within is coldfork's own doing."""
        thread = threading.get_ident()
        was_heard = thread not in self._unheard
        self._unheard.add(thread)
        try:
            yield
        finally:
            if was_heard:
                self._unheard.discard(thread)

    @contextlib.contextmanager
    def heard_by(self, listener: Listener) -> Iterator[None]:
        """Within, another listener hears of what is done, as it would of a load."""
        before, self._listener, self.is_serving = (self._listener, self.is_serving), listener, False
        try:
            yield
        finally:
            self._listener, self.is_serving = before

    @contextlib.contextmanager
    def starting_up(self, *, is_load_over: bool) -> Iterator[None]:
        """Within, it hears as of a load, since forks of this process will have what the startup leaves."""
        for function, handler in self._of_identities if is_load_over else ():
            Patch.IDENTITIES.trip(function, handler)
        self.is_serving = False
        try:
            yield
        finally:
            self.is_serving = True
            patches.end(*[Span.LOAD] * is_load_over)

    def _heard(self, handler: Callable[..., object]) -> Callable[..., None]:
        unheard, get_ident = self._unheard, threading.get_ident

        def hear(*arguments: object) -> None:
            if (thread := get_ident()) not in unheard:
                unheard.add(thread)
                try:
                    handler(*arguments)
                finally:
                    unheard.discard(thread)

        return hear

    def _act(self, deed: Deed, name: str = "", by: FrameType | None = None) -> Act:
        since, place = self.moment()
        return Act(deed, name, callers.name_of(by) if by else "", place, since)

    # Identities.

    def _trip_identity(self, function: Callable[..., Any], handler: Callable[[], object]) -> None:
        self._of_identities.append((function, self._heard(handler)))
        Patch.IDENTITIES.trip(*self._of_identities[-1])

    def _on_identity(self, deed: Deed, *_: object) -> None:
        by = next(callers.outside(), None)
        if by is None or self.is_serving and not callers.importing():
            return
        if policy.judge(Act(deed, by=callers.name_of(by)), HARMLESS) is Verdict.FORK_POINT:
            self._listener.before_identity(self._act(deed, by=by))
            # One of each kind from each function is enough.
            if all((it.deed, it.by) != (deed, callers.name_of(by)) for it in self._acts):
                self._acts.append(self._act(deed, by=by))

    def _on_pid(self) -> None:
        """The standard library asks for it to notice a fork or to stamp a record, but for in one place."""
        frames = callers.stack()
        caller = next(frames, None)
        if caller and callers.name_of(caller) == "multiprocessing.process.ident":
            caller = next(frames, None)
        if caller and _acts_for_app(caller):
            self._on_identity(Deed.PID)

    def _on_entropy(self) -> None:
        if (caller := next(callers.stack(), None)) and callers.module_of(caller) == "uuid":
            self._on_identity(Deed.UUID)
        else:
            self._note_clock()

    def _on_clock(self) -> None:
        if caller := next(callers.stack(), None):
            if callers.module_of(caller) == "uuid":
                self._on_identity(Deed.UUID)
            elif _acts_for_app(caller):
                self._note_clock()

    def _note_clock(self) -> None:
        if reader := next(callers.outside(), None):
            self._listener.before_reading()
            if self._seeds.is_first_read(reader):
                self._listener.between_acts()
            self._seeds.note_read(reader, self._listener.latest_spare)

    def _on_seed(self, seed: object) -> None:
        by = next(callers.outside(), None)
        if by and not (self.is_serving and not callers.importing()):
            if (since := self._seeds.doubt(seed)) is not None and len(self._acts) < _MOST_SEEDS:
                self._acts.append(dataclasses.replace(self._act(Deed.SEED, by=by), since=since))

    # What may be left at the end of the load.

    def _on_descriptor(self, *_: object) -> None:
        self._listener.before_act()
        if not self.is_serving:
            with contextlib.suppress(OSError):
                os.close(upcoming := os.open("/", os.O_PATH))
                self.places[inventory.descriptor(upcoming)] = callers.place()

    def _on_socket(self, _: object, family: int, *__: object) -> None:
        if family != _socket.AF_UNIX:
            self._listener.before_connecting()
        self._on_descriptor()

    def _on_talk(self, *_: object) -> None:
        self._listener.before_talk()

    def _on_connection(self, *_: object) -> None:
        self._on_descriptor()
        self._on_talk()

    def _on_database(self, path: object) -> None:
        if path != ":memory:":
            self._on_connection()

    def _on_thread(self, *_: object) -> None:
        self._listener.before_act()

    def _on_greenlet(self, greenlet: object) -> None:
        self._listener.before_act()
        self._greenlets[greenlet] = self._act(Deed.GREENLET)

    def _watch_threads(self) -> None:
        """Its audit event comes when `threading` has begun its own notes, which a fork would clear."""
        start, before = threading.Thread.start, self._heard(self._on_thread)

        @functools.wraps(start)
        def heard_start(thread: threading.Thread) -> None:
            before()
            self._listener.note_thread(thread)
            if self.starters and threading.current_thread() in self.starters:
                self.starters.append(thread)
            start(thread)
            if not self.is_serving:
                self.places[inventory.thread(thread.native_id)] = callers.place()

        Patch.THREADS.replace(threading.Thread, "start", heard_start)

    def _on_program(self, *_: object) -> None:
        if not any(callers.module_of(it) in _ASK_THE_MACHINE for it in callers.stack()):
            self._listener.before_act()
            self._on_talk()
            self.places[inventory.child(0)] = callers.place()

    def _on_lock(self, descriptor: Any, *_: object) -> None:
        """A lock that is lost leaves nothing to find, but the app may then do without a leader."""
        self._listener.between_acts()
        self._on_talk()
        number = descriptor if isinstance(descriptor, int) else descriptor.fileno()
        with contextlib.suppress(OSError):
            if not self.is_serving and _is_locked_by_another(number):
                self.note_taken(os.readlink(f"/proc/self/fd/{number}"))

    # Paths.

    def _on_open(self, path: object, _: object, flags: int) -> None:
        if not isinstance(path, str | bytes | os.PathLike) or _is_library_s_own_file():
            return
        if not flags & (os.O_WRONLY | os.O_RDWR):
            self._on_look(path, next(callers.outside(), None))
        elif flags & os.O_APPEND:
            self._listener.before_change(appends=True)
        else:
            self._on_change()
            self._on_descriptor()
            self._on_making(path, is_exclusive=bool(flags & os.O_EXCL), is_own=bool(flags & os.O_EXCL))

    def _on_change(self, *_: object) -> None:
        if not _is_library_s_own_file():
            self._listener.before_change(appends=False)

    def _on_listing(self, path: object) -> None:
        if not self.is_serving and not _is_library_s_own_file():
            self._listener.before_reading(os.fsdecode(path) if isinstance(path, str | bytes | Path) else ".")

    def _on_folder(self, path: Any, *_: object) -> None:
        if not _is_library_s_own_file() and (caller := next(callers.stack(), None)):
            self._listener.between_acts()
            is_lenient = callers.is_standard(caller.f_code.co_filename) and caller.f_locals.get("exist_ok")
            self._on_making(path, is_exclusive=not is_lenient)

    def _on_making(self, path: Any, *, is_exclusive: bool, is_own: bool = False) -> None:
        name = os.path.abspath(os.fsdecode(path))
        if name.startswith("/dev/") or not (maker := next(callers.outside(), None)):
            return
        act, is_new = self._act(Deed.CREATED, name, maker), not os.path.lexists(name)
        self.paths.note_made(maker, act)
        # To be the first to make it is one way to win an election.
        if is_new and (is_exclusive or self.paths.was_missed(name)):
            self._on_talk()
        if is_new and is_own and not self.is_serving:
            self.paths.note_own(act)

    def _on_stat(self) -> None:
        """A tripwire is given no arguments, but the functions that ask whether a path exists show theirs."""
        asker = sys._getframe(2)
        if callers.module_of(asker).startswith(_ASK_FOR_PATHS) and asker.f_code.co_argcount:
            path = asker.f_locals.get(asker.f_code.co_varnames[0])
            seekers = (it for it in callers.stack() if not callers.module_of(it).startswith(_ASK_FOR_PATHS))
            if (seeker := next(seekers, None)) and not callers.is_standard(seeker.f_code.co_filename):
                self._on_look(path, seeker)

    def _on_look(self, path: object, seeker: FrameType | None) -> None:
        if isinstance(path, str | bytes | Path):
            self._listener.before_reading(os.fsdecode(path))
        if (
            seeker
            and not self.is_serving
            and isinstance(path, str | bytes | Path)
            and not os.path.lexists(path)
        ):
            # What follows may be to make it.
            self._listener.between_acts()
            self.paths.note_missed(seeker, os.path.abspath(os.fsdecode(path)))

    def _on_scratch(self, path: Any) -> None:
        self._on_descriptor()
        maker = next((it for it in callers.stack() if callers.module_of(it) != "tempfile"), None)
        self.paths.note_own(self._act(Deed.SCRATCH, os.path.abspath(os.fsdecode(path)), maker))

    # Handlers.

    def _on_exit_handler(self) -> None:
        if (caller := next(callers.stack(), None)) and not callers.is_standard(caller.f_code.co_filename):
            self.paths.note_exit_handler(caller)

    def _note_fork_handler(self) -> None:
        """It has to hear of coldfork's own too."""
        caller = sys._getframe(1)
        if not callers.is_standard(caller.f_code.co_filename):
            self._heard(self._listener.before_fork_handler)()
        self._handlers.note(callers.module_of(caller), caller.f_code.co_filename)

    # Imports.

    def _on_exec(self, code: object) -> None:
        caller = sys._getframe(2)
        if isinstance(code, CodeType) and caller.f_code.co_filename == "<frozen importlib._bootstrap>":
            self._listener.before_module(code)

    def _watch_extensions(self) -> None:
        execute = _imp.exec_dynamic

        @functools.wraps(execute)
        def execute_and_watch(module: ModuleType) -> int:
            outcome = execute(module)
            self._on_extension(module)
            return outcome

        Patch.EXTENSIONS.replace(_imp, "exec_dynamic", execute_and_watch)
        with contextlib.suppress(ImportError):
            from_clock = importlib.import_module("_uuid").generate_time_safe
            self._trip_identity(from_clock, self._on_entropy)
        for module in list(sys.modules.values()):
            if type(module) is ModuleType:
                self._on_extension(module)

    def _on_extension(self, module: ModuleType) -> None:
        name = getattr(module, "__name__", None)
        try:
            generators.watch_extension(module, self) if name else None
            for function, deed in _FUNCTIONS.get(name or "", ()) if not self.is_serving else ():
                handler = functools.partial(self._on_identity, deed) if deed else self._on_connection
                if hasattr(module, function):
                    self._trip_identity(getattr(module, function), handler)
        except (AttributeError, OSError, TypeError):
            self._acts.append(self._act(Deed.UNWATCHED, str(name)))


_FUNCTIONS: dict[str, list[tuple[str, Deed | None]]] = {}
for _path, _deed in (it for library in LIBRARIES for it in library.functions.items()):
    _FUNCTIONS.setdefault(_path.rpartition(".")[0], []).append((_path.rpartition(".")[2], _deed))


def _acts_for_app(caller: FrameType) -> bool:
    return callers.runs_job(caller) or not callers.is_standard(caller.f_code.co_filename)


def _is_library_s_own_file() -> bool:
    """A module, or a temporary file, which has an event of its own."""
    caller = next(callers.stack(), None)
    return caller is None or callers.module_of(caller).startswith(("importlib._bootstrap", "tempfile"))


def _is_locked_by_another(descriptor: int) -> bool:
    if b"\nlock:" in Path(f"/proc/self/fdinfo/{descriptor}").read_bytes():
        return False
    held = rb"^\d+: \w+ +\w+ +WRITE +(?!%d )\S+ \w+:\w+:%d " % (os.getpid(), os.fstat(descriptor).st_ino)
    return bool(re.search(held, Path("/proc/locks").read_bytes(), re.MULTILINE))
