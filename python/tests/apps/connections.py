"""Pages that hold a worker up, and pages that show what reached the app."""

import hashlib
import json
import os
import select
import sys
import time
from urllib.parse import parse_qs


def say(text):
    os.write(sys.stdout.fileno(), f"{text}\n".encode())


def app(environ, start_response):
    path = environ["PATH_INFO"]
    query = {name: values[0] for name, values in parse_qs(environ["QUERY_STRING"]).items()}
    if "id" in query:
        say(f"began {query['id']} {os.getpid()}")
    if "until" in query and int(query.get("in", os.getpid())) == os.getpid():
        while not os.path.exists(query["until"]):
            time.sleep(0.005)
    time.sleep(float(query.get("sleep", 0)))

    if path == "/exit":
        os._exit(3)
    if path in ("/stream", "/cut"):
        start_response("299 Streamed", [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")])
        return blocks(cut=path == "/cut")
    if path == "/file":
        file = open(query["name"], "rb")  # noqa: SIM115
        start_response("200 OK", [])
        return environ["wsgi.file_wrapper"](file)
    if path == "/select":
        with open(os.devnull) as file:
            select.select([file], [], [], 0)

    seen = {key: value for key, value in environ.items() if isinstance(value, str)}
    seen |= {"pid": os.getpid(), "body": hashlib.sha256(environ["wsgi.input"].read()).hexdigest()}
    start_response("200 OK", [])
    return [json.dumps(seen).encode()]


def blocks(cut):
    yield from (bytes([number]) * 100_000 for number in range(20))
    if cut:
        raise RuntimeError("asked to")
