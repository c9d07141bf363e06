"""Runs Autobahn's server cases against the coldfork that is installed beside this interpreter.

    python python/tests/autobahn.py PYTHON2 [CASE...]

PYTHON2 is a Python 2.7 with pip, which is what the suite needs. A case is a pattern such as '7.*'.
The suite is installed, and its report written, under target/autobahn.
"""

import json
import subprocess
import sys
from collections import Counter
from pathlib import Path

from harness import Server

HOME = Path(__file__).resolve().parents[2] / "target/autobahn"
PASSING = {"OK", "NON-STRICT", "INFORMATIONAL"}
# Some of its dependencies are namespace packages, which only a site directory sets up.
WSTEST = "import site; site.addsitedir('suite'); from autobahntestsuite.wstest import run; run()"


def main(python2, *cases):
    if not (HOME / "suite").exists():
        install = [python2, "-m", "pip", "install", "--quiet", "--target", HOME / "suite"]
        subprocess.run([*install, "autobahntestsuite"], check=True)
    # Case 9.1.6 sends 16 MiB, which is just the default limit.
    with Server("asgi_hello:app") as server:
        servers = [{"agent": "coldfork", "url": f"ws://127.0.0.1:{server.port}"}]
        spec = {"outdir": "report", "servers": servers, "cases": cases or ["*"], "exclude-cases": []}
        (HOME / "spec.json").write_text(json.dumps(spec))
        command = [python2, "-c", WSTEST, "--mode", "fuzzingclient", "--spec", "spec.json"]
        subprocess.run(command, cwd=HOME, stdout=sys.stderr, check=True)

    results = json.loads((HOME / "report/index.json").read_text())["coldfork"]
    outcomes = {case: (result["behavior"], result["behaviorClose"]) for case, result in results.items()}
    for (behaviour, close), count in Counter(outcomes.values()).most_common():
        print(f"{count:4} {behaviour}, with the close {close}")
    failed = [case for case, outcome in outcomes.items() if not PASSING.issuperset(outcome)]
    print(f"failed: {', '.join(failed) or 'none'}\nreport: {HOME}/report/index.html")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
