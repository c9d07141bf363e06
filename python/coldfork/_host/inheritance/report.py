"""Telling the user what the workers will lack, and what to do about it."""

from coldfork import _native

_CURE = "in a --post-fork hook, or import the app in each worker with --no-preload"


def listener(description: str) -> None:
    _native.log_leftover(
        "the app left a socket open for clients of its own, and only the master has it",
        "it sees nothing that workers change: for metrics, use prometheus_client's multiprocess mode",
        socket=description,
    )


def connected_again(description: str) -> None:
    message = "the app left a socket open and unused, so each worker connects for itself"
    _native.log_leftover(message, None, socket=description)


def renewed_session(owner: str | None) -> None:
    message = (
        "the app left a connection to PostgreSQL open, so each worker connects for itself, "
        "with the same settings but for the app's own, such as app.tenant"
    )
    _native.log_leftover(message, None, owner=owner)


def lost_session(owner: str | None, error: Exception) -> None:
    message = f"a worker cannot connect to PostgreSQL again, and finds its connection closed: {error}"
    _native.log_leftover(_printable(message.strip()), f"check the database, or connect {_CURE}", owner=owner)


def disconnected(description: str, owner: str | None, *, is_kept: bool) -> None:
    fate = "only the first worker has it" if is_kept else "workers find it closed"
    message = f"the app left a socket open, and {fate}: two would take each other's replies"
    help = f"unless its client connects again by itself, open it {_CURE}"
    _native.log_leftover(message, help, socket=description, owner=owner)


def shared_file(path: str, error: OSError) -> None:
    message = (
        f"the app left a file open, and workers share its offset, as it cannot be reopened: {error.strerror}"
    )
    _native.log_leftover(message, f"open it {_CURE}", file=_printable(path))


def compressed_file(path: str) -> None:
    message = "the app left a compressed file open, and a second process that writes to it will corrupt it"
    _native.log_leftover(message, f"open it {_CURE}", file=_printable(path))


def copied_files() -> None:
    message = (
        "the app left a temporary file open, so each worker has a copy of its own until it locks it: "
        "to share one with no lock, use a NamedTemporaryFile"
    )
    _native.log_leftover(message, None)


def private_lock() -> None:
    _native.log_leftover(
        "a worker wrote to its copy of a temporary file and then locked it, which keeps no other worker out",
        "to share the file, lock it before the first write, or use a NamedTemporaryFile",
    )


def missing_threads(names: list[str]) -> None:
    message = "the app left threads running, which stay in the master: no worker has them"
    _native.log_leftover(
        message, f"if workers need them, start them {_CURE}", threads=_printable(", ".join(names))
    )


def _printable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode()
