"""Running the steps of `first_use` in a master that shares its whole load.

The app has not asked for them, so a step may only compute and import. One that fails, or that is about
to do anything else, is given up there and then: the process ends, as it would if the step crashed. A spare
from before becomes the master, and leaves the step out.
"""

import contextlib
import itertools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import NoReturn

from coldfork import _native
from coldfork._errors import Stopped
from coldfork._fork import callers, first_use, generators, patches, spares
from coldfork._fork.first_use import Step, TooEarly
from coldfork._fork.inventory import Act, Child
from coldfork._fork.libraries import LIBRARIES
from coldfork._fork.patches import Patch, Span
from coldfork._fork.sharing import Sharing

# It opens a socket to learn whether the machine has IPv6, and closes it.
_PROBES = ("urllib3.util.connection._has_ipv6",)
# What is there does not change as a server runs.
_OF_THE_SYSTEM = "/usr/share/", "/usr/lib/", "/etc/mime.types"


def take(app: object, options: _native.Options, sharing: Sharing, name_heir: Callable[[int], None]) -> None:
    """Call once the load is settled. It may return in another process, which is then the master."""
    steps = [step for it in LIBRARIES for step, module in it.first_uses.items() if module in sys.modules]
    # A lone worker shares with nobody, and a refork shares just what has been used.
    if options.workers == 1 or options.reforks:
        steps = [step for step in steps if step not in first_use.GUESSES]
    with sharing.watch.unheard():
        if not steps or not _can_go_back(sharing):
            return
    while steps:
        with sharing.watch.unheard():
            try:
                line, is_spare = spares.fork(sharing.renewal.fork_spare)
            except OSError:
                return
            if is_spare:
                steps = _stand_by(line, steps)
                continue
            line.send(None)
            name_heir(line.receive())
        package = sys.modules.get(options.app.partition(":")[0].partition(".")[0])
        with contextlib.closing(_Attempt(sharing, line)) as attempt:
            return attempt.run(app, package, steps)


def _can_go_back(sharing: Sharing) -> bool:
    """Whether a spare would lack nothing, and a step find the app as a worker's first request does."""
    return not (
        sharing.carrier.handlers.has_project_s
        or sharing.carrier.crew(sharing.adapters.harmless()).ids()
        or sharing.adapters.has_stopped_any()
        or any(isinstance(it, Child) for it in sharing.survey.items())
        or next(sharing.adapters.obstacles(sharing.survey, sharing.watch.acts()), None)
    )


def _stand_by(line: spares.Line, steps: list[Step]) -> list[Step]:
    """In the spare. Returns the steps that are left, if the other process ends while some are at stake."""
    # A stop may raise anything here.
    with contextlib.suppress(BaseException), contextlib.closing(line):
        line.send(os.getpid())
        at_stake, reason = line.receive()
        try:
            # A step's child may hold the line open, so only a crash is learnt from its end.
            while at_stake and not reason:
                at_stake, reason = line.receive()
        except ConnectionResetError:
            reason = "ends the process"
        if at_stake:
            names = ", ".join(steps[it].__name__ for it in at_stake)
            _native.log_info(f"{names} is left to each worker's first request, as it {reason}")
            return [step for number, step in enumerate(steps) if number not in at_stake]
    os._exit(0)


class _Attempt:
    """It hears the watch in place of `Sharing`."""

    latest_spare = 0

    def __init__(self, sharing: Sharing, line: spares.Line) -> None:
        self._sharing, self._line = sharing, line
        self._at_stake: list[int] = []

    def run(self, app: object, package: ModuleType | None, steps: list[Step]) -> None:
        adapters, survey, watch = self._sharing.adapters, self._sharing.survey, self._sharing.watch
        for number, step in enumerate(steps):
            self._stake([number])
            drawn = generators.draws()
            try:
                with callers.counting_as_project(package), self._listening():
                    step(app)
            except Stopped:
                raise
            except TooEarly as error:
                self._give_up(str(error))
            except BaseException as error:
                self._give_up(f"raises {type(error).__name__}")
            with watch.unheard():
                if drawn != generators.draws():
                    self._give_up("draws a random number")
                if next(adapters.obstacles(survey, watch.acts()), None):
                    self._give_up("leaves what a fork cannot carry")
        self._stake([*range(len(steps))])
        with watch.unheard():
            # Only a search of the heap finds the generators that the steps have made.
            if adapters.give_up(survey, watch.acts):
                self._give_up("leaves what a fork cannot carry")

    def close(self) -> None:
        with self._sharing.watch.unheard():
            self._stake([])
            self._line.close()

    def _stake(self, numbers: list[int], reason: str | None = None) -> None:
        """If the spare has been killed, the load fails only with a step that is given up."""
        self._at_stake = numbers
        with contextlib.suppress(ConnectionError):
            self._line.send((numbers, reason))

    @contextlib.contextmanager
    def _listening(self) -> Iterator[None]:
        # Under ASGI, a first request would find the worker's loop running.
        for name in ("get_running_loop", "get_event_loop") if "_asyncio" in sys.modules else ():
            Patch.FIRST_USE.trip(getattr(sys.modules["_asyncio"], name), self._before_asking_for_loop)
        for clock in time.strftime, time.localtime, time.gmtime, time.ctime, time.asctime:
            Patch.FIRST_USE.trip(clock, self.before_reading)
        with self._sharing.watch.heard_by(self):
            yield
        patches.end(Span.STEP)

    def _give_up(self, reason: str) -> NoReturn:
        with self._sharing.watch.unheard():
            place = f" at {at.file}:{at.line}" if (at := callers.place()) else ""
            self._stake(self._at_stake, f"{reason}{place}")
            os._exit(0)

    def _before_asking_for_loop(self) -> None:
        if (
            (caller := next(callers.outside(), None))
            and caller is callers.importing()
            or _is_project_s_doing()
        ):
            self._give_up("asks for the event loop")

    def before_act(self) -> None:
        if not any(callers.name_of(it) in _PROBES for it in callers.stack()):
            self._give_up("starts a thread or a program, or opens a connection or a file to write")

    def before_talk(self) -> None:
        self._give_up("acts outside the process")

    def before_change(self, *, appends: bool) -> None:
        self._give_up("changes a file")

    def before_identity(self, act: Act) -> None:
        self._give_up(act.deed.value)

    def before_reading(self, path: str | None = None) -> None:
        path = path and os.path.abspath(path)
        is_fixed = path and (
            path.endswith(".py") or path.startswith(_OF_THE_SYSTEM) or not callers.is_project_s(path)
        )
        if not is_fixed and _is_project_s_doing():
            self._give_up(f"reads {path}" if path else "reads the clock or draws a secret")

    def between_acts(self) -> None:
        if _is_project_s_doing():
            self._give_up("looks for a missing file, or makes a folder")

    def before_connecting(self) -> None:
        pass

    def note_thread(self, thread: threading.Thread) -> None:
        pass

    def before_fork_handler(self) -> None:
        if _is_project_s_doing():
            self._give_up("registers a fork handler")

    def before_module(self, code: CodeType) -> None:
        pass


def _is_project_s_doing() -> bool:
    """Whether its code has led here, other than by importing a package."""
    importing = callers.importing()
    frames = [*itertools.takewhile(lambda it: it is not importing, callers.outside()), importing]
    return any(it and callers.is_project_s(it.f_code.co_filename) for it in frames)
