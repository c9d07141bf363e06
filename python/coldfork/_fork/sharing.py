"""Finding the fork point, as the load runs.

If an identity is about to be drawn and nothing is in the way, the master forks there and then. If the load
ends and has left nothing that a fork cannot carry, all of it is shared. Otherwise a spare from before
becomes the master, and this process its first worker.
"""

import _imp
import atexit
import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable
from types import CodeType
from typing import NoReturn, Protocol

from coldfork import _native
from coldfork._errors import LoadError
from coldfork._fork import callers, explanation, inventory, mending, policy, ports, spares
from coldfork._fork.adapters import Adapters, compressed_files
from coldfork._fork.carrier import Carrier
from coldfork._fork.explanation import ForkPoint
from coldfork._fork.inventory import Access, Act, Child, Deed, File, Inner, Item, Key, Mapping, Place
from coldfork._fork.pinned import PinnedCode
from coldfork._fork.renewal import Renewal
from coldfork._fork.spares import Line, Spare
from coldfork._fork.survey import Survey
from coldfork._fork.watch import Watch
from coldfork._freeze.ending import finish_writes
from coldfork._tasks import anonymous_bytes

# A spare costs about half a millisecond for each MiB. It is worth that once the load has grown by so many
# bytes, and by such a part of itself.
_BEFORE_AN_ACT = 2 << 20, 0.05
_BETWEEN_ACTS = 32 << 20, 1.0
# Or by this much in one step, which is how data is loaded.
_AT_ONCE = 8 << 20, 0.05
# The seconds that a thread has to end in, once the load is over.
_PATIENCE = 0.05
# The seconds that threads have to come to rest in, in the midst of the load.
_TIME_TO_REST = 0.03
# A thread's connection waits for the fork, so long at most, or until the load has been idle for so long.
_LONGEST_WAIT, _IDLE, _IDLE_AT_END, _A_GLANCE = 30, 0.1, 3, 0.05
_NOWHERE = Place("the app", 1)
_STANDARD_WITH_FORK_HANDLER = "asyncio.", "concurrent.", "logging.", "multiprocessing.", "threading."

Fill = Callable[[int, int, Callable[[int], None]], None]
"""Gives a slot and a number to a process that exists, once it has passed its pid to the function."""


class Host(Protocol):
    def fork_midway(self, first_worker: Fill | None = None) -> None:
        """Be the master from here on, and return in each new worker. It must not raise."""

    def become_worker(self, master_pid: int, vacancy: Callable[[], tuple[int, int]]) -> None: ...
    def give_way(self, master_pid: int) -> NoReturn: ...
    def try_hooks(self) -> None: ...


class Sharing:
    def __init__(self, host: Host, *, generation: int, workers: int, has_hooks: bool) -> None:
        self.fork_point: ForkPoint | None = None
        self.is_vouched_for = False
        self.has_started_over = self.has_talked = self.has_lost_claim = False
        self.pinned = PinnedCode()
        self.survey = Survey()
        self.carrier = Carrier(self.survey)
        self.adapters = Adapters(self.carrier)
        self.renewal = Renewal(self.survey, self.adapters, self.carrier)
        self.watch = Watch(self, self.carrier.handlers)
        self._host = host
        self._is_reload = generation > 1
        # A lone worker's replacement, at a reload, is the only other process to want its ports.
        self._shares_ports = workers == 1
        self._has_hooks = has_hooks
        self._loader: int | None = None
        self._is_rehearsal = self._is_imported = self._is_settling = False
        self._spares: list[Spare] = []
        self._before_talk: Spare | None = None
        self._talk_place: Place | None = None
        self._size_seen = self._size_tried = self._size_refused = self._size_at_fork = 0
        self._app_module: Place | None = None

    def begin(self, *, is_vouched_for: bool, forced: ForkPoint | None) -> None:
        """Call just before the import. If a fork point is `forced`, it is here."""
        self.is_vouched_for = is_vouched_for
        self.renewal.withholds_sockets = self.carrier.is_wanted = not is_vouched_for
        self.watch.start()
        ports.watch(self._may_share_port, self.watch.note_taken)
        with self.watch.unheard():
            if forced:
                self._fork_here(forced, allows_reforks=True)
            elif not is_vouched_for:
                self._loader = os.getpid()
                self._keep_spare()

    def start_over(self) -> None:
        """Have the first spare do a load that has failed. Returns only if the load must not be repeated."""
        if self._loader != os.getpid() or self._before_talk or self.has_started_over:
            return
        with self.watch.unheard():
            first = self._spares.pop(0)
            self._dismiss_spares()
            clean_up()
            master_pid = first.ask("start over")
            first.line.send(os.getpid())
            self._host.give_way(master_pid)

    # What the watch hears.

    @property
    def latest_spare(self) -> int:
        return self._spares[-1].number if self._spares else 0

    def before_module(self, code: CodeType) -> None:
        if not self._is_imported:
            if callers.is_project_s(code.co_filename):
                self.pinned.note(code)
            # The app's own module comes last, after the packages that it lies in.
            if (not self._app_module or self._app_module.file.endswith("__init__.py")) and not (
                callers.is_standard(code.co_filename) or callers.importing()
            ):
                self._app_module = Place(code.co_filename, 1)
        self.between_acts()

    def between_acts(self) -> None:
        if not self._loader:
            return
        size, last = anonymous_bytes(), self._size_seen
        self._size_seen = size
        if _has_grown(self._size_tried, size, _BETWEEN_ACTS) or _has_grown(last, size, _AT_ONCE):
            self._size_tried = size
            self._keep_spare_if_safe()

    def before_reading(self, path: str | None = None) -> None:
        """A load may read the clock and files, and draw keys."""

    def before_act(self) -> None:
        if self._spares and _has_grown(
            self._size_refused or self._spares[-1].size, anonymous_bytes(), _BEFORE_AN_ACT
        ):
            self._keep_spare_if_safe()

    def before_connecting(self) -> None:
        """Another thread waits for the fork, as what it wins or is told must be one worker's alone."""
        is_main = threading.current_thread() is threading.main_thread()
        if is_main or self.watch.is_serving or not self.carrier.is_on:
            return
        deadline = time.monotonic() + _LONGEST_WAIT
        idle_since, used = time.monotonic(), time.process_time()
        while self._loader == os.getpid() and not self.carrier.talkers and time.monotonic() < deadline:
            time.sleep(_A_GLANCE)
            if -used + (used := time.process_time()) > _A_GLANCE / 20:
                idle_since = time.monotonic()
            # The load may be waiting for this very thread.
            elif time.monotonic() - idle_since > (_IDLE_AT_END if self._is_settling else _IDLE):
                break

    def before_talk(self) -> None:
        self.before_connecting()
        self.has_talked = True
        if threading.current_thread() is not threading.main_thread():
            self.carrier.talkers.add(threading.current_thread())
        if self._spares and not self._before_talk:
            self._before_talk, self._talk_place = self._spares[-1], callers.place()

    def before_change(self, *, appends: bool) -> None:
        """A thread may be claiming a job, or be halfway through one. The main thread's paths are followed."""
        if not appends and threading.current_thread() is not threading.main_thread():
            self.before_talk()

    def note_thread(self, thread: threading.Thread) -> None:
        if self.has_talked and not self.watch.is_serving:
            self.carrier.latecomers.add(thread)

    def before_fork_handler(self) -> None:
        self.between_acts()

    def before_identity(self, act: Act) -> None:
        # A leader's thread may yet follow a talk, or a path may change. Either needs a spare from before.
        if self._before_talk or self.watch.paths.may_be_amid_change():
            self.before_act()
        elif self._may_fork():
            if self._is_safe() and not self.adapters.find_renewals():
                self._fork_here(explanation.explain(act, act.place or self._app_module or _NOWHERE))
            self.carrier.release()

    # The end of the load.

    def before_warm_up(self, *, is_asked: bool) -> None:
        if is_asked:
            self.before_act()
        self.watch.is_serving = self._is_imported = True

    def settle(self) -> None:
        """Returns in a worker if the load has a fork point, and otherwise in what is to be the master."""
        if self._is_rehearsal:
            self.end_rehearsal(has_failed=False)
        self._is_settling = True
        with self.watch.unheard():
            if self.is_vouched_for:
                self.adapters.end_load()
                self.adapters.close_idle_connections()
                self.adapters.collect()
                self._share_pipes()
                ports.offer(self.survey.descriptors())
            elif self._loader and (obstacles := self._obstacles()):
                self._go_back(obstacles)
            self._dismiss_spares()
            self._loader = None

    def _share_pipes(self) -> None:
        """A load that is vouched for may mean them for its workers. No two can have one event loop's."""
        inner = [it for it in self.survey.descriptors() if isinstance(it, Inner)]
        watched = _native.carry.Twins([it.number for it in inner]).of_pollers
        self.survey.pass_over(it.number for it in inner if it.number not in watched)

    def conclude(self) -> int:
        """Call in a worker that has done the rest of the load. Returns the bytes that it has taken."""
        self.pinned.save()
        acts = self.watch.acts()
        if self._shares_ports:
            ports.offer(self.survey.descriptors())
        if identity := next((it for it in acts if it.deed in (Deed.UUID, Deed.PID, Deed.SEED)), None):
            _native.rule_out_reforks(f"the load {identity.deed.value}")
        self.has_lost_claim = any(it.deed is Deed.TAKEN for it in acts)
        return max(anonymous_bytes() - self._size_at_fork, 0)

    def holds_claim(self) -> bool:
        """Whether this worker has a lock or a port that its replacement would want."""
        return not self.is_vouched_for and any(map(policy.is_exclusive, self.survey.descriptors()))

    def end_rehearsal(self, *, has_failed: bool) -> None:
        if self._is_rehearsal:
            clean_up()
            os._exit(has_failed)

    def _obstacles(self) -> list[Item]:
        def mend(items: list[Item]) -> set[Key]:
            # A pool may yet close a file or a mapping.
            candidates: list[Item] = [it for it in items if not isinstance(it, File | Mapping)]
            carried = self.carrier.crew(self.adapters.harmless()).carried
            if all(mending.can_be_mended(it) or it in carried for it in candidates):
                return mending.mended(candidates, self.renewal, self._host.try_hooks)
            return set()

        mender = mend if self._has_hooks or self.carrier.handlers.modules else None
        return self.adapters.give_up(self.survey, self.watch.acts, patience=_PATIENCE, mend=mender)

    def _go_back(self, obstacles: list[Item]) -> None:
        since = min(it.since if isinstance(it, Act) and it.since is not None else 1 << 30 for it in obstacles)
        leader = next(filter(policy.may_be_a_leader_s, obstacles), None)
        talk = self._before_talk if leader else None
        is_before_talk = bool(talk and talk.number < min(since, self.latest_spare))
        latest = min(since, talk.number if talk else since)
        if not (usable := [it for it in self._spares if it.number <= latest and it.is_usable()]):
            raise LoadError(
                "the master's spare copies have been killed\nhelp: see whether memory has run out"
            )
        spare = usable[-1]

        if any(map(policy.is_contested, obstacles)) and not self._shares_ports and not spare.ask("rehearse"):
            # No second process can have its port.
            if policy.is_side_server(obstacles):
                self.is_vouched_for = True
                self.carrier.is_wanted = False
                return ports.offer(obstacles)
            self._shares_ports = True
            ports.offer(obstacles)

        placed = [(it, self._place_of(it)) for it in ([leader] if leader and is_before_talk else obstacles)]
        # An exit handler is the least sure of the reasons.
        placed.sort(key=lambda it: isinstance(it[0], Act) and it[0].deed is Deed.CLEANED_UP)
        item, place = next((it for it in placed if it[1]), placed[0])
        self.fork_point = explanation.explain(
            item,
            place or spare.place or self._app_module or _NOWHERE,
            is_exact=bool(place),
            talk=self._talk_place if is_before_talk else None,
        )
        self._size_at_fork = spare.size
        self.pinned.save()
        self._spares.remove(spare)
        self._dismiss_spares()
        _native.rule_out_reforks(self.fork_point.reason)
        point = (*self.fork_point.place, *self.fork_point[1:])
        master_pid = spare.ask((point, self._shares_ports, os.getpid()))

        def vacancy() -> tuple[int, int]:
            with contextlib.closing(spare.line) as line:
                line.send("the supervisor knows")
                slot, worker = line.receive()
            return slot, worker

        self._host.become_worker(master_pid, vacancy)

    def _place_of(self, item: Item) -> Place | None:
        if isinstance(item, Act):
            return item.place
        return self.watch.places.get(inventory.child(0) if isinstance(item, Child) else item.key)

    # Forking here.

    def _may_fork(self) -> bool:
        is_here = self._loader == os.getpid() and threading.current_thread() is threading.main_thread()
        # In the midst of a turn, uvloop's loop has events in hand.
        loop = getattr(sys.modules.get("asyncio.events"), "_get_running_loop", lambda: None)()
        if not is_here or _imp.lock_held() or loop and loop.is_running():
            return False
        # Code that has a fork handler may hold the lock which that resets, or be half imported.
        modules = *_STANDARD_WITH_FORK_HANDLER, *(f"{it}." for it in self.carrier.handlers.modules)
        return not any(f"{callers.module_of(it)}.".startswith(modules) for it in callers.stack())

    def _is_safe(self) -> bool:
        """It may leave threads held."""
        if next(self.adapters.obstacles(self.survey, self.watch.acts()), None):
            return False
        harmless = self.adapters.harmless()
        if carried := self.carrier.crew(harmless).carried:
            # Only once the load is over can a handler be tried, to see which threads it starts again.
            if self.carrier.handlers.has_project_s and any(it.module for it in carried):
                return False
            if self.carrier.hold(harmless, _TIME_TO_REST):
                self._size_refused = anonymous_bytes()
                return False
            if next(self.adapters.obstacles(self.survey, self.watch.acts()), None):
                return False
        # To look for a compressed file takes a search of the heap, and most that are appended to are logs.
        appended = (
            it for it in self.survey.descriptors() if isinstance(it, File) and it.access is Access.APPEND
        )
        return all(it.key in harmless.keys for it in appended) or not next(compressed_files(), None)

    def _may_share_port(self) -> bool:
        return not self._is_rehearsal and (self._is_reload or self._shares_ports and self._loader is None)

    def _fork_here(
        self, fork_point: ForkPoint, first: Fill | None = None, allows_reforks: bool = False
    ) -> None:
        self._dismiss_spares()
        self.fork_point, self._loader = fork_point, None
        if not allows_reforks:
            _native.rule_out_reforks(fork_point.reason)
        self.pinned.forget()
        self.carrier.release_bystanders(self.adapters.harmless())
        self._host.fork_midway(first)
        self._size_at_fork = anonymous_bytes()
        self.pinned.use()

    # Spares.

    def _keep_spare_if_safe(self) -> None:
        # The machine may have no process or descriptor to spare, and an earlier one will do.
        if self._may_fork():
            with contextlib.suppress(OSError):
                if self._is_safe():
                    self._keep_spare()
            self.carrier.release()

    def _keep_spare(self) -> None:
        line, is_spare = spares.fork(self.renewal.fork_spare)
        if is_spare:
            return self._answer(line)
        self._size_seen = self._size_tried = anonymous_bytes()
        self._size_refused = 0
        number = self._spares[-1].number + 1 if self._spares else 0
        if number > 1 and self._spares[-1] is not self._before_talk:
            self._spares.pop().dismiss()
        paths = self.watch.paths.state()
        self._spares.append(Spare(number, line, self._size_tried, callers.place(), paths))

    def _dismiss_spares(self) -> None:
        while self._spares:
            self._spares.pop().dismiss()

    def _answer(self, line: Line) -> None:
        """In a spare that has been woken. Returns in each process that is to go on with the load."""
        try:
            _native.carry.watch(False)
            # They are the loading process's to dismiss.
            while self._spares:
                self._spares.pop().line.close()
            self._loader = None
            self.adapters.find_renewals()
            while (request := line.receive()) == "rehearse":
                if (pid := mending.fork(self.renewal)) == 0:
                    self._is_rehearsal = True
                    return self.renewal.finish()
                _native.carry.watch(False)
                line.send(os.waitpid(pid, 0)[1] == 0)
                line.receive()
            if request == "start over":
                line.send(os.getpid())
                # The load that failed may hold a port, until the supervisor has ended it.
                failed = line.receive()
                while os.path.exists(f"/proc/{failed}"):
                    time.sleep(0.005)
                line.close()
                self._loader, self.has_started_over = os.getpid(), True
                return self._keep_spare()
            (file, number, reason, help), self._shares_ports, loader = request
            line.send(os.getpid())
            line.receive()
            _native.carry.watch(True)
        except BaseException as error:
            _leave_as_spare(error)

        def fill(slot: int, worker: int, note_pid: Callable[[int], None]) -> None:
            note_pid(loader)
            # If it has died, the supervisor will say so.
            with contextlib.closing(line), contextlib.suppress(ConnectionError):
                line.send((slot, worker))

        self._fork_here(ForkPoint(Place(file, number), reason, help), fill)


def _has_grown(before: int, now: int, enough: tuple[int, float]) -> bool:
    return now - before >= max(enough[0], enough[1] * before)


def clean_up() -> None:
    """As at the exit of a process that has loaded and will not serve."""
    atexit._run_exitfuncs()
    finish_writes(inherited=False)


def _leave_as_spare(error: BaseException) -> NoReturn:
    """It must not go back to the app's code. If the line has closed, it has been dismissed."""
    if not isinstance(error, ConnectionError):
        _native.log_error(f"a spare copy of the master failed: {error!r}")
    os._exit(1)
