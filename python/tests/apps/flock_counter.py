"""The import opens a file to write, and requests flock it while they take the next invoice number."""

import fcntl
import os
import time

guard = open("invoices.lck", "w")


def app(environ, start_response):
    fcntl.flock(guard, fcntl.LOCK_EX)
    number = os.path.getsize("count") if os.path.exists("count") else 0
    time.sleep(0.002)
    with open("count", "w") as file:
        file.write("x" * (number + 1))
    fcntl.flock(guard, fcntl.LOCK_UN)
    start_response("200 OK", [])
    return [b"%d" % number]
