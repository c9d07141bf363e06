"""A worker's garbage in cycles piles up no higher than under gunicorn."""

import json

import pytest
from harness import write_app
from postgres import free_port
from trees import Tree

pytestmark = pytest.mark.usefixtures("outside_checkout")

APP = """
    import weakref
    images, most = weakref.WeakSet(), 0
    class Image:
        def __init__(self):
            self.owner = self
            images.add(self)
    def answer():
        global most
        for _ in range(4):
            Image()
        most = max(most, len(images))
        return most
"""


def peak(server, *flags):
    port = free_port()
    with Tree(f"{server} {write_app(APP)} -w 1 -b 127.0.0.1:{port} {' '.join(flags)}") as tree:
        return [json.loads(tree.get(port)) for _ in range(600)][-1]


@pytest.mark.parametrize("threads", ["1", "2"])
def test_the_peak_is_no_higher(threads):
    assert 4 < peak("coldfork serve", "--threads", threads) <= peak("gunicorn", "--threads", threads)
