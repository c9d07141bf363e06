"""Freezing the heap, so that a forked child reads it without copying it.

`steps` is the freeze itself. `roots` and `lazy_imports` find what it must reach, `resources` what
it may have to spare, and `ending` makes up at exit for the teardown that frozen objects never get.
`hot_code` is a step that only a process which has answered requests can take.
"""

from coldfork._freeze.ending import buffered_files, finish_writes, flush_files
from coldfork._freeze.search import instances
from coldfork._freeze.steps import Frozen, freeze

__all__ = ["Frozen", "buffered_files", "finish_writes", "flush_files", "freeze", "instances"]
