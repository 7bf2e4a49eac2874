"""The 2048x2048 product on two Dask worker processes.

It prints the way that it has found fastest. Then, for each line of input, it
prints the nanoseconds from the operands in its own memory to the product there,
as the time of the round and of its one call.
"""

import itertools
import sys
import time

import dask.array as da
import numpy as np
from distributed import Client, LocalCluster
from numpy.typing import NDArray

Matrix = NDArray[np.float64]

SIDE = 2048
BLOCKS = (256, 512, 1024, 2048)


def blocks_of(client: Client, matrix: Matrix, block: int, scatter: bool) -> da.Array:
    """Blocks that are scattered go to the workers first, and others go in the graph."""
    if not scatter:
        return da.from_array(matrix, chunks=block, name=False)
    starts = range(0, SIDE, block)
    pieces = [matrix[i : i + block, j : j + block].copy() for i in starts for j in starts]
    placed = iter(client.scatter(pieces, hash=False))
    shape = (block, block)
    return da.block([[da.from_delayed(next(placed), shape, float) for _ in starts] for _ in starts])


def main() -> None:
    a, b = np.random.default_rng(1).random((2, SIDE, SIDE))
    expected = a @ b
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client:

        def timed(block: int, scatter: bool) -> int:
            began = time.perf_counter_ns()
            left, right = (blocks_of(client, each, block, scatter) for each in (a, b))
            product = (left @ right).compute()
            took = time.perf_counter_ns() - began
            if not np.allclose(product, expected):
                sys.exit("the product is wrong")
            return took

        ways = itertools.product(BLOCKS, (False, True))
        block, scatter = min(ways, key=lambda way: min(timed(*way) for _ in range(3)))
        print(f"blocks of {block}, {'scattered' if scatter else 'in the graph'}", flush=True)
        for _ in sys.stdin:
            took = timed(block, scatter)
            print(took, took, flush=True)


if __name__ == "__main__":
    main()
