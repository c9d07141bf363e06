"""A server that runs on a gunicorn file, which is written to the working directory."""

import signal
from pathlib import Path

from harness import Server

APP = "gunicorn_site"


def serve(file, *flags, app=APP, **options):
    Path("conf.py").write_text(file)
    return Server(app, "-c", "conf.py", *flags, **options)


def hooks(server):
    return [record["message"].removeprefix("hook ") for record in server.logged("hook ", level="info")]


def reload(server, generation=2):
    server.process.send_signal(signal.SIGHUP)
    server.wait_for("ready", exact=True, generation=generation)
