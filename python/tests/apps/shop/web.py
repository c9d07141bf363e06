"""The shop as a WSGI app."""

import json
import os

from shop import data


def app(environ, start_response):
    grown = data.work()
    start_response("200 OK", [])
    return [json.dumps([os.getpid(), grown]).encode()]
