"""Real children that read a large table, for the tests and for `make bench SUITES=run`.

    python python/tests/task_queues.py pool|celery [LAUNCHER...]

It prints each task's result, with the private memory of the child that ran it.
"""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

APPS = Path(__file__).resolve().parent / "apps"


def pool(launcher):
    return _results([*launcher, sys.executable, APPS / "large_table.py"])


def celery(launcher):
    worker = [Path(sys.executable).parent / "celery", "-A", "large_table_tasks", "worker", "-c", "2"]
    worker += ["--prefetch-multiplier", "1", "--without-mingle", "--without-gossip"]
    with tempfile.TemporaryDirectory() as folder:
        address = Path(folder, "redis")
        env = {**os.environ, "PYTHONPATH": str(APPS), "BROKER": f"redis+socket://{address}"}
        with _running(
            ["redis-server", "--port", "0", "--unixsocket", address, "--save", ""], cwd=folder
        ) as redis:
            while not address.exists():
                assert redis.poll() is None, "Redis did not start"
                time.sleep(0.02)
            with _running([*launcher, *worker], cwd=folder, env=env) as process:
                results = _results([sys.executable, APPS / "large_table_tasks.py"], env=env)
    assert process.returncode == 0, "the worker did not stop cleanly"
    return results


def _results(command, **options):
    return json.loads(subprocess.check_output(command, timeout=300, **options))


@contextlib.contextmanager
def _running(command, **options):
    with subprocess.Popen(command, stdout=2, **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(60)
            process.kill()


if __name__ == "__main__":
    print(json.dumps({"pool": pool, "celery": celery}[sys.argv[1]](sys.argv[2:])))
