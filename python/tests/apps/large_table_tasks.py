"""That task, for Celery. As a script, it sends some and prints their results."""

import json
import os

import large_table
from celery import Celery

app = Celery(broker=os.environ["BROKER"], backend=os.environ["BROKER"])
read = app.task(large_table.read, name="read")

if __name__ == "__main__":
    sent = [read.delay(salt) for salt in range(2 * large_table.CHILDREN)]
    print(json.dumps([result.get(timeout=240) for result in sent]))
    del sent
