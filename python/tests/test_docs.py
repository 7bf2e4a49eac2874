"""The example, and the programs in the docs. A comment after a `print` is what that prints."""

import re
import sys

import pytest
from conftest import ROOT

PAGES = (ROOT / "README.md").read_text() + (ROOT / "docs/python.md").read_text()
PROGRAMS = re.findall(r"```python\n(.*?)```", PAGES, re.DOTALL)


@pytest.mark.parametrize("source", PROGRAMS, ids=range(len(PROGRAMS)))
def test_a_program_in_the_docs_prints_what_it_says(remote, start, tmp_path, source):
    # The usual port may be in use, so `connect` finds the tests' node instead.
    (tmp_path / "app.py").write_text(source.replace("ts.serve()", 'ts.serve("127.0.0.1:0")'))
    if "ts.Tasks" in source:
        start(sys.executable, "-m", "tuplespace", "work", "app:tasks")
    said = re.findall(r"print\(.*\)  # (.*)", source)
    assert said and start(sys.executable, "app.py").succeeds().replace("\n", ", ") == ", ".join(
        [*said, ""]
    )


def test_the_product_survives_a_killed_worker(start):
    assert start(
        sys.executable, ROOT / "python/examples/matmul.py", 300
    ).succeeds().splitlines() == [
        "killed the worker that had block 0,0",
        "another worker has taken over block 0,0",
        "the product of 300 by 300 is right",
    ]


def test_the_types_reach_a_users_program(start, tmp_path):
    (tmp_path / "user.py").write_text(
        "from typing import assert_type\n"
        "import tuplespace as ts\n"
        "space, tasks = ts.Space(), ts.Tasks(ts.Space())\n"
        "@tasks.task(attempts=2)\n"
        "def square(n: int) -> int: return n * n\n"
        "assert_type(square.submit(1).result(), int)\n"
        "assert_type(space.try_claim(1), ts.Claim | None)\n"
        "with space.rwlock('l').read() as held: assert_type(held, ts.Held)\n"
        "async def main(ours: ts.aio.Space) -> None:\n"
        "    async with ours.claim(1) as job: assert_type(job, ts.aio.Claim)\n"
        "    assert_type(await ours.count(), int)\n"
        "    assert_type(await ours.queue('q').next_job(), ts.aio.Job)\n"
        "square.submit('one')\n"
        "space.in_(1, timeout='soon')\n"
    )
    _, output, _ = start(sys.executable, "-m", "mypy", "--strict", "user.py").end()
    assert re.findall(r":(\d+): error", output) == ["13", "14"], output
