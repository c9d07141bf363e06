"""An app written for gunicorn's default worker, which runs it on the thread that imported it."""

import signal
import sqlite3
import time

database = sqlite3.connect(":memory:")


def interrupt(*_):
    raise TimeoutError


def slow_query():
    signal.signal(signal.SIGALRM, interrupt)
    signal.setitimer(signal.ITIMER_REAL, 0.2)
    try:
        time.sleep(5)
    except TimeoutError:
        return "interrupted"
    return "ran to its end"


def app(environ, start_response):
    answers = {"/alarm": slow_query, "/sqlite": lambda: database.execute("select 42").fetchone()[0]}
    body = str(answers.get(environ["PATH_INFO"], str)())
    start_response("200 OK", [])
    return [body.encode()]
