"""A PostgreSQL server of the test's own, from Debian's package."""

import itertools
import os
import pwd
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

from harness import eventually, free_port, missing

ROLE = "coldfork"


def programs():
    """The folder that has `initdb`. Debian keeps it off the PATH."""
    found = [shutil.which("initdb"), *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True)]
    for initdb in filter(None, found):
        return Path(initdb).resolve().parent
    missing("PostgreSQL is not installed: run tests/install")


class Postgres:
    def __init__(self):
        self.programs = programs()
        self.folder = Path(tempfile.mkdtemp(prefix="coldfork-postgres-"))
        self._names = (f"test_{number}" for number in itertools.count())
        account = {"cwd": self.folder}
        # The server refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            account |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        initdb = [self.programs / "initdb", "-D", "data", "-U", ROLE, "-A", "trust", "-E", "UTF8"]
        subprocess.run([*initdb, "--no-locale", "--no-sync"], check=True, capture_output=True, **account)
        self.port = free_port()
        flags = "-D", "data", "-F", "-h", "127.0.0.1", "-p", str(self.port), "-k", ""
        with (self.folder / "log").open("w") as log:
            self.process = subprocess.Popen([self.programs / "postgres", *flags], stderr=log, **account)
        eventually(self._is_ready)

    def _is_ready(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        return self._run("pg_isready").returncode == 0

    def _run(self, program, *arguments):
        address = "-h", "127.0.0.1", "-p", str(self.port), "-U", ROLE
        return subprocess.run([self.programs / program, *address, *arguments], capture_output=True, text=True)

    def new_database(self):
        """The URL of an empty database."""
        name = next(self._names)
        self._run("createdb", name).check_returncode()
        return f"postgresql://{ROLE}@127.0.0.1:{self.port}/{name}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.send_signal(signal.SIGQUIT)
        self.process.wait()
        shutil.rmtree(self.folder)
