"""The files in `deploy/python`. The Rust tests have the rest of `deploy/`."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest
from harness import COLDFORK, missing
from manual import CHECKOUT, make_project, run, scripts

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

UNIT = (CHECKOUT / "deploy/python/mysite.service").read_text()
DOCKERFILE = (CHECKOUT / "deploy/python/Dockerfile").read_text()


def test_their_commands_serve_a_django_site():
    make_project()
    of_unit = re.search(r"^ExecStart=\S*/(.*)", UNIT, re.MULTILINE)[1]
    of_image = shlex.join(json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1]))
    [script] = scripts(f"```sh\n{of_unit}\n{of_image}\n```")
    run(script)
    assert Path("output").read_text().count("] ready") == 2


def test_systemd_accepts_the_unit():
    if not shutil.which("systemd-analyze"):
        missing("systemd is not installed")
    Path("mysite.service").write_text(UNIT.replace("/srv/mysite/.venv/bin/coldfork", str(COLDFORK)))
    done = subprocess.run(["systemd-analyze", "verify", "./mysite.service"], capture_output=True, text=True)
    # It only warns of a key that it does not know.
    assert done.returncode == 0 and "mysite" not in done.stderr, done.stderr
