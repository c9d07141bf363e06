"""The import makes a temporary folder, which every worker reads."""

import pathlib
import tempfile

folder = tempfile.TemporaryDirectory()
page = pathlib.Path(folder.name, "page")
page.write_text(folder.name)


def app(environ, start_response):
    body = page.read_bytes()
    start_response("200 OK", [])
    return [body]
