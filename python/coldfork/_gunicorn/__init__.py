"""What a gunicorn configuration expects of its server.

The command line turns most settings into flags. This package runs the file (`config`), and honours
what only Python can: the hooks (`hooks`, `startup`) with their arguments (`arbiter`, `requests`),
the loggers (`logs`), and the metrics (`statsd`, `prometheus`).
"""
