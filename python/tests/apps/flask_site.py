"""A small Flask site: logins by session cookie, uploads into sqlite, downloads and a stream."""

import hashlib
import os
import sqlite3
import tempfile
from contextlib import closing

from flask import Flask, abort, g, redirect, request, send_file, session, stream_with_context

DIRECTORY = os.environ.get("SITE_DIRECTORY") or tempfile.mkdtemp(prefix="flask-site-")
DATABASE = os.path.join(DIRECTORY, "flask.sqlite3")


def create_app(greeting="Hello"):
    app = Flask(__name__)
    app.secret_key = "for tests only"
    with closing(sqlite3.connect(DATABASE)) as setup:
        setup.execute("create table if not exists uploads (owner, name, digest)")

    def database():
        if "database" not in g:
            g.database = sqlite3.connect(DATABASE, isolation_level=None)
        return g.database

    @app.teardown_appcontext
    def close_database(_error):
        if "database" in g:
            g.pop("database").close()

    @app.get("/")
    def index():
        return {"greeting": f"{greeting}, {session.get('user', 'stranger')}", "url": request.url}

    @app.post("/login")
    def login():
        if request.form["password"] != "secret":
            abort(403)
        session["user"] = request.form["username"]
        return redirect("/")

    @app.post("/uploads")
    def upload():
        owner = session.get("user") or abort(401)
        file = request.files["file"]
        data = file.read()
        digest = hashlib.sha256(data).hexdigest()
        with open(os.path.join(DIRECTORY, digest), "wb") as stored:
            stored.write(data)
        database().execute("insert into uploads values (?, ?, ?)", (owner, file.filename, digest))
        return {"digest": digest}, 201

    @app.get("/uploads/<name>")
    def download(name):
        row = database().execute("select digest from uploads where name = ?", [name]).fetchone()
        return send_file(os.path.join(DIRECTORY, row[0]), download_name=name) if row else abort(404)

    @app.get("/count")
    def count():
        return stream_with_context(f"{n}\n" for n in range(int(request.args["to"])))

    return app


app = create_app()
