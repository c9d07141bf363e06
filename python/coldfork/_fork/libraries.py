"""What is known of each library. A row needs its reason, and a test on the real library.

A library that has no row is judged by what the kernel shows, which is safe but may share less.
"""

import io
import os
import socket
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from coldfork._fork import executors, first_use, inventory, multiprocess, pools
from coldfork._fork.executors import Restart
from coldfork._fork.inventory import Deed, Key


@dataclass(frozen=True)
class Library:
    """Classes are given by their dotted names, so that no library is imported for this."""

    name: str
    reason: str

    # What is harmless. See `policy.Harmless`.
    callers: tuple[str, ...] = ()
    thread_modules: tuple[str, ...] = ()
    thread_names: tuple[str, ...] = ()
    paths: tuple[str, ...] = ()
    holds: Callable[[], Iterable[Key]] | None = None
    instances_hold: Mapping[str, Callable[[Any], Iterable[Key]]] = field(default_factory=dict)
    """To find instances takes a search of the heap, so this counts only once the load is over."""

    # What is done once the load is over.
    stop: Callable[[], object] | None = None
    stops: Mapping[str, Callable[[Any], Restart | None]] = field(default_factory=dict)
    """Each may return what starts its instance again in a worker."""
    closes: Mapping[str, Callable[[Any], object]] = field(default_factory=dict)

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


def _renew_litellm_pod(manager: Any) -> None:
    manager.pod_id = str(sys.modules["uuid"].UUID(bytes=os.urandom(16), version=4))


LIBRARIES = (
    # The standard library.
    Library(
        "logging",
        "A handler only writes whole records, so processes can share its file or socket.",
        holds=_of_log_handlers,
        instances_hold={"logging.handlers.QueueListener": executors.of_log_listener},
        stops={"logging.handlers.QueueListener": executors.stop_log_listener},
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
        "concurrent.futures",
        "An idle executor starts its threads or processes again for the next task.",
        instances_hold={"concurrent.futures.process.ProcessPoolExecutor": executors.of_process_pool},
        stops={
            "concurrent.futures.thread.ThreadPoolExecutor": executors.stop_thread_pool,
            "concurrent.futures.process.ProcessPoolExecutor": executors.stop_process_pool,
        },
    ),
    Library(
        "asyncio",
        "A loop that watches nothing gets a new poller in each worker.",
        holds=executors.of_importing_loop,
        instances_hold={"asyncio.selector_events.BaseSelectorEventLoop": executors.of_event_loop},
        stops={"asyncio.selector_events.BaseSelectorEventLoop": executors.stop_event_loop},
    ),
    Library(
        "http.client",
        "A connection opens again at its next request. So do those of urllib3, requests and botocore.",
        closes={"http.client.HTTPConnection": pools.of_http_client},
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
            "django.db.utils.ConnectionHandler": pools.of_django,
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
    Library("peewee", "It connects again at its next query.", closes={"peewee.Database": pools.of_peewee}),
    Library(
        "redis",
        "A pool opens connections as it needs them, and keeps the pid only to notice a fork.",
        callers=("redis.connection.",),
        closes={"redis.connection.ConnectionPool": pools.of_redis},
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
        "loguru",
        "Its thread reads a queue that workers write to, and its records take the pid as they are made.",
        callers=("loguru.",),
        thread_modules=("loguru.",),
    ),
    Library("structlog", "It puts the pid in a record.", callers=("structlog.processors.",)),
    Library("tqdm", "Its thread only refreshes a slow progress bar.", thread_modules=("tqdm.",)),
    # Native code.
    Library("libgomp", "It starts a new pool once the old one has been ended.", stop=executors.stop_openmp),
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
        "One uuid is a field's default. The other names the holder of a lock, and is drawn again.",
        callers=("litellm.models.spend_logs.", "litellm.proxy.db.db_transaction_queue.pod_lock_manager."),
        renews={"litellm.proxy.db.db_transaction_queue.pod_lock_manager.PodLockManager": _renew_litellm_pod},
    ),
)
