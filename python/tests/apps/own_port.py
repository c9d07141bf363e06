"""The import listens on a port of its own, as a metrics exporter does."""

import http.server
import os
import threading

side = http.server.HTTPServer(("127.0.0.1", int(os.environ["SIDE_PORT"])), http.server.BaseHTTPRequestHandler)
threading.Thread(target=side.serve_forever, daemon=True).start()


def app(environ, start_response):
    start_response("200 OK", [])
    return [b"ok"]
