"""Freezing the heap, so that a forked child reads it without copying it.

`whole` is the freeze, and `steps` its parts. `roots` and `lazy_imports` find what it must reach, `plain` says
what is safe to keep for good, and `ending` makes up at exit for the teardown that frozen objects never get.
`buffered` finds and flushes files. `hot_code` is a step for a process that has answered requests.
"""
