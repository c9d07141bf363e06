"""Serving a WSGI app on gevent. Nothing here is imported unless that is asked for.

`hub` patches the standard library and takes gevent's hub through the forks, while `unpatched` keeps the
host's own steps from it. `server` gives each request a greenlet.
"""
