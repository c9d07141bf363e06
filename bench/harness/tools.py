"""What the suites need, built or installed under target/ the first time that one asks."""

import json
import os
import shutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
HOME = TARGET / "bench"
UV = ROOT / "target/tools/venv/bin/uv"
PYTHONS = "3.13", "3.14", "3.15"
# Every peer has a wheel for this one.
PEERS_PYTHON = "3.13"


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


def program(name: str, package: str = "") -> str:
    """A program that `make tools` fetched, or else Debian's. Its package has its name by default."""
    path = f"{os.environ['PATH']}:{ROOT}/target/tools/bin:/usr/sbin"
    if not shutil.which(name, path=path):
        _install(package or name)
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

    def environment(self, version: str, *packages: str | Path) -> Path:
        """The `bin` folder of an environment with `packages`, on an optimised build of that CPython."""
        folder = HOME / f"python{version}/bin"
        if self._build:
            if not folder.exists():
                python = output(ROOT / "tests/find-python", "--optimised", version).strip()
                run(UV, "venv", "--quiet", "--python", python, folder.parent)
            run(
                UV,
                "pip",
                "install",
                "--quiet",
                "--compile-bytecode",
                "--python",
                folder / "python",
                *packages,
            )
        return folder

    def coldfork_on(self, version: str) -> Path:
        """The Python package's command, in that version's environment."""
        packages: list[str | Path] = ["--reinstall", self._wheel] if self._build else []
        return self.environment(version, *packages) / "coldfork"

    @cached_property
    def peers(self) -> Path:
        """The `bin` folder of the environment that has all the Python peers."""
        return self.environment(PEERS_PYTHON, "-r", ROOT / "bench/requirements.txt")

    @cached_property
    def coldfork_for_python(self) -> Path:
        """The Python package's command, in the peers' environment."""
        return self.peers / self.coldfork_on(PEERS_PYTHON).name

    @cached_property
    def free_threaded(self) -> Path:
        """The `bin` folder of an environment with Wagtail, on conda-forge's free-threaded CPython."""
        folder = HOME / "free-threaded/bin"
        if self._build:
            if not folder.exists():
                if not shutil.which("micromamba"):
                    raise BenchError(
                        "micromamba is missing\nhelp: install it, to get a free-threaded CPython"
                    )
                run(
                    "micromamba",
                    "create",
                    "-qy",
                    "-p",
                    folder.parent,
                    "-c",
                    "conda-forge",
                    "python-freethreading",
                )
            run(
                UV,
                "pip",
                "install",
                "-q",
                "--compile-bytecode",
                "--python",
                folder / "python",
                "wagtail",
                "gunicorn",
            )
        return folder

    @cached_property
    def _wheel(self) -> Path:
        """The one that would be published."""
        shutil.rmtree(HOME / "dist", ignore_errors=True)
        run(ROOT / "python/build", HOME / "dist")
        return next((HOME / "dist").glob("*.whl"))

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
