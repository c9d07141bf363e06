"""Forks that carry busy threads, without a server around them.

    python python/tests/carrying.py FORKS        each child checks its threads; counts their statuses
    python python/tests/carrying.py MODULE...    CPython's regression tests in such a child, as regressions.py

The threads start, end, allocate, log, hold locks and run an event loop. They go on between the forks, so that
each finds them somewhere else.
"""

import asyncio
import collections
import ctypes
import gc
import json
import logging
import os
import queue
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
import zlib
from concurrent.futures import ThreadPoolExecutor

from coldfork._fork.adapters import Adapters
from coldfork._fork.carrier import Carrier
from coldfork._fork.renewal import Renewal
from coldfork._fork.survey import Survey
from coldfork._native import carry

MOMENT = 0.0002


class Workload:
    def __init__(self):
        self.turns, self.failures, self.is_over = collections.Counter(), [], False
        self.lock, self.accounts = threading.Lock(), [100, 100]
        self.jobs, self.sent, self.received = queue.SimpleQueue(), 0, 0
        self.pool, self.loop = ThreadPoolExecutor(2), asyncio.new_event_loop()
        self.log = logging.Logger("carried")
        self.log.addHandler(logging.StreamHandler(tempfile.TemporaryFile("a")))
        self.libc = ctypes.CDLL(None)
        self.libc.malloc.restype = ctypes.c_void_p
        self.steps = (
            self.transfer,
            self.audit,
            self.allocate,
            self.spawn,
            self.produce,
            self.consume,
            self.ask,
        )
        self.threads = [threading.Thread(target=self.repeat, args=[it], daemon=True) for it in self.steps]
        for thread in (*self.threads, threading.Thread(target=self.loop.run_forever, daemon=True)):
            thread.start()

    def repeat(self, step):
        try:
            while not self.is_over:
                step()
                self.turns[step.__name__] += 1
                time.sleep(random.random() * MOMENT)
        except BaseException:
            self.failures.append(traceback.format_exc())

    def transfer(self):
        with self.lock:
            self.accounts[0] -= 7
            time.sleep(MOMENT)
            self.accounts[1] += 7

    def audit(self):
        with self.lock:
            assert sum(self.accounts) == 200
        self.log.warning("turn %d", self.turns["audit"])

    def allocate(self):
        data = os.urandom(random.randrange(2000)) * 8
        block = self.libc.malloc(len(data) + 1)
        ctypes.memmove(block, data, len(data))
        time.sleep(MOMENT)
        assert ctypes.string_at(block, len(data)) == zlib.decompress(zlib.compress(data, 1))
        self.libc.free(ctypes.c_void_p(block))

    def spawn(self):
        thread = threading.Thread(target=time.sleep, args=[MOMENT], daemon=True)
        thread.start()
        native = ctypes.c_ulong()
        assert self.libc.pthread_create(ctypes.byref(native), None, self.libc.usleep, 200) == 0
        assert self.libc.pthread_join(native, None) == 0
        thread.join()

    def produce(self):
        if self.sent - self.received < 10:
            self.sent += 1
            self.jobs.put(self.sent)

    def consume(self):
        job = self.jobs.get()
        assert job == self.received + 1 or self.is_over
        self.received = job

    def ask(self):
        async def square(number):
            await asyncio.sleep(0)
            return await asyncio.get_running_loop().run_in_executor(self.pool, pow, number, 2)

        assert asyncio.run_coroutine_threadsafe(square(12), self.loop).result() == 144
        assert threading.current_thread().native_id == threading.get_native_id()

    def check(self):
        """Wait until every thread has had whole turns."""
        before = self.turns.copy()
        while not self.failures and any(
            self.turns[it.__name__] < before[it.__name__] + 2 for it in self.steps
        ):
            time.sleep(MOMENT)
        assert not self.failures, self.failures

    def end(self):
        self.is_over = True
        self.jobs.put(0)
        for thread in self.threads:
            thread.join()
        self.loop.call_soon_threadsafe(self.loop.stop)
        self.pool.shutdown()
        assert not self.failures, self.failures


def prepare():
    survey = Survey()
    carrier = Carrier(survey)
    assert carrier.is_on, carry.refusal()
    adapters = Adapters(carrier)
    renewal = Renewal(survey, adapters, carrier)
    workload = Workload()
    adapters.find_renewals()
    # Each fork looks through the other objects for files to flush.
    gc.freeze()

    def fork():
        def carrying(carries):
            assert carries
            return carry.fork()

        if child := renewal.fork(carrying):
            carry.watch(False)
        else:
            renewal.finish()
        return child

    return workload, fork


def stress(forks):
    workload, fork = prepare()
    statuses = collections.Counter()
    while statuses.total() - statuses["declined"] < forks and statuses["declined"] < forks:
        try:
            child = fork()
        except OSError:
            # A server's master declines such a fork too, and is asked again.
            statuses["declined"] += 1
            carry.release(carry.held())
            continue
        if child == 0:
            try:
                signal.alarm(60)
                workload.check()
                workload.end()
                os._exit(0)
            except BaseException:
                traceback.print_exc()
                os._exit(1)
        statuses[os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])] += 1
        carry.release(carry.held())
        time.sleep(random.random() * 5 * MOMENT)
    workload.check()
    print(json.dumps(statuses), flush=True)


def regress(*names):
    import regressions

    workload, fork = prepare()

    def fork_and_end_threads():
        if (child := fork()) == 0:
            workload.check()
        carry.release(carry.held())
        workload.end()
        return child

    return regressions.main(*names, fork=fork_and_end_threads)


if __name__ == "__main__":
    os._exit((stress(int(sys.argv[1])) if sys.argv[1].isdigit() else regress(*sys.argv[1:])) or 0)
