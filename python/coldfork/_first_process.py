"""Keeps the signals that reach `coldfork serve` before its supervisor has handlers for them.

The kernel drops a signal to a container's first process unless that handles it or has blocked it.
This is the package's first import, so only the interpreter's own start comes before it.
"""

import os
import sys

if (
    os.getpid() == 1
    and sys.argv[1:2] == ["serve"]
    # The script's path, or what follows `-m`.
    and os.path.basename(sys.orig_argv[-len(sys.argv)]) == "coldfork"
):
    # `signal` is this and some enums, which take milliseconds to import.
    signal = sys.modules["_signal"]
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM, signal.SIGINT, signal.SIGQUIT])
