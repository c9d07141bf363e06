"""That task, for Celery. As a script, it sends some and prints their results."""

import json
import os

from celery import Celery

app = Celery(broker=os.environ["BROKER"], backend=os.environ["BROKER"])

if __name__ == "__main__":
    sent = [app.send_task("read", [salt]) for salt in range(4)]
    print(json.dumps([result.get(timeout=280) for result in sent]))
    del sent
else:
    import large_table

    read = app.task(large_table.read, name="read")
