"""Servers timed side by side."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from statistics import median

from . import processes, wrk
from .results import Settings, confidence, spread, table
from .running import Running, Server, running
from .tools import BenchError

CHECKED_PATHS = 50


@dataclass
class Rounds:
    """One server's figures, one for each round."""

    per_second: list[float] = field(default_factory=list)
    cpu_microseconds: list[float] = field(default_factory=list)
    p99_milliseconds: list[float] = field(default_factory=list)

    def time(self, server: Running, send: Callable[[], wrk.Load]) -> None:
        before = processes.cpu_seconds(server.pid)
        load = send()
        self.cpu_microseconds.append((processes.cpu_seconds(server.pid) - before) / load.requests * 1e6)
        self.per_second.append(load.requests / load.seconds)
        self.p99_milliseconds.append(load.p99_seconds * 1e3)

    def ratios_to(self, peer: "Rounds") -> list[float]:
        """Round by round, because neighbours in time share the machine's moods."""
        return [ours / theirs for ours, theirs in zip(self.per_second, peer.per_second)]

    def p99_over(self, peer: "Rounds") -> float:
        return median(ours / theirs for ours, theirs in zip(self.p99_milliseconds, peer.p99_milliseconds))


def race(title: str, servers: Sequence[Server], paths: Sequence[str], settings: Settings) -> dict[str, float]:
    """The first server's requests per second over each other's: the median of the rounds."""
    return rate_ratios(timed(title, servers, paths, settings))


def rate_ratios(results: dict[str, Rounds]) -> dict[str, float]:
    (_, ours), *peers = results.items()
    return {name: median(ours.ratios_to(rounds)) for name, rounds in peers}


def timed(
    title: str,
    servers: Sequence[Server],
    paths: Sequence[str],
    settings: Settings,
    connections: int = wrk.CONNECTIONS,
) -> dict[str, Rounds]:
    """Each server's figures, which are also printed."""
    results = {server.name: Rounds() for server in servers}
    with ExitStack() as stack:
        entrants = [stack.enter_context(running(server, paths[0])) for server in servers]
        check_answers(entrants, paths[:CHECKED_PATHS])
        for server in entrants:
            wrk.for_seconds(server.url, paths, 1, connections)
        for number in range(settings.rounds):
            first = number % len(entrants)
            for server in entrants[first:] + entrants[:first]:
                results[server.name].time(
                    server, partial(wrk.for_seconds, server.url, paths, settings.seconds, connections)
                )

    ours = results[servers[0].name]
    table(
        f"{title}: {settings.rounds} rounds of {settings.seconds} s",
        ["server", "requests/s", "CPU µs/request", "p99 ms", "coldfork's rate over it"],
        [
            [
                name,
                spread(rounds.per_second, ",.0f"),
                f"{median(rounds.cpu_microseconds):.1f}",
                f"{median(rounds.p99_milliseconds):.1f}",
                "" if rounds is ours else confidence(ours.ratios_to(rounds), ".2f"),
            ]
            for name, rounds in results.items()
        ],
    )
    return results


def over_best(ratios: dict[str, float], peer: str = "") -> float:
    """The ratio to the fastest of the servers whose names start with `peer`."""
    return min(ratio for name, ratio in ratios.items() if name.startswith(peer))


def check_answers(entrants: Sequence[Running], paths: Sequence[str]) -> None:
    for path in paths:
        ours = entrants[0].get(path)
        for peer in entrants[1:]:
            theirs = peer.get(path)
            if ours != theirs and json.loads(ours) != json.loads(theirs):
                raise BenchError(f"{entrants[0].name} and {peer.name} answer {path} differently")
