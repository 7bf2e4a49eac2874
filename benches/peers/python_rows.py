"""One side of a row of Python's: `python_rows.py WORKLOAD`, with LINDA_NODES or REDIS_URL set.

It prints how it is set up. Then, for each line of input, it runs a round, and prints the
nanoseconds that this took and those that each call took.
"""

import contextlib
import itertools
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import dramatiq
import redis
from dramatiq.brokers.redis import RedisBroker

import tuplespace as ts

Round = Callable[[], list[int]]

ROUND_NANOS = 10**9
JOBS = 4000

# Workers import this module, and find their server through the variables.
if "REDIS_URL" in os.environ:
    broker = RedisBroker(url=os.environ["REDIS_URL"])  # type: ignore[no-untyped-call]
    actor = dramatiq.actor(actor_name="empty", broker=broker)(lambda: None)
if "LINDA_NODES" in os.environ:
    tasks = ts.Tasks(ts.connect(timeout=20))
    task = tasks.task(name="empty")(lambda *_: None)


def calls(put: Callable[[bytes], object], take: Callable[[], object]) -> list[int]:
    """Puts and takes in turn, for a second. Returns the time before the first and after each."""
    times = [time.perf_counter_ns()]
    while times[-1] - times[0] < ROUND_NANOS:
        item = len(times).to_bytes(8) * 4
        put(item)
        times.append(time.perf_counter_ns())
        if take() != item:
            sys.exit("another item came")
        times.append(time.perf_counter_ns())
    return times


def our_calls() -> list[int]:
    space = tasks.space
    return calls(lambda item: space.out("queue", item), lambda: space.in_("queue", bytes)[1])


def redis_calls() -> list[int]:
    client = redis.Redis.from_url(os.environ["REDIS_URL"])
    return calls(lambda item: client.lpush("queue", item), lambda: client.rpop("queue"))


def jobs(submit: Callable[[], object], wait: Callable[[], object]) -> list[int]:
    """Submits one job after another. The last one's time runs until all have been done."""
    times = []
    for _ in range(JOBS):
        times.append(time.perf_counter_ns())
        submit()
    wait()
    return [*times, time.perf_counter_ns()]


def our_jobs() -> list[int]:
    futures: list[ts.Future[None]] = []
    return jobs(lambda: futures.append(task.submit()), lambda: [each.result() for each in futures])


def our_map() -> list[int]:
    began = time.perf_counter_ns()
    done = sum(1 for _ in task.map(range(JOBS)))
    took = time.perf_counter_ns() - began
    # Its jobs have no times of their own, so each gets the mean.
    return [took * number // done for number in range(done + 1)]


def dramatiq_jobs() -> list[int]:
    return jobs(actor.send, lambda: broker.join(actor.queue_name, interval=2))


@contextlib.contextmanager
def workers(command: str) -> Iterator[None]:
    # An idle worker of Dramatiq's otherwise looks for jobs only once a second.
    variables = os.environ | {"dramatiq_worker_timeout": "20"}
    arguments, folder = [sys.executable, "-m", *command.split()], Path(__file__).parent
    with subprocess.Popen(
        arguments, cwd=folder, env=variables, stdout=subprocess.DEVNULL
    ) as worker:
        try:
            yield
        finally:
            worker.terminate()


def fastest(run: Round, commands: list[str]) -> str:
    def took(command: str) -> int:
        with workers(command):
            return min(times[-1] - times[0] for times in (run(), run()))

    return min(commands, key=took)


def serve(run: Round, setup: str) -> None:
    print(setup, flush=True)
    for _ in sys.stdin:
        times = run()
        each = (after - before for before, after in itertools.pairwise(times))
        print(times[-1] - times[0], *each, flush=True)


def main() -> None:
    ours = [f"tuplespace work python_rows -p {count}" for count in (1, 2, 8, 32)]
    theirs = [
        f"dramatiq python_rows:broker -p {processes} -t {threads}"
        for processes, threads in itertools.product((1, 2), (1, 8, 32))
    ]
    rows: dict[str, tuple[Round, list[str]]] = {
        "calls": (our_calls, []),
        "redis-py": (redis_calls, []),
        "submit": (our_jobs, ours),
        "map": (our_map, ours),
        "dramatiq": (dramatiq_jobs, theirs),
    }
    run, commands = rows[sys.argv[1]]
    if not commands:
        return serve(run, "one thread")
    command = fastest(run, commands)
    with workers(command):
        serve(run, f"`python -m {command}`")


if __name__ == "__main__":
    main()
