"""The import uses a database, through a subclass of SQLAlchemy's pool, and then freezes for itself."""

import gc
import os

import sqlalchemy


class CountingPool(sqlalchemy.QueuePool):
    pass


engine = sqlalchemy.create_engine(os.environ["DATABASE_URL"], poolclass=CountingPool)


def backend():
    with engine.connect() as connection:
        return connection.scalar(sqlalchemy.text("select pg_backend_pid()"))


backend()
gc.freeze()


def app(environ, start_response):
    body = f"{os.getpid()} {backend()}"
    start_response("200 OK", [])
    return [body.encode()]
