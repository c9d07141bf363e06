"""The shop as two workers of `multiprocessing`. Each does its work once, and says so."""

import importlib
import json
import multiprocessing
import os
import signal
import sys

if os.environ["SCENE"] != "not-preloaded":
    importlib.import_module("shop.data")


def serve():
    grown = importlib.import_module("shop.data").work()
    os.write(1, json.dumps([os.getpid(), grown]).encode() + b"\n")
    signal.pause()


if __name__ == "__main__":
    # The cures that are lines of Python.
    exec(os.environ.get("BEFORE_FORK", ""))
    context = multiprocessing.get_context(multiprocessing.get_start_method(allow_none=True) or sys.argv[1])
    workers = [context.Process(target=serve) for _ in range(2)]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join()
