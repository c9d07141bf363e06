"""Under `coldfork run`, real children give the same results with a fraction of the memory."""

import shutil

import pytest
import task_queues
from harness import COLDFORK, HAS_IMMORTALS, missing

pytestmark = [pytest.mark.usefixtures("outside_checkout"), pytest.mark.only_where(HAS_IMMORTALS)]


@pytest.mark.real_apps
@pytest.mark.parametrize("queue", ["pool", "celery"])
def test_children_give_the_same_results_with_an_eighth_of_the_memory(queue):
    if queue == "celery" and not shutil.which("redis-server"):
        missing("Redis is not installed: run tests/install")
    alone, frozen = map(getattr(task_queues, queue), [[], [COLDFORK, "run", "--"]])
    assert [it["checksum"] for it in frozen] == [it["checksum"] for it in alone]
    assert 8 * max(it["private_mib"] for it in frozen) < min(it["private_mib"] for it in alone)
