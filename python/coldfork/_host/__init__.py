"""The life of a served app, whatever its interface: the load, the fork and the exit.

The extension calls `load`, `master` and `worker`, and they use the other modules.
"""
