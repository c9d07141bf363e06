"""The master does what a first request would, unless that could change an answer."""

import socketserver
import textwrap
from pathlib import Path

import pytest
from harness import Server, coldfork, recycling, serving

pytestmark = pytest.mark.usefixtures("outside_checkout")

SITE = """
import django.conf
django.conf.settings.configure(
    ROOT_URLCONF="urls", ALLOWED_HOSTS=["*"], SECRET_KEY="test", STATIC_URL="static/",
    MIDDLEWARE={middleware},
    TEMPLATES=[{{"BACKEND": "django.template.backends.django.DjangoTemplates", "DIRS": ["pages"]}}],
)
from django.core.{kind} import get_{kind}_application
app = get_{kind}_application()
"""
URLS = """
from django.http import JsonResponse
from django.urls import path
urlpatterns = [path("", lambda request: JsonResponse([os.getpid(), answer()], safe=False))]
"""


def django_site(urls, after="", kind="wsgi", middleware=()):
    Path("site_.py").write_text(SITE.format(kind=kind, middleware=[*middleware]) + textwrap.dedent(after))
    Path("urls.py").write_text("import os\n" + textwrap.dedent(urls) + URLS)
    return "site_:app"


def answers(server):
    return {pid: answer for pid, [answer] in server.from_several_workers().items()}


@pytest.mark.parametrize("kind", ["wsgi", "asgi"])
def test_django_s_urls_and_installed_templates_are_shared(kind):
    Path("pages").mkdir()
    Path("pages/own.html").write_text("before")
    urls = """
        print("importing the views", flush=True)
        from django.forms.renderers import get_default_renderer
        from django.template.loader import render_to_string
        def answer():
            compiled = get_default_renderer().engine.engine.template_loaders[0].get_template_cache
            return "django/forms/widgets/text.html" in compiled, render_to_string("own.html")
    """
    with recycling(django_site(urls, kind=kind)) as server:
        Path("pages/own.html").write_text("after")
        assert all(it == [True, "after"] for it in answers(server).values())
    assert len(server.logged("importing the views")) == 1 and server.shares_all()


def test_a_step_is_given_up_before_it_acts_outside():
    visits = []

    class Counter(socketserver.BaseRequestHandler):
        def handle(self):
            visits.append(None)
            self.request.sendall(b"%d" % len(visits))

    with serving(Counter) as counter:
        urls = f"""
            import socket
            with socket.create_connection({counter.server_address}) as connection:
                ticket = int(connection.recv(9))
            answer = lambda: ticket
        """
        with Server(django_site(urls)) as server:
            assert not visits and server.json("/")[1] == 1
            assert "urls.py:4" in server.wait_for("django_urls is left to each worker")["message"]
            assert server.stop() == 0
    assert server.shares_all()


@pytest.mark.parametrize(
    "own",
    [
        "os.getpid()",
        "__import__('secrets').token_hex()",
        "__import__('random').random()",
        "__import__('random').Random().random()",
        "__import__('numpy').random.rand()",
        "str(__import__('django.utils.timezone').utils.timezone.now())",
    ],
)
def test_what_the_views_draw_as_they_are_imported_is_each_worker_s_own(own):
    with recycling(django_site(f"own = {own}\nanswer = lambda: own")) as server:
        assert len({*answers(server).values()}) == 3
    assert server.shares_all()


@pytest.mark.one_version
def test_a_step_that_fails_leaves_nothing_behind():
    urls = """
        import site_
        site_.tries += 1
        os.stat("settings.txt")
        answer = lambda: site_.tries
    """
    with Server(django_site(urls, after="tries = 0")) as server:
        Path("settings.txt").touch()
        assert server.json("/")[1] == 1


@pytest.mark.parametrize("end", ["site_.ctypes.string_at(0)", "os.abort()", "os._exit(0)"])
def test_a_step_that_ends_the_process_changes_nothing(end):
    urls = f"""
        import site_, sys, traceback
        site_.tries += 1
        if not any(it.f_code.co_name == "get_response" for it, _ in traceback.walk_stack(sys._getframe())):
            {end}
        answer = lambda: site_.tries
    """
    after = """
        import ctypes, resource
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        tries = 0
    """
    with Server(django_site(urls, after=after)) as server:
        assert "ends the process" in server.wait_for("django_urls is left to each worker")["message"]
        assert server.json("/")[1] == 1
        assert server.stop() == 0


@pytest.mark.one_version
def test_the_copy_is_the_master_though_the_one_that_gave_up_has_yet_to_end():
    Path("broken.py").write_text("import os, signal\nos._exit = lambda _: signal.pause()\nraise ValueError")
    # Every step fails, so the last copy goes straight on to serve.
    after = """
        django.conf.settings.TEMPLATES[0]["OPTIONS"] = {"context_processors": ["broken.it"]}
        django.conf.settings.CACHES = {"default": {"BACKEND": "broken.it"}}
    """
    with Server(django_site("import broken", after=after)) as server:
        assert len(server.logged("is left to each worker")) == 3
        [worker] = server.stats()["workers"]
        assert f"PPid:\t{worker['master_pid']}\n" in Path(f"/proc/{worker['pid']}/status").read_text()


def test_the_views_may_give_a_carried_thread_a_job_as_they_are_imported():
    after = """
        from concurrent.futures import ThreadPoolExecutor
        pool = ThreadPoolExecutor(1)
        pool.submit(int).result()
    """
    urls = "from site_ import pool; answer = pool.submit(os.getpid).result"
    with recycling(django_site(urls, after=after)) as server:
        assert all(pid == answer for pid, answer in answers(server).items())


@pytest.mark.one_version
def test_a_step_s_native_child_holds_up_nothing():
    urls = "import site_; site_.libc.fork() or site_.libc.pause(); answer = int"
    with Server(django_site(urls, after="import ctypes; libc = ctypes.PyDLL(None)")) as server:
        assert server.logged("django_urls is left to each worker")


@pytest.mark.one_version
def test_a_stop_during_a_step_runs_the_exit_handlers():
    urls = "import signal; signal.raise_signal(signal.SIGTERM)"
    app = django_site(urls, after="import atexit; atexit.register(print, 'handled')")
    done = coldfork("serve", app, "-b", "127.0.0.1:0")
    assert done.stdout == "handled\n" and "is left to each worker" not in done.stderr


def test_the_views_read_a_data_file_as_it_is_at_the_first_request():
    Path("prices.txt").write_text("before")
    with Server(django_site("prices = open('prices.txt').read()\nanswer = lambda: prices")) as server:
        Path("prices.txt").write_text("after")
        assert server.json("/")[1] == "after"


@pytest.mark.one_version
def test_a_relative_static_url_gets_the_prefix_that_a_proxy_names():
    urls = "from django.conf import settings\nsettings.STATIC_URL\nanswer = lambda: settings.STATIC_URL"
    with Server(django_site(urls), "--forwarder-headers", "SCRIPT_NAME") as server:
        assert server.json("/shop/", headers={"SCRIPT_NAME": "/shop"})[1] == "/shop/static/"


def test_the_views_of_an_asgi_app_find_its_loop():
    urls = """
        import asyncio
        try:
            loop = asyncio.get_running_loop()
        except RuntimeError:
            loop = None
        answer = lambda: bool(loop and loop.is_running())
    """
    with Server(django_site(urls, kind="asgi")) as server:
        assert server.json("/")[1] is True


@pytest.mark.one_version
@pytest.mark.parametrize(
    ("after", "flags"),
    [
        ("def app(*call, inner=app): prepare(); return inner(*call)", []),
        ("import os; os.register_at_fork(after_in_child=prepare)", []),
        ("", ["--post-fork", "site_:prepare"]),
    ],
)
def test_the_views_find_what_the_project_prepares_in_a_worker(after, flags):
    prepare = "client = None\ndef prepare(worker=None): globals()['client'] = 'ready'\n"
    app = django_site("from site_ import client\nanswer = lambda: client", after=prepare + after)
    with Server(app, *flags) as server:
        assert server.json("/")[1] == "ready"


@pytest.mark.one_version
def test_a_pattern_that_a_middleware_adds_can_be_reversed():
    after = """
        def late(inner):
            def call(request):
                import django.urls, urls
                urls.urlpatterns.append(django.urls.path("late", print, name="late"))
                return inner(request)
            return call
    """
    Path("late.py").write_text(textwrap.dedent(after))
    app = django_site(
        "from django.urls import reverse\nanswer = lambda: reverse('late')", middleware=["late.late"]
    )
    with Server(app) as server:
        assert server.json("/")[1] == "/late"


@pytest.mark.one_version
@pytest.mark.parametrize("is_installed", [False, True])
def test_the_views_find_what_a_middleware_prepares(is_installed):
    app = django_site("key = os.environ.get('KEY')\nanswer = lambda: key", middleware=["site_.prepare"])
    prepare = "import os\ndef prepare(inner): return lambda it: os.environ.update(KEY='set') or inner(it)\n"
    folder = Path("lib/site-packages" if is_installed else ".")
    folder.mkdir(parents=True, exist_ok=True)
    Path("site_.py").rename(folder / "site_.py").write_text(
        prepare + SITE.format(kind="wsgi", middleware=["site_.prepare"])
    )
    with Server(app, "--pythonpath", folder) as server:
        assert server.json("/")[1] == "set"


@pytest.mark.parametrize(
    ("act", "right"),
    [
        ("os.remove('marker') or __import__('time').time() > 0", True),
        ("open('marker', 'a').write('a') and os.path.getsize('marker')", 1),
        ("'new' in os.listdir()", True),
        ("__import__('time').localtime() and os.path.getsize('urls.py') > 0 and os.access('new', 0)", True),
    ],
)
def test_the_views_change_and_list_files_at_the_first_request(act, right):
    Path("marker").touch()
    with Server(django_site(f"seen = {act}\nanswer = lambda: seen")) as server:
        assert Path("marker").read_text() == ""
        Path("new").touch()
        assert server.json("/")[1] == right
