"""What the suites need, built or installed under target/ the first time that one asks."""

import json
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
HOME = TARGET / "bench"
SYSTEM_PYTHON = Path("/usr/bin/python3")


class BenchError(Exception):
    """A suite cannot go on. The message says why."""


def run(*command: str | Path) -> None:
    """Its output goes to stderr, as stdout is for results."""
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode != 0:
        raise BenchError(f"`{' '.join(map(str, command))}` failed")


def output(*command: str | Path) -> str:
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode != 0:
        raise BenchError(f"`{' '.join(map(str, command))}` failed:\n{done.stderr}")
    return done.stdout


def program(name: str) -> str:
    """A program that `make tools` fetched, or whose Debian package has the same name."""
    path = f"{os.environ['PATH']}:{ROOT}/target/tools/bin:/usr/sbin"
    if not shutil.which(name, path=path):
        _install(name)
    return shutil.which(name, path=path) or name


def _install(package: str) -> None:
    if os.geteuid() != 0 or not shutil.which("apt-get"):
        raise BenchError(f"{package} is missing\nhelp: sudo apt-get install {package}")
    run("apt-get", "update", "-qq")
    run("apt-get", "install", "-qq", "--no-install-recommends", package)


class Tools:
    """Without `build`, whatever was built last is used as it is."""

    def __init__(self, *, build: bool) -> None:
        self._build = build
        HOME.mkdir(parents=True, exist_ok=True)

    @cached_property
    def coldfork(self) -> Path:
        if self._build:
            packages = ["-p", "coldfork", "-p", "coldfork-bench"]
            run("cargo", "build", "--release", *packages, "--bin", "coldfork", "--example", "bare_hyper")
        return TARGET / "release/coldfork"

    @property
    def bare_hyper(self) -> Path:
        return self.coldfork.parent / "examples/bare_hyper"

    @cached_property
    def peers(self) -> Path:
        """The `bin` folder of an environment with the WSGI peers, on a CPython that has immortality."""
        folder = HOME / "venv/bin"
        if self._build:
            if not folder.exists():
                run(_recent_python(), "-m", "venv", folder.parent)
            run(folder / "pip", "install", "--quiet", "-r", ROOT / "bench/requirements.txt")
        return folder

    @cached_property
    def coldfork_for_python(self) -> Path:
        """The Python package's command, in the peers' environment."""
        if self._build:
            run(self.peers / "pip", "install", "--quiet", "--force-reinstall", ROOT / "python")
        return self.peers / "coldfork"

    @cached_property
    def system_peers(self) -> Path:
        """gunicorn on the system's Python, which is built with more optimisation than pyenv's."""
        folder = HOME / "system-venv/bin"
        if self._build and not (folder / "gunicorn").exists():
            python = SYSTEM_PYTHON if SYSTEM_PYTHON.exists() else sys.executable
            run(python, "-m", "venv", "--without-pip", folder.parent)
            run(self.peers / "pip", "--python", folder / "python", "install", "--quiet", "gunicorn[fast]")
        return folder

    @cached_property
    def wordnet(self) -> Path:
        path = HOME / "wordnet.jsonl"
        if not path.exists():
            if not Path("/usr/share/wordnet/data.noun").exists():
                _install("wordnet-base")
            partial = path.with_suffix(".partial")
            partial.write_text(output(sys.executable, ROOT / "bench/catalog/wordnet-jsonl"))
            partial.rename(path)
        return path

    @cached_property
    def wordnet_ids(self) -> list[str]:
        with open(self.wordnet) as lines:
            return [json.loads(line)["id"] for line in lines]


def python_version(folder: Path) -> str:
    return output(folder / "python", "-c", "import sys; print('%d.%d' % sys.version_info[:2])").strip()


def _recent_python() -> str | Path:
    def candidates() -> Iterator[str | Path]:
        yield from filter(None, [os.environ.get("COLDFORK_TEST_PYTHON")])
        pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
        for version in ("3.13", "3.12"):
            yield from filter(None, [shutil.which(f"python{version}")])
            yield from pyenv.glob(f"versions/{version}.*/bin/python")

    for python in candidates():
        # pyenv has a shim for each of its versions, and only the chosen one's runs.
        if subprocess.run([python, "--version"], capture_output=True).returncode == 0:
            return python
    raise BenchError("there is no CPython 3.12 or 3.13\nhelp: name one in COLDFORK_TEST_PYTHON")
