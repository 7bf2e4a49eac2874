"""Multiplies two numpy matrices on a bag of worker processes, and kills one of them at its work.

    python matmul.py [SIDE]

| Tuple | Meaning |
|---|---|
| `("rows", i, strip)`, `("columns", j, strip)` | Strips of the two matrices, which workers read |
| `("todo", i, j)` | A block of the product that is yet to be computed. Its worker claims this. |
| `("block", i, j, block)` | That block, put at the instant at which the claim is completed |

The killed worker's claim ends with its lease, and its block goes to another worker.
"""

import argparse
import itertools
import multiprocessing
import sys

import numpy as np

import tuplespace as ts

STRIP = 128
WORKERS = 3

# A strip must fit in a tuple, of 8 MiB.
MAX_SIDE = 8000


def work(space: ts.Space, is_doomed: bool) -> None:
    while True:
        with space.claim("todo", int, int) as todo:
            _, i, j = todo
            if is_doomed:
                space.out("kill me at", i, j)
                space.rd("never")
            rows, columns = space.rd("rows", i, np.ndarray), space.rd("columns", j, np.ndarray)
            if todo.attempt > 1:
                print(f"another worker has taken over block {i},{j}", flush=True)
            todo.complete(("block", i, j, rows[2] @ columns[2]))


def main() -> None:
    parser = argparse.ArgumentParser(description="Multiplies two random matrices.")
    parser.add_argument("side", type=int, nargs="?", default=1024)
    side = parser.parse_args().side
    if not 1 <= side <= MAX_SIDE:
        parser.error(f"the side must be from 1 to {MAX_SIDE}")
    a, b = np.random.default_rng().random((2, side, side))
    product, starts = np.zeros((side, side)), range(0, side, STRIP)

    with ts.serve("127.0.0.1:0") as node:
        space = node.connect(lease=2)
        for start in starts:
            space.out("rows", start, a[start : start + STRIP])
            space.out("columns", start, b[:, start : start + STRIP])
        space.out_all(("todo", i, j) for i, j in itertools.product(starts, starts))

        # A handle travels as its address, and each worker gets a session of its own.
        context = multiprocessing.get_context("spawn")
        doomed, *others = (
            context.Process(target=work, args=(space, number == 0), daemon=True)
            for number in range(WORKERS)
        )
        doomed.start()
        _, i, j = space.in_("kill me at", int, int)
        doomed.kill()
        print(f"killed the worker that had block {i},{j}", flush=True)
        for worker in others:
            worker.start()

        for _ in range(len(starts) ** 2):
            _, i, j, block = space.in_("block", int, int, np.ndarray)
            product[i : i + STRIP, j : j + STRIP] += block
        for worker in others:
            worker.terminate()
            worker.join()

    if not np.allclose(product, a @ b):
        sys.exit("the product is wrong")
    print(f"the product of {side} by {side} is right")


if __name__ == "__main__":
    main()
