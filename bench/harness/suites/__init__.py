"""Every suite, by name. A suite builds what it needs, and returns the function that measures."""

from collections.abc import Callable

from ..results import Measure
from ..tools import Tools
from . import (
    asgi,
    crates,
    demand,
    greenlets,
    growth,
    inspection,
    memory,
    modes,
    refork,
    shapes,
    soak,
    speed,
    starting,
    threads,
    waiting,
)

SUITES: dict[str, Callable[[Tools], Measure]] = {
    "healthz": speed.healthz,
    "walks": speed.walks,
    "shapes": shapes.shapes,
    "start": starting.starting,
    "wsgi-catalog": speed.wsgi_catalog,
    "gevent": greenlets.gevent,
    "slow-page": waiting.slow_page,
    "asgi-memory": asgi.memory,
    "asgi-idle": asgi.idle,
    "asgi-soak": asgi.soak,
    "memory": memory.wordnet,
    "django": memory.django,
    "run": memory.task_queues,
    "threads": threads.carried,
    "refork": refork.wagtail,
    "refork-fastapi": refork.fastapi,
    "burst": demand.burst,
    "day": demand.day,
    "loading": memory.loading,
    "modes": modes.modes,
    "ranking": modes.ranking,
    "growth": growth.growth,
    "huge-pages": growth.huge_pages,
    "soak": soak.soak,
    "collectors": crates.collectors,
    "profiling": crates.profiling,
    "inspect": inspection.owners,
}
