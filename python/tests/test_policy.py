"""The verdicts on what a process holds."""

from pathlib import Path

import pytest
from coldfork._fork import inventory, policy
from coldfork._fork.inventory import (
    Access,
    Act,
    Child,
    Deed,
    Descriptor,
    File,
    Inner,
    Key,
    Mapping,
    Socket,
    Thread,
    Use,
)
from coldfork._fork.libraries import LIBRARIES
from coldfork._fork.patches import Patch
from coldfork._fork.policy import Harmless, Verdict

HARMLESS = Harmless(
    callers=("known.",),
    thread_modules=("known.",),
    thread_names=("janitor",),
    paths=("/dev/shm/sem.",),
    keys={inventory.descriptor(9)},
    doubt=lambda thread: None if thread.name == "sound" else "it is not",
)
THREAD, MAPPING = inventory.thread(1), Key("mapping", 1)


@pytest.mark.parametrize(
    ("item", "verdict"),
    [
        (File(3, "/data", Access.READ), Verdict.RENEW),
        (File(3, "/log", Access.APPEND), Verdict.RENEW),
        (File(3, "/log", Access.APPEND, is_locked=True), Verdict.FORK_POINT),
        (File(3, "/root/key", Access.READ, can_reopen=False), Verdict.FORK_POINT),
        (File(3, "/job.lock", Access.WRITE), Verdict.FORK_POINT),
        (File(3, "/shop.db", Access.UPDATE), Verdict.CLOSE),
        (File(9, "/log", Access.WRITE), Verdict.SHARE),
        (File(9, "/log", Access.APPEND), Verdict.RENEW),
        (Socket(3, "peer", Use.SENDER), Verdict.RENEW),
        (Socket(3, "peer", Use.CONNECTION), Verdict.CLOSE),
        (Socket(9, "peer", Use.CONNECTION), Verdict.SHARE),
        (Socket(3, "own", Use.LISTENER), Verdict.FORK_POINT),
        (Descriptor(3, "a pipe"), Verdict.FORK_POINT),
        (Inner(3, "a pipe"), Verdict.TWIN),
        (Inner(9, "a pipe"), Verdict.SHARE),
        (Thread(THREAD, "sound", module="app"), Verdict.CARRY),
        (Thread(THREAD, "sound", module="known"), Verdict.SHARE),
        (Mapping(MAPPING, "/model", is_writable=False), Verdict.SHARE),
        (Mapping(MAPPING, "/dev/zero", is_writable=True), Verdict.FORK_POINT),
        (Mapping(MAPPING, "/dev/shm/sem.x", is_writable=True), Verdict.SHARE),
        (Thread(THREAD, "janitor-1"), Verdict.SHARE),
        (Thread(THREAD, "janitor", module="app"), Verdict.FORK_POINT),
        (Thread(THREAD, "any", module="known"), Verdict.SHARE),
        (Thread(THREAD, "any", module="known_too"), Verdict.FORK_POINT),
        (Child(inventory.child(2), "cat"), Verdict.FORK_POINT),
        (Act(Deed.PID, by="known.check"), Verdict.SHARE),
        (Act(Deed.PID, by="app.<module>"), Verdict.FORK_POINT),
        (Act(Deed.TIMER), Verdict.FORK_POINT),
    ],
)
def test_the_verdict(item, verdict):
    assert policy.judge(item, HARMLESS) is verdict


def test_a_side_server_is_a_listener_with_its_clients_and_one_thread():
    listener, client = Socket(3, "own", Use.LISTENER, 9100), Socket(4, "peer", Use.CONNECTION, 9100)
    thread = Thread(THREAD, "exporter", module="app")
    assert policy.is_side_server([listener, client, thread])
    for other in thread, Socket(5, "database", Use.CONNECTION, 40000), Act(Deed.UUID):
        assert not policy.is_side_server([listener, thread, other])


def test_the_manual_has_each_library_and_each_patch():
    page = (Path(__file__).parents[2] / "docs/sharing.md").read_text()
    names = [it.name for it in LIBRARIES] + [name for it in Patch for name in it.value[1:]]
    assert [name for name in names if name.lower() not in page.lower()] == []
