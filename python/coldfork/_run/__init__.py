"""`coldfork run`: freezing the heap of a Python program that knows nothing of coldfork.

`launch` becomes the command, with `startup/` at the front of its PYTHONPATH. The `sitecustomize` there
takes itself out again, and calls `program.start`. That wraps `os.fork` in `forks`, and has `multiprocess`
see to the start method and the fork server. `command` tells whether a command is Python at all,
and `unshared` tells the user what the children will not share.
"""
