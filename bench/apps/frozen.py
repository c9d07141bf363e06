"""The WSGI app named by $FROZEN_APP, imported as the `gc.freeze` documentation advises.

The paths in $FROZEN_WARM_UP are requested before the freeze, as coldfork's `--warm-up` does. With
$FROZEN_BY_CINDERX, the heap is made immortal too.
"""

import gc
import importlib
import os
from typing import Any
from wsgiref.util import setup_testing_defaults

cinderx = importlib.import_module("cinderx") if "FROZEN_BY_CINDERX" in os.environ else None
gc.disable()
module, _, name = os.environ["FROZEN_APP"].partition(":")
app = getattr(importlib.import_module(module), name)
for target in os.environ.get("FROZEN_WARM_UP", "").split() * 10:
    path, _, query = target.partition("?")
    environ: dict[str, Any] = {"PATH_INFO": path, "QUERY_STRING": query, "SCRIPT_NAME": ""}
    setup_testing_defaults(environ)
    b"".join(app(environ, lambda *_: None))
if cinderx:
    # Where its extension cannot load, its functions do nothing.
    cinderx.immortalize_heap()
    assert cinderx.is_immortal(app), cinderx.get_import_error()
gc.freeze()
gc.enable()
