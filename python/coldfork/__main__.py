"""The `coldfork` command, run inside the user's interpreter."""

import sys

from coldfork import _entry, _native


def main() -> int:
    # `signal` is this and some enums, which take milliseconds to import.
    signal = sys.modules["_signal"]
    # Python's handler only sets a flag for the main thread, which is in Rust from here on.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    if descriptors := _native.line_to_keeper():
        from coldfork._gunicorn import keeper

        keeper.ask_for_master(*descriptors)
    return _native.main(["coldfork", *sys.argv[1:]], _entry)


if __name__ == "__main__":
    sys.exit(main())
