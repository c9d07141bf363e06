"""An ASGI app whose import takes an event loop."""

import os
import textwrap
from pathlib import Path

import pytest
from harness import Server, coldfork

pytestmark = pytest.mark.usefixtures("outside_checkout")

APP = """
async def app(scope, receive, send):
    if scope["type"] == "http":
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": json.dumps(await answer()).encode()})
"""
USES_IT = """
    async def answer():
        return await loop.run_in_executor(None, sum, [1, 2])
"""
# What is plainly uvicorn's, and changes nothing else.
UVICORN = "--proxy-headers"


def write(source):
    Path("looped.py").write_text("import asyncio, json, os, uuid\n" + textwrap.dedent(source) + APP)
    return "looped:app"


def answers(app, *flags):
    with Server(app, *flags, workers=2) as server:
        return [server.json("/") for _ in range(4)], server


@pytest.mark.real_apps
@pytest.mark.parametrize("flags", [[], [UVICORN], ["--refork-after=1"], ["--warm-up=/", "--lifespan=off"]])
@pytest.mark.parametrize("taken", ["get_event_loop", "get_running_loop"])
def test_the_loop_that_it_takes_is_the_one_that_serves(taken, flags):
    found, server = answers(write(f"    loop = asyncio.{taken}()" + USES_IT), *flags)
    assert found == [3] * 4 and not server.logged("sharing ends")


@pytest.mark.parametrize("flags", [[], [UVICORN]])
@pytest.mark.parametrize("order", ["{loop}; {fork}; {check}", "{fork}; {loop}; {check}"])
def test_it_keeps_its_loop_across_a_fork_point(order, flags):
    steps = {"loop": "loop = asyncio.get_event_loop()", "check": "assert loop is asyncio.get_event_loop()"}
    source = "    " + order.format(fork="ID = uuid.uuid4()", **steps)
    assert answers(write(source + USES_IT), *flags)[0] == [3] * 4


@pytest.mark.parametrize("flags", [[], [UVICORN]])
def test_a_task_that_it_makes_runs_in_each_worker_and_the_import_is_shared(flags):
    app = write("""
        async def pid():
            return os.getpid()

        task = asyncio.create_task(pid())
        print("imported", flush=True)

        async def answer():
            return await task == os.getpid()
    """)
    found, server = answers(app, *flags)
    assert found == [True] * 4 and len(server.logged("imported")) == 1


@pytest.mark.real_apps
@pytest.mark.parametrize("flags", [[], [UVICORN]])
def test_an_import_that_keeps_no_loop_is_served_on_the_one_that_is_chosen(flags):
    app = write("""
        asyncio.run(asyncio.sleep(0))

        async def answer():
            return type(asyncio.get_running_loop()).__module__
    """)
    assert answers(app, *flags)[0] == ["uvloop"] * 4


@pytest.mark.real_apps
def test_under_uvicorns_settings_it_finds_a_loop_running():
    app = write("""
        was_running = asyncio._get_running_loop() is not None

        async def answer():
            return [was_running, type(asyncio.get_running_loop()).__module__]
    """)
    assert answers(app, UVICORN)[0] == [[True, "uvloop"]] * 4
    assert answers(app)[0] == [[False, "uvloop"]] * 4


@pytest.mark.real_apps
@pytest.mark.parametrize("made", ["asyncio.get_event_loop()", "asyncio.new_event_loop()"])
def test_a_thread_can_still_run_the_imports_loop(made):
    app = write(f"""
        loop = {made}
        asyncio.set_event_loop(loop)

        async def answer():
            return await asyncio.to_thread(loop.run_until_complete, asyncio.sleep(0, "ran"))
    """)
    assert answers(app)[0] == ["ran"] * 4


@pytest.mark.real_apps
def test_a_load_that_has_acted_outside_is_not_repeated():
    app = write("os.mkdir(str(len(os.listdir())))\nasyncio.get_running_loop()")
    ended = coldfork("serve", app, "-b", "127.0.0.1:0")
    assert ended.returncode == 1 and "help: do that in the app's lifespan" in ended.stderr
    assert sorted(os.listdir()) == ["1", "looped.py"]


@pytest.mark.real_apps
@pytest.mark.parametrize(("name", "module"), [("none", "asyncio.unix_events"), ("looped:Own", "looped")])
def test_a_loop_is_chosen_as_by_uvicorn(name, module):
    app = write("""
        class Own(asyncio.SelectorEventLoop): ...

        async def answer():
            return type(asyncio.get_running_loop()).__module__

        def legacy(scope):
            return lambda receive, send: app(scope, receive, send)
    """)
    assert answers(app.replace(":app", ":legacy"), "--loop", name, "--interface=asgi2")[0] == [module] * 4
