"""The `coldfork serve` that `launcher` starts. Its app is what a worker of uvicorn's would have loaded."""

import logging
import os
import pickle
import signal
import sys
from typing import Any

from coldfork import __main__ as command
from coldfork._uvicorn import options

_PR_SET_PDEATHSIG = 1

_handover = ""


def main(launcher_pid: int) -> int:
    """The supervisor runs this, and then each master."""
    global _handover
    if os.getppid() == launcher_pid:
        import ctypes

        # Whatever kills the program's process group must not leave this session serving.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGQUIT))
    _, _handover, *flags = sys.argv
    sys.argv = ["coldfork", "serve", f"{__name__}:load()", *flags]
    # `load` configures `logging`, and requests are logged through it.
    options.said["log_config"] = ""
    return command.main()


def load() -> Any:
    from multiprocessing import spawn

    with open(_handover, "rb") as file:
        variables, preparation, pickled = pickle.load(file)
    os.close(int(os.path.basename(_handover)))
    for name, value in variables.items():
        if value is None:
            del os.environ[name]
        else:
            os.environ[name] = value
    # The server has lent them its own handlers.
    for logger in map(logging.getLogger, ("uvicorn", "uvicorn.error", "uvicorn.access")):
        logger.handlers, logger.propagate = [], True
        logger.setLevel(logging.NOTSET)
    # This imports the program's main module again, under another name.
    spawn.prepare(preparation)
    config = pickle.loads(pickled)
    config.configure_logging()
    # The worker reads those headers itself.
    config.proxy_headers = False
    config.load()
    return config.loaded_app
