"""Each release's own Python tests, taken from the repository's history, against this package."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]

CHECKOUT = Path(__file__).parents[2]
RELEASES = [
    line for line in (CHECKOUT / "tests/releases.txt").read_text().splitlines() if not line.startswith("#")
]

# The only changes that are made to them: each is about a limit that has been lifted since.
LIFTED = {
    # ASGI apps are served.
    """(["asgi:app"], "needs an ASGI server"),""": "",
    # Objects can be immortal on later versions too.
    '"3.12 or 3.13" in str': '"3.12 to 3.15" in str',
}


def git(*arguments):
    return subprocess.run(["git", "-C", CHECKOUT, *arguments], check=True, stdout=subprocess.PIPE).stdout


def modules(release):
    names = git("ls-tree", "--name-only", f"{release}:python/tests").decode().split()
    return [name for name in names if name.startswith("test_")]


@pytest.mark.parametrize(("release", "module"), [(it, module) for it in RELEASES for module in modules(it)])
def test_a_release_s_tests_pass(release, module):
    subprocess.run(["tar", "-x"], input=git("archive", f"{release}:python/tests"), check=True)
    for old, new in LIFTED.items():
        Path(module).write_text(Path(module).read_text().replace(old, new))
    done = subprocess.run([sys.executable, "-m", "pytest", "-q", module], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
