"""Runs a command of the manual that would go on for ever, and stops it once it is ready."""

import re
import signal
import subprocess
import sys

# What coldfork, gunicorn and the project's Celery app say.
READY = re.compile(r'\] ready\b|"message":"ready"|Booting worker|the worker is ready')

with subprocess.Popen(sys.argv[1:], stderr=subprocess.STDOUT, stdout=subprocess.PIPE, text=True) as process:
    for line in process.stdout:
        print(line, end="", flush=True)
        if READY.search(line):
            process.send_signal(signal.SIGTERM)
            print(process.stdout.read(), end="")
sys.exit(process.returncode)
