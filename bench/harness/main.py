"""The command line of bench/run."""

import argparse
import os
import platform
import signal
import sys

from .results import Settings, Target, table
from .suites import SUITES
from .tools import BenchError, Tools


def main() -> int:
    args = _parser().parse_args()
    # So that the servers are stopped on the way out.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = Settings(args.rounds, args.seconds, args.soak_requests)
    tools = Tools(build=not args.no_build)
    targets: list[Target] = []
    failed = []
    if not args.build_only:
        print(f"{len(os.sched_getaffinity(0))} CPUs, Linux {platform.release()}", flush=True)
    try:
        for name in args.suites or SUITES:
            try:
                measure = SUITES[name](tools)
                targets += [] if args.build_only else measure(settings)
            except (BenchError, OSError) as error:
                print(f"error: the {name} suite stopped: {error}", file=sys.stderr)
                failed.append(name)
    except KeyboardInterrupt:
        return 130
    if targets:
        table("Targets", ["ratio", "target", "measured", ""], map(Target.row, targets))
    if failed:
        print(f"error: no figures from {', '.join(failed)}", file=sys.stderr)
    return 1 if failed or not all(target.holds for target in targets) else 0


def _parser() -> argparse.ArgumentParser:
    suites = "\n".join(f"  {name:14}{suite.__doc__}" for name, suite in SUITES.items())
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measure coldfork beside its peers. The status is 1 if a target is missed.",
        epilog=f"suites:\n{suites}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="*", type=_suite, metavar="SUITE", help="default: all of them")
    parser.add_argument("--rounds", type=_positive, default=9, metavar="N", help="default: 9")
    parser.add_argument("--seconds", type=_positive, default=2, metavar="N", help="of each round; default: 2")
    parser.add_argument(
        "--soak-requests", type=_positive, default=10_000_000, metavar="N", help="default: ten million"
    )
    building = parser.add_mutually_exclusive_group()
    building.add_argument("--build-only", action="store_true", help="build and install, and measure nothing")
    building.add_argument("--no-build", action="store_true", help="measure what was built last")
    return parser


def _suite(name: str) -> str:
    if name not in SUITES:
        raise argparse.ArgumentTypeError(f"there is no suite {name!r}; there are {', '.join(SUITES)}")
    return name


def _positive(text: str) -> int:
    if not (text.isdecimal() and int(text) > 0):
        raise argparse.ArgumentTypeError("expected a whole number above zero")
    return int(text)
