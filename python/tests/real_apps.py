"""Open-source apps as their manuals set them up, and a user's visit to each.

Each function prepares the working directory, and returns the `Site` that is in it.
"""

import base64
import hashlib
import re
import subprocess
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import requests

USER = "ada", "secret"
# Too large to be held in memory by the server.
UPLOAD = bytes(range(256)) * 1200
# What a server chooses for itself, and what differs from one moment to the next.
_INCIDENTAL_HEADERS = {"server", "date", "connection", "keep-alive", "transfer-encoding", "content-length"}
_INCIDENTAL_TEXT = r"127\.0\.0\.1(:|%3A)\d+|\b[0-9a-f]{24,64}\b|\b\d{13}\b"


@dataclass
class Site:
    app: str
    warm_up: str
    visit: Callable
    env: dict = field(default_factory=dict)


class Visitor:
    """A browser that notes its answers, in a form that does not depend on its own name."""

    def __init__(self, port, name):
        self.origin, self.name, self.answers = f"http://127.0.0.1:{port}", name, []
        self.session = requests.Session()
        self.session.trust_env = False

    def __call__(self, method, path, status, read=True, **options):
        response = self.session.request(
            method, self.origin + path, timeout=60, allow_redirects=False, **options
        )
        assert response.status_code == status, (method, path, response.status_code, response.text[:2000])
        headers = {name.lower() for name in response.headers} - _INCIDENTAL_HEADERS
        text = response.headers.get("location", "") + (response.content.decode("latin-1") if read else "")
        text = re.sub(_INCIDENTAL_TEXT, "*", text.replace(self.name, "NAME"))
        self.answers.append((method, response.reason, response.headers.get("content-type"), headers, text))
        return response


def _run(program, *arguments):
    done = subprocess.run([Path(sys.executable).parent / program, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def _htpasswd():
    digest = base64.b64encode(hashlib.sha1(USER[1].encode()).digest()).decode()
    Path("htpasswd").write_text(f"{USER[0]}:{{SHA}}{digest}\n")


def trac(database_url):
    """It has a pool of its own make, which coldfork does not know."""
    _htpasswd()
    # Trac 1.6 reads these at import, and Python 3.14 no longer has them.
    prelude = "import sqlite3; sqlite3.version, sqlite3.version_info = '2.6.0', (2, 6, 0)\n"
    admin = prelude + "from trac.admin.console import run; raise SystemExit(run())"
    url = database_url.replace("postgresql:", "postgres:")
    _run("python", "-c", admin, "project", "initenv", "Project", url)
    Path("project/conf/trac.ini").write_text(
        Path("project/conf/trac.ini").read_text().replace("max_size = 262144", "max_size = 1000000")
    )
    Path("trac_site.py").write_text(
        f"{prelude}from trac.web.auth import BasicAuthentication\n"
        "from trac.web.main import dispatch_request\n"
        "from trac.web.standalone import AuthenticationMiddleware\n"
        "users = {'*': BasicAuthentication('htpasswd', 'trac')}\n"
        "app = AuthenticationMiddleware(dispatch_request, users, 'project')\n"
    )

    def visit(ask):
        attachments = "attachment/wiki/WikiStart"
        ask("GET", "/login", 401)
        ask("GET", "/login", 302, auth=USER)
        ask("GET", "/prefs", 200)
        form = {"__FORM_TOKEN": ask.session.cookies["trac_form_token"], "action": "new"}
        ask("POST", f"/{attachments}/", 303, data=form, files={"attachment": (ask.name, UPLOAD)})
        assert ask("GET", f"/raw-{attachments}/{ask.name}", 200).content == UPLOAD
        ask("GET", "/wiki/WikiStart?format=txt", 200)

    return Site("trac_site:app", "/wiki/TracGuide", visit, {"TRAC_ENV": "project"})


def kinto(database_url):
    """Its pools are a subclass of SQLAlchemy's."""
    backends = "".join(
        f"kinto.{kind}_backend = kinto.core.{kind}.postgresql\nkinto.{kind}_url = {database_url}\n"
        for kind in ("storage", "cache", "permission")
    )
    Path("kinto.ini").write_text(
        f"[app:main]\nuse = egg:kinto\n{backends.replace('postgresql://', 'postgresql+psycopg2://')}"
        "kinto.includes = kinto.plugins.accounts\n"
        "kinto.userid_hmac_secret = secret\n"
        "kinto.account_create_principals = system.Everyone\n"
        "multiauth.policies = account\n"
        "multiauth.policy.account.use = kinto.plugins.accounts.AccountsPolicy\n"
    )
    Path("kinto_site.py").write_text("from pyramid.paster import get_app\napp = get_app('kinto.ini')\n")
    _run("kinto", "migrate", "--ini", "kinto.ini")
    _run("kinto", "create-user", "--ini", "kinto.ini", "-u", USER[0], "-p", USER[1])
    # Kinto refuses one of two buckets that are made in the same millisecond.
    one_at_a_time = threading.Lock()

    def visit(ask):
        bucket = f"/v1/buckets/{ask.name}"
        record, data = f"{bucket}/collections/files/records/one", base64.b64encode(UPLOAD).decode()
        ask("PUT", bucket, 401)
        ask.session.auth = USER
        with one_at_a_time:
            ask("PUT", bucket, 201)
        ask("PUT", f"{bucket}/collections/files", 201)
        ask("PUT", record, 201, json={"data": {"content": data}})
        assert ask("GET", record, 200).json()["data"]["content"] == data

    # Its load has a fork point, so workers warm up at once. Their heartbeats would write to one row.
    return Site("kinto_site:app", "/v1/", visit)


def radicale(_):
    _htpasswd()
    Path("radicale.ini").write_text(
        "[auth]\ntype = htpasswd\nhtpasswd_filename = htpasswd\nhtpasswd_encryption = plain\ndelay = 0\n"
        "[storage]\nfilesystem_folder = collections\n[logging]\nlevel = error\n"
    )
    Path("htpasswd").write_text(":".join(USER))

    def visit(ask):
        calendar = f"/{USER[0]}/{ask.name}/"
        event = (
            "BEGIN:VEVENT",
            "UID:one",
            "DTSTAMP:20260101T000000Z",
            "DTSTART:20260101T090000Z",
            "SUMMARY:Café",
        )
        lines = "BEGIN:VCALENDAR", "VERSION:2.0", "PRODID:test", *event, "END:VEVENT", "END:VCALENDAR"
        ask("MKCALENDAR", calendar, 401)
        ask.session.auth = USER
        ask("MKCALENDAR", calendar, 201)
        ask("PUT", f"{calendar}one.ics", 201, data="\r\n".join(lines).encode())
        assert "Café" in ask("GET", f"{calendar}one.ics", 200).text
        ask("DELETE", calendar, 200)

    return Site("radicale:application", "/.web/", visit, {"RADICALE_CONFIG": "radicale.ini"})


def pypiserver(_):
    _htpasswd()
    Path("packages").mkdir()

    def visit(ask):
        file = f"{ask.name}-1.0.tar.gz"
        upload = {"data": {":action": "file_upload"}, "files": {"content": (file, UPLOAD)}}
        ask("POST", "/", 403, auth=(USER[0], "wrong"), **upload)
        ask("POST", "/", 200, auth=USER, **upload)
        ask("GET", f"/simple/{ask.name}/", 200)
        assert ask("GET", f"/packages/{file}", 200).content == UPLOAD

    app = "pypiserver:app(roots=['packages'], password_file='htpasswd', disable_fallback=True)"
    return Site(app, "/simple/", visit)
