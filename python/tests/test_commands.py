"""The other commands, on a Python app."""

import json

import pytest
from harness import APPS, HAS_IMMORTALS, Server, coldfork

pytestmark = pytest.mark.usefixtures("outside_checkout")
