"""The import makes a snowflake generator, and takes the pid for its instance number."""

import os

from snowflake import SnowflakeGenerator

ids = SnowflakeGenerator(os.getpid() % 1024)


def app(environ, start_response):
    start_response("200 OK", [])
    return [" ".join(str(next(ids)) for _ in range(20)).encode()]
