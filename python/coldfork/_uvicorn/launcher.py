"""Serving in uvicorn's place, for a program under `coldfork run` that asks it for several workers.

uvicorn spawns each worker as a new interpreter, so a freeze would share nothing. Here its parent process
starts `coldfork serve` instead, on the socket that it has bound, and passes signals on. So the program
keeps its pid, and goes on after `uvicorn.run` as it would have. `launched` is the other end.
"""

import functools
import os
import signal
import sys
from collections.abc import Iterator
from typing import Any

from coldfork._run.imports import after_import
from coldfork._run.settings import PACKAGE_HOME, say

_PASSED_ON = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGTTIN, signal.SIGTTOU

# The parent has used these already, or `launched` does.
_NO_FLAG = {
    *("app", "factory", "interface", "host", "port", "uds", "fd", "env_file", "timeout_notify"),
    *("log_config", "log_level", "use_colors", "ssl_keyfile_password"),
    *("reload", "reload_dirs", "reload_delay", "reload_includes", "reload_excludes"),
}
# uvicorn has no such limits, and the program has no flag to raise them with.
_LIFTED = {"max-body-size": "1024GiB", "max-connections": "1000000", "graceful-timeout": "1h"}
# The commands read these, and `uvicorn.run` does not.
_HIDDEN = "UVICORN_", "GUNICORN_CMD_ARGS"


class Unsupported(Exception):
    """A setting that only uvicorn can honour."""


class Launcher:
    def __init__(self, mode: str) -> None:
        self.has_served = False
        self._mode = mode
        after_import("uvicorn.supervisors.multiprocess", self._stand_in)

    def _stand_in(self, module: Any) -> None:
        plain_run = module.Multiprocess.run

        @functools.wraps(plain_run)
        def run(parent: Any) -> None:
            try:
                _check_classes(parent)
                server = _Server(parent.config, parent.sockets, self._mode)
            except Unsupported as reason:
                say(f"uvicorn serves, and its workers share nothing: {reason}")
                return plain_run(parent)  # type: ignore[no-any-return]
            self.has_served = True
            server.run(parent.signal_queue)

        module.Multiprocess.run = run


def _check_classes(parent: Any) -> None:
    # Older versions are given the function that a worker runs.
    server = getattr(getattr(parent, "target", None), "__self__", parent)
    for used in parent, parent.config, server:
        if not type(used).__module__.startswith("uvicorn."):
            raise Unsupported(f"coldfork would not call the methods of {type(used).__qualname__}")
    if len(parent.sockets) != 1 or not hasattr(parent, "signal_queue"):
        raise Unsupported("coldfork stands in for uvicorn 0.30 or later, on one socket")


class _Server:
    """A `coldfork serve` whose settings have been checked."""

    def __init__(self, config: Any, sockets: list[Any], mode: str) -> None:
        import subprocess

        self._environment = {name: it for name, it in os.environ.items() if not name.startswith(_HIDDEN)}
        for name, limit in _LIFTED.items():
            self._environment.setdefault(f"COLDFORK_{name.upper().replace('-', '_')}", limit)
        if config.ssl_keyfile_password:
            self._environment["COLDFORK_KEYFILE_PASSWORD"] = config.ssl_keyfile_password
        flags = [f"--mode={mode}", f"--fd={sockets[0].fileno()}", *_flags(config)]
        self._handover = _hand_over(config, self._environment)
        self._descriptors = sockets[0].fileno(), self._handover
        start = (
            f"import sys; sys.path.append({PACKAGE_HOME!a}); from coldfork._uvicorn import launched; "
            f"sys.path.pop(); sys.exit(launched.main({os.getpid()}))"
        )
        interpreter = [sys.executable, *subprocess._args_from_interpreter_flags()]  # type: ignore[attr-defined]
        self._command = [*interpreter, "-c", start, f"/dev/fd/{self._handover}", *flags]
        with self._start("--check-config", stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as check:
            said = check.communicate()[1].decode(errors="replace").removeprefix("error: ")
        if check.returncode:
            os.close(self._handover)
            lines = map(str.strip, said.splitlines())
            raise Unsupported(": ".join(line for line in lines if line and not line.startswith("help:")))

    def _start(self, *flags: str, **streams: Any) -> Any:
        import subprocess

        # In a session of its own, it gets a terminal's INT only once, from here.
        command, environment = [*self._command, *flags], self._environment
        return subprocess.Popen(
            command, env=environment, pass_fds=self._descriptors, start_new_session=True, **streams
        )

    def run(self, early_signals: list[int]) -> None:
        """Return once it has stopped. As under uvicorn, a failure to start is only logged."""
        # The server inherits the mask, and lifts it once it has handlers.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, _PASSED_ON)
        try:
            process = self._start()
            for number in _PASSED_ON:
                signal.signal(number, lambda number, _: process.send_signal(number))
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            os.close(self._handover)
        for early in set(early_signals) & set(_PASSED_ON):
            process.send_signal(early)
        if (status := process.wait()) < 0:
            sys.exit(f"error: coldfork's supervisor was killed by signal {-status}")


def _flags(config: Any) -> Iterator[str]:
    """Each option that is not at its default. One that coldfork has never heard of fails the check."""
    import inspect
    import logging

    yield from (f"--name={config.app}", "--interface=asgi")
    level = logging.getLogger("uvicorn.error").getEffectiveLevel()
    if level > logging.INFO:
        yield f"--log-level={'warning' if level < logging.ERROR else 'error'}"
    for name, parameter in inspect.signature(type(config)).parameters.items():
        value, flag = getattr(config, name, parameter.default), name.replace("_", "-")
        if name in _NO_FLAG or value == parameter.default:
            continue
        if name == "headers":
            yield from (f"--header={header}:{text}" for header, text in value)
        elif name == "forwarded_allow_ips":
            yield f"--{flag}={value if isinstance(value, str) else ','.join(value)}"
        elif name in ("ws_ping_interval", "ws_ping_timeout", "ws_per_message_deflate"):
            yield f"--{flag}={value or 0}"
        elif isinstance(value, bool):
            yield f"--{flag}" if value else f"--no-{flag}"
        elif isinstance(value, int):
            yield f"--{flag}={int(value)}"
        elif isinstance(value, str | float | os.PathLike):
            yield f"--{flag}={os.fspath(value) if isinstance(value, os.PathLike) else value}"
        elif value is not None:
            raise Unsupported(f"coldfork cannot honour {name}={value!r}")


def _hand_over(config: Any, environment: dict[str, str]) -> int:
    """A file with all that a spawned worker would be told, for each master to read."""
    import pickle
    from multiprocessing import spawn

    preparation = spawn.get_preparation_data("SpawnProcess")
    # Its own class refuses to be pickled, outside of a spawn.
    preparation["authkey"] = bytes(preparation["authkey"])
    changed = {name for name, _ in environment.items() ^ os.environ.items()}
    try:
        # Apart, as its classes may be the main module's, which is yet to be imported.
        pickled = pickle.dumps(config)
    except Exception as error:
        raise Unsupported(f"its settings cannot be pickled: {error}") from None
    with open(os.memfd_create("coldfork-uvicorn"), "wb", closefd=False) as file:
        pickle.dump(({name: os.environ.get(name) for name in changed}, preparation, pickled), file)
        return file.fileno()
