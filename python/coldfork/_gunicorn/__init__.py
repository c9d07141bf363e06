"""What a gunicorn configuration expects of its server.

The command line turns most settings into flags. This package runs the file (`config`,
`worker_class`), and honours what only Python can:

- `beginning` is all that a master without hooks needs of it.
- `hooks` calls the hooks of masters and workers, with the arguments in `arbiter`. `notes` is what
  one master tells the next.
- `keeper` is the process that the startup hooks run in, and `staleness` says when it must be replaced.
- `requests` calls those of a request, for the middleware in `wsgi` or `asgi`.
- `logs`, `access` and `rotation` are the loggers, and `statsd` and `prometheus` the metrics.
"""
