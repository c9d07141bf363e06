"""What is known of each library. A row needs its reason, and a test on the real library.

A library that has no row is judged by what the kernel shows, which is safe but may share less.
"""

import gc
import io
import os
import socket
import sys
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from coldfork._fork import async_pools, executors, first_use, inventory, multiprocess, pools, runtimes
from coldfork._fork.executors import Restart
from coldfork._fork.inventory import Deed, Key
from coldfork._fork.policy import Harmless


@dataclass(frozen=True)
class Library:
    """Classes are given by their dotted names, so that no library is imported for this."""

    name: str
    reason: str

    # What is harmless. A name stands for all that begin with it, so end a dotted one with a dot.
    callers: tuple[str, ...] = ()
    """The `module.function.` that may take a pid, a uuid or a seed, or make a path. The log names it."""
    thread_modules: tuple[str, ...] = ()
    """Those of threads that a worker needs no copy of. `thread_names` is the same for native ones."""
    thread_names: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    holds: Callable[[], Iterable[Key]] | None = None
    instances_hold: Mapping[str, Callable[[Any], Iterable[Key]]] = field(default_factory=dict)
    """To find instances takes a search of the heap, so this counts only once the load is over."""

    # Which threads a fork can carry.
    idle_servants: Callable[[], Iterable[Key]] | None = None
    """They do only what they are given, so none is an elected leader's."""
    binds_threads: Callable[[], bool] | None = None
    """Whether it has native threads that work only under the ids that they began with."""
    is_carried: bool = False
    """Whether `stop` and `stops` are only for where threads are not carried."""

    # What a refork must not do twice. See `backlog`.
    backlogs: Mapping[str, Callable[[Any, bool], Iterable[object]]] = field(default_factory=dict)
    """The jobs in each. If the second argument is true, it may do them there and then."""
    own_queues: Mapping[str, Callable[[Any], object]] = field(default_factory=dict)
    """The queue in each that is no backlog, as the rest of the row deals with it."""
    pooled: tuple[str, ...] = ()
    """Classes whose instances wait in a queue to be lent out, and are no jobs."""
    chores: tuple[str, ...] = ()
    """Tasks, threads and timers that repeat for as long as a worker lives, so that each needs its own."""

    # What is done once the load is over.
    stop: Callable[[], object] | None = None
    stops: Mapping[str, Callable[[Any], Restart | None]] = field(default_factory=dict)
    """Each may return what starts its instance again in a worker."""
    closes: Mapping[str, Callable[[Any], object]] = field(default_factory=dict)
    closes_on_loop: Mapping[str, Callable[[Any], Awaitable[object]]] = field(default_factory=dict)

    first_uses: Mapping[Callable[[object], object], str] = field(default_factory=dict)
    """Steps that a master takes for its workers, each if the load has imported that module."""

    # What is done in each worker, wherever the fork point is.
    renews: Mapping[str, Callable[[Any], object]] = field(default_factory=dict)

    # What would otherwise not be seen.
    functions: Mapping[str, Deed | None] = field(default_factory=dict)
    """An extension's built-in functions, and what each does. `None` is to connect."""
    compressors: tuple[str, ...] = ()


def _of_log_handlers() -> Iterator[Key]:
    for reference in getattr(sys.modules.get("logging"), "_handlerList", ()):
        for name in "stream", "sock", "socket":
            held = getattr(reference(), "__dict__", {}).get(name)
            # Two processes cannot write one TLS stream, nor a compressed one.
            if type(held) is io.TextIOWrapper and not held.closed:
                held = getattr(held.buffer, "raw", None)
            if type(held) is socket.socket or type(held) is io.FileIO and not held.readable():
                yield inventory.descriptor(held.fileno())


def _renew_rollover(handler: Any) -> None:
    """As it was worked out when the handler was made."""
    exists = os.path.exists(handler.baseFilename)
    handler.rolloverAt = handler.computeRollover(
        int(os.stat(handler.baseFilename).st_mtime if exists else time.time())
    )


def _settle_hub() -> None:
    if hub := sys.modules.get("coldfork._green.hub"):
        hub.settle()


def _buffered_records(handler: Any, may_act: bool) -> list[object]:
    """They are dealt with as at an exit."""
    if may_act and handler.buffer:
        handler.flush() if getattr(handler, "flushOnClose", True) else handler.buffer.clear()
    return [*handler.buffer]


def _held_by(jobs: object) -> list[object]:
    """Before 3.13, a `SimpleQueue` has a list, in which it leaves `None` for each job that has been taken."""
    held = gc.get_referents(jobs)
    return held if sys.version_info >= (3, 13) else [job for it in held if type(it) is list for job in it]


def _renew_running_loop(loop: Any) -> None:
    """Before 3.12, a thread's note of its running loop has the pid in it."""
    if sys.version_info < (3, 12) and loop.is_running():
        loop.call_soon_threadsafe(sys.modules["asyncio"]._set_running_loop, loop)


def _new_uuid() -> Any:
    return sys.modules["uuid"].UUID(bytes=os.urandom(16), version=4)


LIBRARIES = (
    # The standard library.
    Library(
        "logging",
        "A handler only writes whole records, so processes can share its file or socket.",
        holds=_of_log_handlers,
        instances_hold={"logging.handlers.QueueListener": executors.of_log_listener},
        idle_servants=executors.of_log_listeners,
        is_carried=True,
        stops={"logging.handlers.QueueListener": executors.stop_log_listener},
        backlogs={"logging.handlers.BufferingHandler": _buffered_records},
        renews={"logging.handlers.TimedRotatingFileHandler": _renew_rollover},
    ),
    Library(
        "multiprocessing",
        "Its queues, locks, values and managers are made to be shared by forks. An idle pool starts again.",
        callers=("multiprocessing.util.", "multiprocessing.heap."),
        thread_modules=("multiprocessing.queues.",),
        paths=("/dev/shm/sem.", "/dev/shm/pym-"),
        holds=multiprocess.of_helpers,
        instances_hold={
            "multiprocessing.queues.Queue": multiprocess.of_queue,
            "multiprocessing.queues.SimpleQueue": multiprocess.of_queue,
            "multiprocessing.managers.BaseManager": multiprocess.of_manager,
        },
        stops={"multiprocessing.pool.Pool": executors.stop_multiprocessing_pool},
        closes={"multiprocessing.util.ForkAwareLocal": multiprocess.close_proxy_connection},
    ),
    Library(
        "ThreadPoolExecutor",
        "An idle thread does nothing until the next task.",
        idle_servants=executors.of_idle_thread_pools,
        is_carried=True,
        stops={"concurrent.futures.thread.ThreadPoolExecutor": executors.stop_thread_pool},
    ),
    Library(
        "ProcessPoolExecutor",
        "An idle one starts its processes again for the next task.",
        instances_hold={"concurrent.futures.process.ProcessPoolExecutor": executors.of_process_pool},
        stops={"concurrent.futures.process.ProcessPoolExecutor": executors.stop_process_pool},
        own_queues={"concurrent.futures.process.ProcessPoolExecutor": lambda it: it._work_ids},
    ),
    Library(
        "queue",
        "What waits in one is a job.",
        backlogs={
            "queue.Queue": lambda it, _: [*it.queue],
            "queue.SimpleQueue": lambda it, _: [job for job in _held_by(it) if job is not type(it)],
            "sched.scheduler": lambda it, _: it.queue,
        },
    ),
    Library(
        "asyncio",
        "A loop needs only its own poller. What waits in a queue is a job.",
        renews=dict.fromkeys(
            ["asyncio.events.AbstractEventLoop"] * (sys.version_info < (3, 12)), _renew_running_loop
        ),
        backlogs={"asyncio.queues.Queue": lambda it, _: [*it._queue]},
    ),
    Library(
        "http.client",
        "A connection opens again at its next request. So do those of urllib3, requests and botocore.",
        closes={"http.client.HTTPConnection": pools.of_http_client},
        pooled=("http.client.HTTPConnection",),
    ),
    Library(
        "compression",
        "Two processes that went on with one stream would corrupt it, even if its file is appended to.",
        compressors=("gzip.GzipFile", "bz2.BZ2File", "lzma.LZMAFile", "compression.zstd.ZstdFile"),
    ),
    Library(
        "anyio",
        "From 4.17 its idle threads outlast a loop, and a fork gets a new pool.",
        holds=executors.of_anyio,
    ),
    Library(
        "gevent",
        "Its hub starts threads for look-ups as it needs them, and keeps the pid only to notice a fork.",
        callers=("gevent.threadpool.", "gevent.resolver.", "gevent.libuv.", "gevent._monitor."),
        stop=_settle_hub,
    ),
    # Databases and other clients.
    Library(
        "django",
        "A connection opens again at its next use.",
        closes={
            "django.db.backends.base.base.BaseDatabaseWrapper": pools.of_django,
            "django.core.cache.CacheHandler": pools.of_django_caches,
        },
        first_uses=dict.fromkeys(
            [
                first_use.django_urls,
                first_use.django_backends,
                first_use.django_template_tags,
                first_use.django_templates,
            ],
            "django.core.handlers.base",
        ),
    ),
    Library(
        "sqlalchemy",
        "A pool opens connections as it needs them. A column's default uuid goes into a row.",
        callers=("sqlalchemy.sql.schema.",),
        closes={"sqlalchemy.pool.QueuePool": pools.of_sqlalchemy},
        closes_on_loop={"sqlalchemy.ext.asyncio.AsyncEngine": async_pools.of_sqlalchemy},
        pooled=("sqlalchemy.pool.base._ConnectionRecord",),
    ),
    Library(
        "psycopg2",
        "It connects in C. A pool opens connections as it needs them.",
        functions={"psycopg2._psycopg._connect": None},
        closes={"psycopg2.pool.AbstractConnectionPool": pools.of_psycopg2},
    ),
    Library(
        "psycopg_pool",
        "A pool that has lent nothing out is opened again.",
        stops={"psycopg_pool.ConnectionPool": executors.stop_psycopg_pool},
    ),
    Library(
        "asyncpg",
        "A pool opens connections as it needs them.",
        closes_on_loop={"asyncpg.pool.Pool": async_pools.of_asyncpg},
        pooled=("asyncpg.pool.PoolConnectionHolder",),
        chores=("asyncpg.pool.",),
    ),
    Library("peewee", "It connects again at its next query.", closes={"peewee.Database": pools.of_peewee}),
    Library(
        "redis",
        "A pool opens connections as it needs them, and keeps the pid only to notice a fork.",
        callers=("redis.connection.",),
        closes={"redis.connection.ConnectionPool": pools.of_redis},
        closes_on_loop={"redis.asyncio.connection.ConnectionPool": async_pools.of_redis},
        pooled=("redis.connection.AbstractConnection",),
    ),
    Library(
        "pymemcache",
        "A client connects again at its next use.",
        closes={"pymemcache.client.base.Client": pools.of_pymemcache},
    ),
    Library(
        "pymongo",
        "A client starts again at its next use. Like ObjectId, it keeps the pid only to notice a fork.",
        callers=("pymongo.", "bson.objectid."),
        thread_modules=("pymongo.",),
        stops={"pymongo.MongoClient": executors.stop_mongo_client},
    ),
    Library(
        "httpx",
        "A pool opens connections as it needs them.",
        closes={"httpcore.ConnectionPool": pools.of_httpcore},
        closes_on_loop={"httpcore.AsyncConnectionPool": async_pools.of_httpcore},
    ),
    Library(
        "aiohttp",
        "A connector opens connections as it needs them, and its timers only close old ones.",
        closes_on_loop={"aiohttp.connector.BaseConnector": async_pools.of_aiohttp},
        chores=("aiohttp.helpers._weakref_handle",),
    ),
    Library("botocore", "Each uuid names one request.", callers=("botocore.endpoint.", "botocore.handlers.")),
    # Logs and telemetry.
    Library(
        "opentelemetry",
        "A context's keys are only names. After a fork, the SDK starts its threads and names itself again.",
        callers=("opentelemetry.context.", "opentelemetry.sdk."),
        thread_modules=("opentelemetry.sdk.",),
    ),
    Library(
        "sentry_sdk",
        "It notices a fork, and starts its threads again. Its uuids name an event, a session or a trace.",
        callers=("sentry_sdk.",),
        thread_modules=("sentry_sdk.",),
    ),
    Library(
        "posthog",
        "It notices a fork, and starts its threads again. Its uuids name an event.",
        callers=("posthog.client.", "posthog.metrics_capture."),
        thread_modules=("posthog.",),
    ),
    Library(
        "loguru",
        "Its thread reads a queue that workers write to, and its records take the pid as they are made.",
        callers=("loguru.",),
        thread_modules=("loguru.",),
    ),
    Library("structlog", "It puts the pid in a record.", callers=("structlog.processors.",)),
    Library("tqdm", "Its thread only refreshes a slow progress bar.", thread_modules=("tqdm.",)),
    # Native code.
    Library(
        "libgomp",
        "It starts a new pool once the old one has been ended.",
        is_carried=True,
        stop=executors.stop_openmp,
    ),
    Library("libzmq", "libzmq wakes no thread in a forked process", binds_threads=runtimes.has_zmq),
    Library("Go", "Go's runtime keeps the ids of its threads", binds_threads=runtimes.has_go),
    Library("JVM", "the JVM keeps the ids of its threads", binds_threads=runtimes.has_jvm),
    Library("jemalloc", "It does without its thread after a fork.", thread_names=("jemalloc_bg_thd",)),
    Library("polars", "That thread only deletes old files.", thread_names=("polars-ooc-clea",)),
    Library("uvloop", "libuv starts new threads for look-ups after a fork.", holds=executors.of_libuv),
    Library(
        "fastuuid",
        "It draws uuids in Rust.",
        functions={f"fastuuid.fastuuid.{name}": Deed.UUID for name in ("uuid1", "uuid4", "uuid7")},
    ),
    # Others.
    Library(
        "apscheduler",
        "A job that a request has added must run in one worker. A job's uuid is only its name.",
        callers=("apscheduler.job.",),
        backlogs={"apscheduler.jobstores.memory.MemoryJobStore": lambda it, _: it.get_all_jobs()},
    ),
    Library(
        "psutil",
        "Its import asks which files /proc has for a process.",
        callers=("psutil._pslinux.<module>.", "psutil._pslinux.Process."),
    ),
    Library("fsspec", "It keeps the pid only to notice a fork.", callers=("fsspec.spec.",)),
    Library(
        "joblib",
        "Its import tries a semaphore named for the pid. A run's uuid names a folder, beside the pid.",
        callers=("joblib._multiprocessing_helpers.", "joblib.parallel."),
    ),
    Library(
        "filelock", "Its import keeps the pid only to notice a fork.", callers=("filelock._core._fork.",)
    ),
    Library("airflow", "Its settings put the pid in a debug message.", callers=("airflow.settings.",)),
    Library(
        "litellm",
        "One uuid is a field's default. Two name the holder of a lock or a reservation, and are drawn again.",
        callers=(
            "litellm.models.spend_logs.",
            "litellm.proxy.db.db_transaction_queue.pod_lock_manager.",
            "litellm.proxy.hooks.batch_enqueued_tokens.",
        ),
        renews={
            "litellm.proxy.db.db_transaction_queue.pod_lock_manager.PodLockManager": (
                lambda it: setattr(it, "pod_id", str(_new_uuid()))
            ),
            "litellm.proxy.hooks.batch_enqueued_tokens.BatchEnqueuedTokenStore": (
                lambda it: setattr(it, "_owner_token", _new_uuid().hex)
            ),
        },
    ),
)

HARMLESS = Harmless(
    callers=tuple(name for it in LIBRARIES for name in it.callers),
    thread_modules=tuple(name for it in LIBRARIES for name in it.thread_modules),
    thread_names=tuple(name for it in LIBRARIES for name in it.thread_names),
    paths=tuple(name for it in LIBRARIES for name in it.paths),
)
