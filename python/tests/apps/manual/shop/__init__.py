"""The project that the manual's commands are written for."""

import os

from celery import Celery, signals

celery = Celery("shop", broker="memory://")


@signals.worker_ready.connect
def say_ready(**_):
    os.write(2, b"the worker is ready\n")
