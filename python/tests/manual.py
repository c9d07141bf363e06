"""Runs the commands of a manual as they are written.

Each `sh` block runs in a shell of its own, and a page's blocks run in order in one folder, which
holds the project in `apps/manual`. A command with a placeholder belongs in a `text` block.
Only the ports are changed, and the size of a catalog, a comparison or a profile.
"""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from harness import APPS, COLDFORK, ENVIRONMENT, reserved_port

CHECKOUT = Path(__file__).parents[2]
PAGES = [CHECKOUT / "README.md", CHECKOUT / "CONTRIBUTING.md", *sorted(CHECKOUT.glob("docs/*.md"))]
# These build or install the project, which `make test` has done by now, or take a picture for the docs.
SET_UP = re.compile(
    r"(\w+=\S+ )*(sudo|make|cargo|pip|git|docker|chromium|python3 -m venv|\.ci/run|python/\w+|bench/run)\b"
)
ENDLESS = re.compile(r"(\w+=('.*?'|\".*?\"|\S+) )*(?=coldfork (serve|run)\b)")
PORTS = "8000|8443|8731|9000"
VIEWS = """
from django.http import HttpResponse

urlpatterns += [path(it, lambda request: HttpResponse("hello")) for it in ["login/", "search"]]
"""


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def scripts(text):
    """A page's `sh` blocks, ready to run. One that uses a variable of the last goes on in its shell."""
    found = []
    # The Rust tests build and run the examples.
    for block in (block for block in blocks(text, "sh") if "--example" not in block):
        script = "\n".join(filter(None, map(_runnable, block.replace("\\\n", "").splitlines())))
        if any(f"{name}=" not in script for name in re.findall(r"\$([a-z]+)", script)):
            found[-1] += f"\n{script}"
        elif script:
            found.append(script)
    return found


def _runnable(line):
    line = re.sub(r" +# .*", "", line).replace(".venv/bin/", "")
    line = re.sub(r"^cargo run --release -- ", "coldfork ", line)
    # A gunicorn in the foreground is there to be compared with the next line.
    if SET_UP.match(line) or re.fullmatch(r"gunicorn [^&]*", line):
        return ""
    line = _smaller(line)
    if (start := ENDLESS.match(line)) and not re.search(r" &( |$)", line):
        stopper = Path(__file__).with_name("until_ready.py")
        return f"{start[0]}{sys.executable} {stopper} {line[start.end() :]}"
    return line


def _smaller(line):
    is_catalog = not re.search(r" [a-z][\w.]*:\w+| --data | --check-config", line)
    if line.startswith("coldfork compare"):
        line = re.sub(r" --(requests|records) \d+", "", line)
        return line.replace(
            "compare", f"compare --requests {'2000 --records 2000' if is_catalog else 200}", 1
        )
    if line.startswith("coldfork serve") and is_catalog and "--records" not in line:
        return line.replace("serve", "serve --records 5000", 1)
    line = line.replace("wordnet-jsonl >", "wordnet-jsonl | sed -n 1,5000p >")
    return re.sub(r"--duration \d+s", "--duration 2s", line)


def run(script):
    with contextlib.ExitStack() as held, open("output", "w+") as output:
        ports = {port: str(held.enter_context(reserved_port())) for port in PORTS.split("|")}
        moved = re.sub(rf"(?<=:)({PORTS})\b|(?<=--port )8000", lambda it: ports[it[0]], script)
        # `-b :8000` would listen on every address of this machine.
        moved = re.sub(r"(?<=[ =])(0\.0\.0\.0)?:(?=\d{4,5}\b)", "127.0.0.1:", moved)
        variables = {"PATH": f"{COLDFORK.parent}:{os.environ['PATH']}", "no_proxy": "*", "HOME": os.getcwd()}
        variables["COLDFORK_BIND"] = f"127.0.0.1:{ports['8000']}"
        shell = subprocess.Popen(
            ["bash", "-e", "-c", moved],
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
        assert status == 0, f"{script}\n{output.read()[-5000:]}"


def make_project():
    """Fill the working directory with what the commands refer to."""
    shutil.copytree(APPS / "manual", ".", dirs_exist_ok=True)
    for folder in ["bench", "deploy"]:
        Path(folder).symlink_to(CHECKOUT / folder)
    subprocess.run([sys.executable, "-m", "django", "startproject", "mysite", "."], check=True)
    with open("mysite/urls.py", "a") as urls:
        urls.write(VIEWS)
    subprocess.run([sys.executable, "manage.py", "migrate"], check=True)
    certificate = "req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=localhost"
    subprocess.run(["openssl", *certificate.split(), "-addext", "subjectAltName=DNS:localhost"], check=True)
