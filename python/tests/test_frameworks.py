"""Flask and Django, used as a browser would use them."""

import hashlib
import json
import os
import random
import re
from http.cookies import SimpleCookie
from urllib.parse import urlencode

import pytest
from harness import Server

UPLOAD = random.Random(2).randbytes(3_000_000)
DIGEST = hashlib.sha256(UPLOAD).hexdigest()


class Browser:
    def __init__(self, server):
        self.server, self.cookies = server, SimpleCookie()

    def request(self, path, method="GET", body=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        headers["Cookie"] = "; ".join(f"{name}={cookie.value}" for name, cookie in self.cookies.items())
        response = self.server.request(path, method, body, headers)
        for line in response.headers.get_all("Set-Cookie", []):
            self.cookies.load(line)
        return response

    def submit(self, path, **fields):
        return self.request(path, "POST", urlencode(fields), Content_Type="application/x-www-form-urlencoded")

    def upload(self, path, chunked, **headers):
        head = '--cut\r\nContent-Disposition: form-data; name="file"; filename="naïve.bin"\r\n\r\n'
        parts = [head.encode(), UPLOAD, b"\r\n--cut--\r\n"]
        body = iter(parts) if chunked else b"".join(parts)
        return self.request(path, "POST", body, Content_Type="multipart/form-data; boundary=cut", **headers)


@pytest.mark.parametrize("threads", [1, 4])
def test_flask(tmp_path, threads):
    flags = "--warm-up", "/", "--threads", threads, "--env", f"SITE_DIRECTORY={tmp_path}"
    with Server("flask_site:create_app('Hi')", *flags, workers=2) as server:
        browser = Browser(server)
        assert browser.upload("/uploads", False).status == 401
        assert browser.submit("/login", username="ada", password="wrong").status == 403
        assert browser.submit("/login", username="ada", password="secret").status == 302
        page = json.loads(browser.request("/?é".replace("é", "%C3%A9"), X_Forwarded_Proto="https").data)
        assert page == {"greeting": "Hi, ada", "url": f"https://127.0.0.1:{server.port}/?é"}

        for chunked in False, True:
            assert json.loads(browser.upload("/uploads", chunked).data) == {"digest": DIGEST}
        assert browser.request("/uploads/na%C3%AFve.bin").data == UPLOAD
        part = browser.request("/uploads/na%C3%AFve.bin", Range="bytes=100000-199999")
        assert (part.status, part.data) == (206, UPLOAD[100_000:200_000])
        assert browser.request("/count?to=1000").data.split() == [b"%d" % n for n in range(1000)]
        assert server.stop() == 0
    assert not server.logged("", level="error") and not server.logged("", level="ERROR")


def test_django(tmp_path):
    flags = "--warm-up", "/login/", "--warm-up", "/search?q=1", "--env", f"SITE_DIRECTORY={tmp_path}"
    with Server("django_site", *flags, "--threads", 2, workers=2) as server:
        descriptors = f"/proc/{server.stats()['masters'][0]['pid']}/fd"
        assert not [fd for fd in os.listdir(descriptors) if "sqlite" in os.readlink(f"{descriptors}/{fd}")]

        browser = Browser(server)
        assert browser.request("/me/").headers["Location"] == "/login/?next=/me/"
        token = re.search(r'csrfmiddlewaretoken" value="(\w+)', browser.request("/login/").data.decode())[1]
        assert browser.submit("/login/", username="ada", password="secret").status == 403
        assert (
            browser.submit("/login/", username="ada", password="secret", csrfmiddlewaretoken=token).status
            == 302
        )
        assert json.loads(browser.request("/me/").data) == {"user": "ada"}
        assert b"user199" in browser.request("/admin/auth/user/?q=199").data
        assert browser.request("/search?q=user19").data.count(b"<li>") == 11

        for chunked in False, True:
            response = browser.upload("/uploads/", chunked, X_CSRFToken=browser.cookies["csrftoken"].value)
            assert json.loads(response.data) == {"digest": DIGEST}
        assert browser.request(f"/uploads/{DIGEST}").data == UPLOAD
        assert server.stop() == 0
    assert not server.logged("warm-up") and not server.logged("the app failed")


def test_sqlalchemy_s_connections_stay_out_of_workers(tmp_path):
    (tmp_path / "pooled.py").write_text(
        "import os, sqlalchemy\n"
        "engine = sqlalchemy.create_engine('sqlite:///pooled.sqlite3')\n"
        "def app(environ, start_response):\n"
        "    start_response('200 OK', [])\n"
        "    with engine.connect() as connection:\n"
        "        return [b'%d' % connection.info.setdefault('opened by', os.getpid())]\n"
    )
    with Server("pooled:app", "--chdir", tmp_path, "--warm-up", "/") as server:
        assert server.json("/") == server.stats()["workers"][0]["pid"]
