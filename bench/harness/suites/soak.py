"""Whether anything leaks."""

from collections.abc import Sequence

from .. import processes, servers, wrk
from ..results import Measure, Target, table
from ..running import Server, running
from ..tools import Tools

STAGES = 5


def soak(tools: Tools) -> Measure:
    """private memory and descriptors over ten million requests"""
    entrant = servers.coldfork(tools.coldfork, "--data", tools.wordnet)
    paths = [path for walk in servers.walks(tools) for path in (walk, walk.removesuffix("/related"))]
    return lambda settings: growth("WordNet soak", entrant, paths, settings.soak_requests)


def growth(title: str, entrant: Server, paths: Sequence[str], requests: int) -> list[Target]:
    """What the workers hold after each stage of `requests`, of which the first warms them up."""
    served, private, descriptors = [0], [], []
    with running(entrant, paths[0]) as server:
        workers = server.workers()
        for _ in range(STAGES):
            load = wrk.for_requests(server.url, paths, -(-requests // STAGES))
            server.await_idle()
            served.append(served[-1] + load.requests)
            # A worker that was replaced would fail these reads, and so the suite.
            private.append(max(map(processes.private, workers)))
            descriptors.append(max(map(processes.descriptors, workers)))
    table(
        title,
        ["requests", "largest worker's private MiB", "most descriptors"],
        ([f"{n:,}", f"{size:.2f}", str(fds)] for n, size, fds in zip(served[1:], private, descriptors)),
    )
    return [
        Target(f"{title}: private memory, last over first", private[-1] / private[0], at_most=1.1),
        Target(f"{title}: descriptors, last over first", descriptors[-1] / descriptors[0], at_most=1),
    ]
