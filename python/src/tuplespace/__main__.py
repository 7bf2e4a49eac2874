"""`python -m tuplespace`."""

import argparse
import os
import sys

from ._tasks.process import show_log
from ._tasks.supervisor import Supervisor


def _count(text: str) -> int:
    if not (text.isascii() and text.isdigit() and 1 <= int(text) <= 10_000):
        raise argparse.ArgumentTypeError(f"expected a number from 1 to 10000, not {text!r}")
    return int(text)


def _cores() -> int:
    allowed = getattr(os, "sched_getaffinity", None)
    return len(allowed(0)) if allowed else os.cpu_count() or 1


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tuplespace")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    work = commands.add_parser(
        "work",
        help="run a module's tasks",
        description="Runs a module's tasks in several processes, and replaces one that dies.",
        epilog="SIGTERM or Ctrl-C lets running jobs finish, and a second one gives them back.",
    )
    work.add_argument("target", metavar="MODULE:NAME", help="the Tasks, such as myapp:tasks")
    work.add_argument(
        "-p",
        "--processes",
        type=_count,
        default=_cores(),
        metavar="N",
        help="how many jobs run at once (default: one for each core)",
    )
    work.add_argument(
        "--idle-exit", action="store_true", help="end once no job waits, runs or rests"
    )
    options = parser.parse_args()
    show_log()
    return Supervisor(options.target, options.processes, options.idle_exit).run()


if __name__ == "__main__":
    sys.exit(main())
