"""The import builds a large table, and then connects by a protocol that coldfork does not know."""

import os
import socket

TABLE = {number: (str(number), number * 1.5) for number in range(600_000)}

backend = socket.create_connection(("127.0.0.1", int(os.environ["BACKEND"]))).makefile("rwb", 0)
backend.write(b"hello\n")
backend.readline()


def app(environ, start_response):
    assert sum(len(name) for name, _ in TABLE.values())
    backend.write(environ["PATH_INFO"].encode() + b"\n")
    answer = backend.readline().strip()
    start_response("200 OK", [])
    return [answer]
