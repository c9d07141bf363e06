"""prometheus_client's multiprocess mode, which keeps each process's metrics in files."""

import os
import sys

from coldfork._gunicorn.config import find_dotted


def forget_master() -> None:
    """Drop the live gauges that the import set. gunicorn's master never ends, so no hook does."""
    folder = os.environ.get("PROMETHEUS_MULTIPROC_DIR") or os.environ.get("prometheus_multiproc_dir")
    if folder and "prometheus_client" in sys.modules:
        find_dotted("prometheus_client.multiprocess.mark_process_dead")(os.getpid())
