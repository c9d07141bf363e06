"""Certificates, handshakes and reloads, with clients that others wrote."""

import re
import shutil
import signal
import ssl
import subprocess
from contextlib import ExitStack
from pathlib import Path

import pytest
from certificates import Authority, Pair, openssl
from clients import Http1, connect
from harness import APPS, PATIENCE, Server, coldfork, eventually, get, missing, read_until

# No Python takes part in TLS, so one version is enough.
pytestmark = pytest.mark.real_apps

APP = "twins:wsgi"


@pytest.fixture(scope="module")
def server(authority):
    with Server(APP, *authority.sign("server").flags, "--header-timeout", "1h", workers=2) as server:
        yield server


def status(server, context):
    with Http1(server.port, context) as client:
        return client.ask("/")[0]


def name_shown(server, authority):
    with connect(server.port, authority.client()) as client:
        return dict(client.getpeercert()["subject"][0])["commonName"]


def tool(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def curl(authority):
    return [tool("curl"), "-q", "-sS", "--noproxy", "*", "--cacert", authority.root.cert]


@pytest.mark.parametrize("kind", ["ec", "rsa", "ed25519"])
def test_each_kind_of_key_serves_from_one_file_with_its_chain(authority, tmp_path, kind):
    pair, both = authority.sign(kind, kind), tmp_path / "both.pem"
    both.write_text("".join(Path(name).read_text() for name in (*pair, authority.root.cert)))
    with Server(APP, "--certfile", both) as server:
        assert name_shown(server, authority) == kind


def test_files_that_were_saved_on_windows_and_joined_serve(authority, tmp_path):
    pair, both = authority.sign("windows"), tmp_path / "both.pem"
    both.write_text("".join("\ufeff" + Path(name).read_text() for name in pair), "utf-8", newline="\r\n")
    with Server(APP, "--certfile", both) as server:
        assert name_shown(server, authority) == "windows"


@pytest.mark.parametrize(
    "offered, chosen", [((), None), (("http/1.1",), "http/1.1"), (("http/1.1", "h2"), "h2")]
)
def test_http2_is_chosen_if_it_is_offered(server, authority, offered, chosen):
    with connect(server.port, authority.client(*offered)) as client:
        assert client.selected_alpn_protocol() == chosen


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_any_worker_resumes_a_session(server, authority, version):
    def visit(session=None):
        client = context.wrap_socket(connect(server.port), server_hostname="127.0.0.1", session=session)
        # Connections that stay open are spread over the workers.
        held.enter_context(client).sendall(b"GET / HTTP/1.1\r\nhost: a\r\n\r\n")
        assert read_until(client, b"\r\n").startswith(b"HTTP/1.1 200")
        return client

    def until_each_worker_has_served():
        before = server.stats()["workers"]
        while any(old["requests"] == new["requests"] for old, new in zip(before, server.stats()["workers"])):
            yield

    context = authority.client()
    context.minimum_version = context.maximum_version = version
    with ExitStack() as held:
        # rustls takes no ticket until it has made one as long.
        *_, client = (visit() for _ in until_each_worker_has_served())
        for _ in until_each_worker_has_served():
            client = visit(client.session)
            assert client.session_reused


@pytest.mark.parametrize("flag, version", [("--http1.0", "1"), ("--http1.1", "1.1"), ("--http2", "2")])
def test_curl_is_served(server, authority, flag, version):
    report = ["-o", "/dev/null", "-w", "%{http_code} %{http_version} %{size_download}"]
    command = [*curl(authority), flag, *report, f"https://127.0.0.1:{server.port}/stream"]
    assert subprocess.check_output(command, text=True, timeout=PATIENCE) == f"200 {version} 2000000"


@pytest.mark.parametrize("flags, protocol", [([], "h2"), (["--h1"], "http/1.1")])
def test_h2load_is_served(server, flags, protocol):
    command = [tool("h2load"), *flags, "-n400", "-c8", "-m4", f"https://127.0.0.1:{server.port}/"]
    report = subprocess.check_output(command, text=True, timeout=PATIENCE)
    assert f"Application protocol: {protocol}" in report and "400 2xx" in report, report


def test_plain_http_is_told_to_use_https(server):
    with server.send(get("/")) as client:
        assert re.match(rb"HTTP/1.1 400 .*use https://", read_until(client), re.DOTALL)


def test_a_slow_handshake_holds_nothing_up(server, authority):
    slow = [server.send(start) for start in [b"", b"\x16\x03\x01\x02\x00\x01"] * 20]
    assert status(server, authority.client()) == 200
    for client in slow:
        client.close()


def test_a_slow_handshake_times_out(authority):
    with Server(APP, *authority.sign("impatient").flags, "--header-timeout", "300ms") as server:
        for start in (b"", b"\x16\x03\x01\x02\x00\x01"):
            with server.send(start) as client:
                assert read_until(client) == b""


@pytest.mark.parametrize("need", ["optional", "2"])
def test_a_client_must_show_a_good_certificate_or_if_allowed_none(authority, tmp_path, need):
    def is_served(pair):
        try:
            return status(server, authority.client(showing=pair)) == 200
        except OSError:
            return False

    good, foreign = authority.sign("client"), Authority(tmp_path, "another").sign("client")
    flags = [*authority.sign("strict").flags, "--ca-certs", authority.root.cert, "--cert-reqs", need]
    with Server(APP, *flags) as server:
        assert [is_served(pair) for pair in (good, foreign, None)] == [True, False, need == "optional"]


@pytest.fixture(scope="module")
def files(authority):
    """A folder of files that are right, and of files that are not."""
    one, folder = authority.sign("one"), authority.folder
    authority.sign("two")
    openssl("pkey", "-in", one.key, "-aes128", "-passout", "pass:word", "-out", folder / "locked.key")
    openssl("x509", "-in", one.cert, "-outform", "der", "-out", folder / "one.der")
    (folder / "short.crt").write_text(Path(one.cert).read_text()[:200])
    (folder / "reversed.crt").write_text(Path(authority.root.cert).read_text() + Path(one.cert).read_text())
    return folder


@pytest.mark.parametrize(
    "flags, words",
    [
        ("--certfile absent.crt", "absent.crt cannot be read"),
        ("--certfile one.crt", "one.crt holds no private key"),
        ("--certfile one.crt --keyfile two.key", "one.crt does not match the key in"),
        ("--certfile one.key --keyfile one.crt", "one.key holds no certificate"),
        ("--certfile one.der --keyfile one.key", "one.der holds no certificate"),
        ("--certfile short.crt --keyfile one.key", "short.crt is not valid PEM"),
        ("--certfile reversed.crt --keyfile one.key", "does not begin with the server's own"),
        ("--certfile one.crt --keyfile locked.key", "locked.key holds a key that has a password"),
        ("--certfile one.crt --keyfile one.key --cert-reqs 2", "--cert-reqs needs --ca-certs"),
        ("--keyfile one.key", "need --certfile"),
    ],
)
def test_a_wrong_file_is_named_at_the_start(files, flags, words):
    done = coldfork("serve", APP, "--pythonpath", APPS, "-b", "127.0.0.1:0", *flags.split(), cwd=files)
    assert done.returncode != 0
    assert words in done.stderr and "help:" in done.stderr, done.stderr


def test_a_reload_takes_a_new_certificate_and_survives_a_wrong_one(authority, tmp_path):
    old, new = authority.sign("old"), authority.sign("new")
    live = Pair(shutil.copy(old.cert, tmp_path), shutil.copy(old.key, tmp_path))
    with Server(APP, *live.flags) as server:
        shutil.copy(new.cert, live.cert)
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: "does not match the key" in str(server.log))
        assert name_shown(server, authority) == "old"

        shutil.copy(new.key, live.key)
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: name_shown(server, authority) == "new")


@pytest.mark.parametrize("interface", ["wsgi", "asgi"])
def test_a_reload_under_load_fails_no_request(authority, interface):
    def load(flag):
        url = f"https://127.0.0.1:{server.port}/?[1-300]"
        command = [*curl(authority), flag, "--parallel", "--parallel-max", "8", "-d", "x", url]
        command += ["-w", "%{stderr}%{http_code}\n", "--no-progress-meter"]
        return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)

    with Server(f"twins:{interface}", *authority.sign("busy").flags, workers=2) as server:
        reloads = 0
        while (generation := min(worker["generation"] for worker in server.stats()["workers"])) < 3:
            clients, served = [load("--http1.1"), load("--http2")], server.stats()["requests"]
            if reloads < generation:
                eventually(lambda served=served: server.stats()["requests"] > served)
                server.process.send_signal(signal.SIGHUP)
                reloads += 1
            assert [client.communicate(timeout=PATIENCE)[1] for client in clients] == ["200\n" * 300] * 2
