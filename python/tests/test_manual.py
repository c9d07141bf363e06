"""The commands of the README and the guides, run as they are written.

Each `sh` block runs in a shell of its own, and a page's blocks run in order in one folder, which
holds the project in `apps/manual`. A command with a placeholder belongs in a `text` block.
Only the ports are changed, and the size of a comparison.
"""

import contextlib
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
from harness import APPS, COLDFORK, ENVIRONMENT

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

CHECKOUT = Path(__file__).parents[2]
PAGES = [CHECKOUT / "README.md", CHECKOUT / "CONTRIBUTING.md", *sorted(CHECKOUT.glob("docs/*.md"))]
# These build or install the project, which `make test` has done by the time that this runs.
SET_UP = re.compile(r"(\w+=\S+ )*(sudo|make|cargo|pip|git|docker|\.ci/run|python/\w+|bench/run)\b")
ENDLESS = re.compile(r"(\w+=('.*?'|\".*?\"|\S+) )*(?=coldfork (serve|run)\b)")


def blocks(page):
    return re.findall(r"^```sh\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def runnable(line):
    line = re.sub(r"^cargo run --release -- ", "coldfork ", line)
    if SET_UP.match(line):
        return ":"
    if line.startswith("coldfork compare"):
        line = re.sub(r" --(requests|records) \d+", "", line)
        is_catalog = not re.search(r" [\w.]+:\w+| --data ", line)
        line = line.replace(
            "compare", f"compare --requests {'2000 --records 2000' if is_catalog else 200}", 1
        )
    if (start := ENDLESS.match(line)) and not re.search(r" &( |$)", line):
        stopper = Path(__file__).with_name("until_ready.py")
        return f"{start[0]}{sys.executable} {stopper} {line[start.end() :]}"
    return line


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


def run(block):
    ports = {port: free_port() for port in ["8000", "8443", "9000"]}
    script = "\n".join(map(runnable, block.replace("\\\n", "").splitlines()))
    script = re.sub(r"(?<=:)(8000|8443|9000)\b|(?<=--port )8000", lambda it: ports[it[0]], script)
    # `-b :8000` would listen on every address of this machine.
    script = re.sub(r"(?<=[ =])(0\.0\.0\.0)?:(?=\d{4,5}\b)", "127.0.0.1:", script)
    variables = {"PATH": f"{COLDFORK.parent}:{os.environ['PATH']}", "no_proxy": "*"}
    variables["COLDFORK_BIND"] = f"127.0.0.1:{ports['8000']}"
    with open("output", "w+") as output:
        shell = subprocess.Popen(
            ["bash", "-e", "-c", script],
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env=ENVIRONMENT | variables,
            start_new_session=True,
        )
        with contextlib.suppress(subprocess.TimeoutExpired):
            shell.wait(300)
        with contextlib.suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        status = shell.wait()
        output.seek(0)
        assert status == 0, f"{block}\n{output.read()[-5000:]}"


@pytest.fixture
def project():
    shutil.copytree(APPS / "manual", ".", dirs_exist_ok=True)
    for folder in ["bench", "deploy"]:
        Path(folder).symlink_to(CHECKOUT / folder)
    subprocess.run([sys.executable, "-m", "django", "startproject", "mysite", "."], check=True)
    subprocess.run([sys.executable, "manage.py", "migrate"], check=True)
    certificate = "req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    subprocess.run(["openssl", *certificate.split(), "-addext", "subjectAltName=DNS:localhost"], check=True)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_a_page_s_commands_succeed(page, project):
    for block in blocks(page):
        run(block)


def test_a_command_that_fails_is_noticed():
    for block in ["coldfork serve --no-such-flag\ntrue", "coldfork serve nowhere:app\ntrue"]:
        with pytest.raises(AssertionError, match="error: "):
            run(block)
