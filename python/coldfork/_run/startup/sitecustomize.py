"""The first code of ours in the interpreter of `coldfork run`'s command. It leaves no trace of how it came.

Any Python may import this, however old, so it keeps to the syntax that they all have.
"""

import os
import sys

here = os.path.dirname(os.path.abspath(__file__))
sys.path[:] = [folder for folder in sys.path if folder != here]
sys.path_importer_cache.pop(here, None)
others = [folder for folder in os.environ.pop("PYTHONPATH", here).split(os.pathsep) if folder != here]
if others:
    os.environ["PYTHONPATH"] = os.pathsep.join(others)
pid, _, settings = os.environ.pop("_COLDFORK_RUN", "").partition(" ")

is_ours = False
# With another pid, this is a program that a command started, and that command was not Python.
if pid == str(os.getpid()):
    # The command may belong to an environment that has no coldfork.
    sys.path.append(os.path.dirname(os.path.dirname(os.path.dirname(here))))
    try:
        if sys.version_info < (3, 10) or sys.implementation.name != "cpython" or "t" in sys.abiflags:  # noqa: UP036
            raise ImportError("it needs CPython 3.10 or later, with the GIL")
        from coldfork._run.program import start

        is_ours = True
    except ImportError as error:
        sys.stderr.write(
            "coldfork: nothing was frozen: this Python cannot load coldfork: " + str(error) + "\n"
        )
    finally:
        sys.path.pop()

# Python 2 empties a module that nothing holds.
this = sys.modules.pop("sitecustomize")
try:
    # The command's own. If it has none, `site` takes the error to mean just that.
    __import__("sitecustomize")
finally:
    if is_ours:
        start(settings)
