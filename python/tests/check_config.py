"""What a command line, some variables and a file come to."""

import json
import re
import subprocess
from pathlib import Path

from harness import COLDFORK, ENVIRONMENT, coldfork


def check(*flags, file=None, **variables):
    """The settings that `--check-config` prints, with its stderr as `said`."""
    if file is not None:
        Path("conf.py").write_text(file)
        flags = ("-c", "conf.py", *flags)
    command = [COLDFORK, "serve", "--check-config", *flags]
    ended = subprocess.run(command, capture_output=True, text=True, env={**ENVIRONMENT, **variables})
    assert ended.returncode in (0, 1, 2), ended
    lines = (line.split(" = ", 1) for line in ended.stdout.splitlines() if not line.startswith("#"))
    values = {key: value[1:-1] if value[0] == "'" else json.loads(value) for key, value in lines}
    return {**values, "said": ended.stderr, "failed": ended.returncode != 0}


def unknown(flags):
    """What coldfork says of the first of `flags`, each a list of words, that it has never heard of."""
    listed = set().union(
        *re.findall(r"(?m)^ {2,6}(?:(-\w), )?(--[\w-]+)", coldfork("serve", "--help").stdout)
    )
    # `--help` ends the run, once the flags before it are known.
    others = (word for flag in flags if flag[0].startswith("-") and flag[0] not in listed for word in flag)
    ended = coldfork("serve", *others, "--help")
    return ended.stderr if ended.returncode else None
