"""Reforks, reloads and KILLs at random, under an app that uses PostgreSQL.

COLDFORK_SOAK_SECONDS makes it longer.
"""

import contextlib
import http.client
import itertools
import json
import os
import random
import select
import signal
import time
from pathlib import Path

import pytest
from harness import PATIENCE, Server, Traffic, eventually

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

SECONDS = float(os.environ.get("COLDFORK_SOAK_SECONDS", 15))
WORKERS = 3
CLIENTS = 3


def descendants(pid):
    with contextlib.suppress(OSError):
        for listed in Path(f"/proc/{pid}/task").glob("*/children"):
            for child in map(int, listed.read_text().split()):
                yield child
                yield from descendants(child)


def kill(pid):
    """Returns the times between which it died."""
    began = time.monotonic()
    with contextlib.suppress(ProcessLookupError), open(os.pidfd_open(pid)) as process:
        signal.pidfd_send_signal(process.fileno(), signal.SIGKILL)
        select.select([process], [], [], PATIENCE)
    return began, time.monotonic()


def descriptors(pid):
    return len(os.listdir(f"/proc/{pid}/fd"))


def at_rest(server, generation):
    """The stats, once only that generation's two masters and its reforked workers are left."""
    stats = server.stats()
    processes = stats["masters"] + stats["workers"]
    is_new = all(it["generation"] >= generation for it in processes)
    has_ended = not stats["reforking"] and all(it["refork"] == 2 for it in stats["workers"])
    is_listed = {it["pid"] for it in processes} == set(descendants(server.process.pid))
    return is_new and has_ended and is_listed and len(processes) == WORKERS + 2 and stats


def test_only_the_requests_of_killed_workers_are_lost(database_url):
    import psycopg

    numbers, lost, sessions, kills, seen = itertools.count(), {}, {}, [], set()
    environment = {"DATABASE_URL": database_url}
    with Server("refork_ledger:app", "--refork-after", "10,20", workers=WORKERS, env=environment) as server:

        def ask():
            number, began = next(numbers), time.monotonic()
            try:
                response = server.request(f"/{number}")
            except (ConnectionResetError, http.client.IncompleteRead):
                response = None
            # A worker answers so for a sibling that was killed with a request that it had relayed.
            if response is None or response.status == 502:
                lost[number] = began, time.monotonic()
                return None
            assert response.status == 200, response.data
            tripled, session, worker = json.loads(response.data)
            assert tripled == 3 * number
            assert sessions.setdefault(session, worker) == worker, "two workers used one connection"
            return number

        def held_at_rest(generation):
            with Traffic(ask, CLIENTS) as traffic:
                stats = eventually(lambda: at_rest(server, generation))
            answered.extend(traffic.answers)
            return [server.process.pid, *(it["pid"] for it in stats["masters"])]

        answered, chance = [], random.Random(1)
        before = [min(descriptors(pid) for _ in range(50)) for pid in held_at_rest(1)]
        with Traffic(ask, CLIENTS) as traffic:
            deadline = time.monotonic() + SECONDS
            while time.monotonic() < deadline:
                time.sleep(chance.uniform(0.1, 1))
                stats = server.stats()
                seen.update(descendants(server.process.pid))
                kind = chance.choice(["workers", "workers", "masters", "reload"])
                if kind == "reload":
                    server.process.send_signal(signal.SIGHUP)
                elif stats[kind]:
                    dying = kill(chance.choice(stats[kind])["pid"])
                    if kind == "workers":
                        kills.append(dying)
        answered.extend(traffic.answers)

        generation = server.logged("master started")[-1]["generation"] + 1
        server.process.send_signal(signal.SIGHUP)
        after = held_at_rest(generation)
        eventually(lambda: all(descriptors(pid) <= most for pid, most in zip(after, before)))
        seen.update(descendants(server.process.pid))
        reforks = server.stats()["reforks"]
        assert server.stop() == 0

    assert not [pid for pid in seen if Path(f"/proc/{pid}").exists()]
    assert all("killed by" in it["cause"] for it in server.logged("was not promoted"))
    # A client has one request in flight, and loses it only to a worker's death in that time.
    for began, ended in lost.values():
        assert any(killed <= ended and began <= dead for killed, dead in kills)
    with psycopg.connect(database_url, autocommit=True) as database:
        stored = {number for (number,) in database.execute("select number from entries")}
        assert set(answered) - {None} == stored - set(lost)
        others = "select count(*) - 1 from pg_stat_activity where datname = current_database()"
        eventually(lambda: database.execute(others).fetchone() == (0,))
    print(f"{len(stored)} requests, {len(lost)} lost, {len(kills)} workers killed")
    print(f"{reforks} reforks, {generation} generations")
