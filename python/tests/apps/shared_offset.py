"""The import opens a data file to read, and each request seeks in it."""

import tempfile
import time

made = tempfile.NamedTemporaryFile(buffering=0)
made.write(b"".join(b"%04d" % number for number in range(1000)))
table = open(made.name, "rb", buffering=0)


def app(environ, start_response):
    table.seek(4 * int(environ["PATH_INFO"].strip("/") or 0))
    time.sleep(0.001)
    start_response("200 OK", [])
    return [table.read(4)]
