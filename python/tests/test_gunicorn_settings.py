"""gunicorn's file, flags and variable, as settings."""

import json
import os
import re
import signal
import socket
import subprocess
from pathlib import Path

import pytest
from check_config import check, unknown
from gunicorn_file import APP
from harness import APPS, COLDFORK, ENVIRONMENT, PATIENCE, Server, eventually, get, read_until

pytestmark = [pytest.mark.real_apps, pytest.mark.usefixtures("outside_checkout")]


def test_a_file_gives_each_setting_in_our_terms():
    settings = check(
        file="""
import multiprocessing, pathlib
wsgi_app = "site:app"
bind = [":1", "unix:a.sock"]
workers = "3"
threads, worker_class, worker_tmp_dir = 2, "gthread", "/dev/shm"
keepalive, timeout, loglevel, umask = 75, 0, "WARNING", 0o007
raw_env = ["A=1,2", "B="]
chdir, pidfile, errorlog, accesslog = pathlib.Path("/srv"), "a.pid", "-", None
limit_request_line, worker_connections, forwarded_allow_ips = 0, 10, ["10.0.0.1", "::1"]
proc_name, not_a_setting = "shop", object()
reload, daemon = "True", "false"
def ssl_context(conf, default): ...
"""
    )
    expected = {
        **{"app": "site:app", "bind": ["0.0.0.0:1", "unix:/srv/a.sock"], "workers": 3, "threads": 2},
        **{"keep-alive": 75, "timeout": 0, "log-level": "warning", "socket-mode": 770},
        **{"env": ["A=1,2", "B="], "pid": "/srv/a.pid", "log-file": "-", "name": "shop"},
        **{"max-uri-size": 64512, "max-connections": 4096, "forwarded-allow-ips": "10.0.0.1,::1"},
        **{"no-preload": False, "reload": True, "long-requests": True, "said": ""},
    }
    assert {key: settings.get(key) for key in expected} == expected


def test_a_flag_beats_the_variable_which_beats_the_file():
    file = "backlog = max_requests = timeout = 3\nworker_class = 'gevent'\npreload_app = False"
    variable = "--backlog 2 --max-requests=2 -k sync --access-logformat '#%(h)s x'"
    settings = check(APP, "--backlog=1", file=file, GUNICORN_CMD_ARGS=variable)
    assert [settings[key] for key in ("backlog", "max-requests", "timeout")] == [1, 2, 3]
    assert settings["access-logformat"] == "#%(h)s x" and settings["no-preload"]
    assert not check(APP, "--preload", "-kgthread", file=file)["no-preload"]


def test_a_file_is_named_in_each_of_gunicorns_ways_and_has_its_one_worker():
    Path("settings.py").write_text("timeout = 7")
    Path("old.conf").write_text("import os\ntimeout = 7")
    Path("gunicorn.conf").write_text("import os\ntimeout = 7")
    for settings in (
        check(APP, "-c", "gunicorn.conf"),
        check(APP, "-c", "python:settings"),
        check(APP, "--config=file:old.conf"),
        check(APP, GUNICORN_CMD_ARGS="-c old.conf"),
    ):
        assert (settings["timeout"], settings["workers"]) == (7, 1)
    assert check(APP, file="", WEB_CONCURRENCY="5")["workers"] == 5
    assert "-c file:old.conf" in check(APP, "-c", "old.conf")["said"]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("post-fork = false", "post-fork cannot be true or false"),
        ("workers\N{NO-BREAK SPACE}= 4", "U+00A0"),
        ("ws-ping-interval = 20000", "did you mean 20000ms?"),
    ],
)
def test_a_slip_in_a_toml_file_is_named(line, said):
    Path("a.toml").write_text(line)
    assert said in check(APP, "-c", "a.toml")["said"]


def test_a_file_that_is_not_named_is_not_run():
    Path("gunicorn.conf.py").write_text("raise SystemExit('it ran')")
    with Server(APP) as server:
        assert server.wait_for("gunicorn.conf.py is not read")["help"] == "add -c gunicorn.conf.py"


@pytest.mark.parametrize(
    ("file", "said"),
    [
        ("worker_class = 'eventlet'", ["worker_class in conf.py", "-k gthread"]),
        ("syslog = True", ["syslog in conf.py", "service manager"]),
        ("certfile = 'a.pem'\ndef ssl_context(conf, default): ...", ["ssl_context", "certfile"]),
        ("from gunicorn.workers.sync import SyncWorker\nclass worker_class(SyncWorker): ...", ["-k gthread"]),
        ("class UvicornWorker: ...\nclass worker_class(UvicornWorker):\n def run(self): ...", ["call: run"]),
        ("class UvicornWorker: CONFIG_KWARGS = {'novel': 1}\nworker_class = UvicornWorker", ["novel"]),
        ("workers = 'many'", ["workers in conf.py", "whole number"]),
        ("access_log_format = '%(h) - %(t)s'", ["access_log_format", "%(h)s"]),
        ("def post_fork(worker): ...", ["def post_fork(server, worker)"]),
        ("logconfig_dict = 'a.json'", ["logconfig_dict", "dict"]),
        ("\nimport missing", ['conf.py", line 2', "No module named 'missing'"]),
        ("bind = (", ["conf.py", "SyntaxError"]),
        ("raise SystemExit('no PORT')", ["no PORT"]),
    ],
)
def test_what_cannot_work_is_refused_by_name(file, said):
    settings = check(APP, file=file)
    assert settings["failed"] and all(part in settings["said"] for part in said), settings["said"]


def test_gunicorns_own_defaults_are_all_taken_and_known_to_hooks():
    from gunicorn.config import KNOWN_SETTINGS

    apart = {"bind", "preload_app"}
    Path("conf.py").write_text(
        "from gunicorn.config import Config\n"
        f"globals().update({{k: v.get() for k, v in Config().settings.items() if k not in {apart}}})\n"
        "def when_ready(server): server.log.info('names %s', ' '.join(server.cfg.settings))"
    )
    with Server(APP, "-c", "conf.py") as server:
        assert server.request("/").status == 200
        names = server.wait_for("names ")["message"].split()[1:]
    assert set(names) == {setting.name for setting in KNOWN_SETTINGS}


def test_hooks_read_gunicorns_defaults_and_a_flag_s_number_as_a_number():
    from gunicorn.config import Config

    Path("conf.py").write_text(
        "import json\n"
        "def when_ready(server):\n"
        "    print('cfg', json.dumps({k: it.value for k, it in server.cfg.settings.items()}, default=str))"
    )
    with Server(APP, "-c", "conf.py", "--worker-connections", 7, "--umask", "027") as server:
        ours = json.loads(server.wait_for("cfg {")["message"].removeprefix("cfg "))
    theirs = {name: it.get() for name, it in Config().settings.items() if not callable(it.get())}
    theirs |= {"worker_connections": 7, "umask": 0o27, "chdir": os.getcwd()}
    in_effect = {"backlog", "bind", "default_proc_name", "keepalive", "proc_name", "pythonpath", "wsgi_app"}
    lacking = {"config", "control_socket", "ssl_version"}
    assert {name for name in theirs if ours[name] != theirs[name]} <= in_effect | lacking


def test_each_flag_of_gunicorns_is_known():
    from gunicorn.config import Config

    actions = Config().parser()._actions
    flags = [[flag] if it.nargs == 0 else [flag, "1"] for it in actions for flag in it.option_strings]
    assert len(flags) > 100 and not unknown(flags)
    assert "--novel" in unknown([*flags, ["--novel"]])


def test_our_own_settings_take_effect_in_a_file():
    ours = {"max-body-size": "1GiB", "refork-after": "auto", "keep-alive": "75s", "mode": "frozen"}
    file = "".join(f"{key.replace('-', '_')} = {value!r}\n" for key, value in ours.items())
    file += "warm_up, long_requests, threads = ['/a', '/b'], False, 2\nlog_level, loglevel = 'debug', 'error'"
    expected = {**ours, "warm-up": ["/a", "/b"], "long-requests": False, "log-level": "error", "said": ""}
    assert expected.items() <= check(APP, file=file).items()
    assert check(APP, "--mode=enabled", file=file)["mode"] == "enabled"


def test_a_variable_of_the_files_own_may_have_a_settings_name():
    file = "name, env, app, pid, log_file = 'abcde'\nmode, admin = 'staging', 'ann'\ndef lifespan(): ..."
    settings, plain = check(APP, file=file), check(APP, file="")
    assert re.findall(r"warning: (\w+) in conf.py is not taken", settings["said"]) == ["admin", "mode"]
    assert {**settings, "said": ""} == plain


def test_a_file_may_ask_for_the_admin_listener():
    Path("conf.py").write_text("admin, bind = 'unix:admin.sock', '127.0.0.1:0'")
    command = [COLDFORK, "serve", APP, "--pythonpath", APPS, "-c", "conf.py"]
    with subprocess.Popen(command, env=ENVIRONMENT) as process, socket.socket(socket.AF_UNIX) as client:
        try:
            eventually(lambda: client.connect_ex("admin.sock") == 0)
            client.sendall(get("/metrics"))
            assert b"coldfork_requests_total" in read_until(client)
        finally:
            process.terminate()


@pytest.mark.parametrize("module", ["uvicorn.workers", "uvicorn_worker"])
def test_uvicorns_worker_class_means_asgi(module):
    assert check(APP, "-k", f"{module}.UvicornWorker")["interface"] == "asgi"
    Path("conf.py").write_text(f"worker_class = '{module}.UvicornWorker'\nthreads = 4")
    with Server(f"{APP}:asgi", "-c", "conf.py") as server:
        assert server.json("/")["root_path"] == ""


def test_only_masters_run_the_file_and_a_broken_one_changes_nothing():
    file = Path("conf.py")
    file.write_text("import os\nprint('ran in', os.getpid(), flush=True)\nraw_env = ['V=1']\n")
    with Server(APP, "-c", file) as server:
        master = server.wait_for("master started")["master_pid"]
        assert [record["message"] for record in server.logged("ran in")] == [f"ran in {master}"]
        file.write_text("1 / 0")
        server.process.send_signal(signal.SIGHUP)
        assert "ZeroDivisionError" in server.wait_for("reload failed")["cause"]
        assert server.json("/")["variables"]["V"] == "1"
        file.write_text("raw_env = ['V=2']")
        server.process.send_signal(signal.SIGHUP)
        eventually(lambda: server.json("/")["variables"]["V"] == "2")


def test_the_supervisor_takes_its_files_and_its_title_from_the_first_master():
    Path("conf.py").write_text(
        f"wsgi_app, pythonpath, bind, proc_name = {APP!r}, {str(APPS)!r}, '127.0.0.1:0', 'shop'\n"
        "pidfile, errorlog, capture_output = 'a.pid', 'a.log', True\n"
        "def post_worker_init(worker): print('printed')"
    )
    with subprocess.Popen([COLDFORK, "serve", "-c", "conf.py"], env=ENVIRONMENT) as process:
        try:
            log = Path("a.log")
            eventually(lambda: log.exists() and " ready " in log.read_text() and "printed" in log.read_text())
            assert Path("a.pid").read_text() == f"{process.pid}\n"
            pid, titles = str(process.pid), []
            while pid:
                titles.append(Path(f"/proc/{pid}/cmdline").read_text().rstrip("\0"))
                pid = Path(f"/proc/{pid}/task/{pid}/children").read_text().strip()
            roles = "supervisor", "master gen 1", "worker 0 gen 1"
            assert titles == [f"coldfork: {role} [shop]" for role in roles]
        finally:
            process.terminate()
        assert process.wait(PATIENCE) == 0 and not os.path.exists("a.pid")


def test_reload_follows_each_edit_even_after_a_broken_one():
    Path("page.py").write_text("TEXT = b'1'")
    Path("page.html").write_text("")
    Path("site_.py").write_text(
        "import page\ndef application(_, start):\n    start('200 OK', [])\n    return [page.TEXT]"
    )
    with Server("site_", "--reload", "--reload-extra-file", "*.html") as server:
        Path("page.py").write_text("TEXT = (")
        server.wait_for("reload failed")
        assert server.json("/") == 1
        Path("page.py").write_text("TEXT = b'22'")
        eventually(lambda: server.json("/") == 22)
        Path("page.html").write_text("<p>")
        server.wait_for("a file has changed", file="page.html")
