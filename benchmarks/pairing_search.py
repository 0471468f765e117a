"""The pairing search against a walk over all permutations, and at sizes that no walk can reach."""

from __future__ import annotations

import itertools
import statistics
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from threadpoolctl import threadpool_limits

import pairing as engine
from mimo_pid.analysis import pair

from .measure import in_subprocess, table, timed

BEST = 10
NEGATIVE_INDEX = [
    [-2, -2, 4, -4],
    [-1, 3, -2, -4],
    [3, 0, 0, 3],
    [2, -2, 3, 1],
]  # in every admissible pairing


def dense(n: int, seed: int = 0) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(n, n))


def searched(G: np.ndarray) -> list[tuple]:
    return [candidate.pairing for candidate in engine.rank_pairings(G, BEST).candidates]


def walked(G: np.ndarray) -> list[tuple]:
    """One permutation at a time, with the GI array computed once."""
    gi, rows, found = engine.general_interaction(G), np.arange(len(G)), []
    for order in itertools.permutations(rows.tolist()):
        product = gi[rows, order].prod()
        if product < np.inf and np.linalg.det(G[:, order] / G[rows, order]) > 0:
            found.append((product, order))
    return [order for _, order in sorted(found)[:BEST]]


def vectorized(G: np.ndarray) -> list[tuple]:
    """All permutations in one array, with the index tested only from the best downward."""
    n, rows = len(G), np.arange(len(G))
    orders = np.fromiter(itertools.chain.from_iterable(itertools.permutations(range(n))), np.int8).reshape(
        -1, n
    )
    products = engine.general_interaction(G)[rows, orders].prod(axis=1)
    finite = np.flatnonzero(np.isfinite(products))
    ranked = (
        x for x in orders[finite[np.argsort(products[finite])]] if np.linalg.det(G[:, x] / G[rows, x]) > 0
    )
    return [tuple(order.tolist()) for order in itertools.islice(ranked, BEST)]


def against_brute_force(n: int) -> list[Any]:
    times = []
    for seed in range(3):
        runs = [timed(method, dense(n, seed)) for method in (walked, vectorized, *[searched] * 5)]
        assert all(run.value == runs[0].value for run in runs)
        times.append(
            [runs[0].cpu_seconds, runs[1].cpu_seconds, statistics.median(x.cpu_seconds for x in runs[2:])]
        )
    loop, array, ours = np.mean(times, axis=0).tolist()
    return [f"{n}x{n}", 1e3 * ours, 1e3 * loop, loop / ours, 1e3 * array, array / ours]


def large(G: np.ndarray) -> list[Any]:
    pair(dense(3))  # loads the libraries
    with threadpool_limits(1):
        search, whole = timed(engine.rank_pairings, G, BEST), timed(pair, G, top=BEST)
    return [search.value.status, len(search.value.candidates), search.cpu_seconds, whole.cpu_seconds]


def main() -> None:
    print("## Pairing search\n")
    print(
        f"The best {BEST} pairings of seeded Gaussian matrices, in CPU time on one thread, averaged over "
        "three matrices. Brute force visits every permutation with the GI array computed once: in a Python "
        "loop, and vectorized over one array of all permutations. All three give the same ranking.\n"
    )
    searched(dense(3))
    with threadpool_limits(1):
        rows = [against_brute_force(n) for n in (5, 7, 9)]
    print(table(["Size", "Search, ms", "Loop, ms", "Ratio", "Vectorized, ms", "Ratio"], rows))
    print(
        "\nEach large matrix runs in a fresh process, whose peak memory includes its imports. `pair` adds "
        "the integrity check, the DRIS and the least condition number. In the last matrix, four loops whose "
        "pairings all fail the Niederlinski index are weakly coupled to 23 blocks of two equally good "
        "pairings, so the search runs to its bound.\n"
    )
    cases = {f"dense {n}x{n}": dense(n) for n in (20, 50, 100)}
    cases["50x50, nearly all fail"] = block_diag(NEGATIVE_INDEX, *[[[1, 1], [-1, 1]]] * 23) + 1e-6 * dense(50)
    runs = {name: in_subprocess(large, G) for name, G in cases.items()}
    header = ["Matrix", "Status", "Pairings", "Search, s", "All of `pair`, s", "Peak memory, MB"]
    print(table(header, ([name, *run.value, run.peak_mb] for name, run in runs.items())))


if __name__ == "__main__":
    main()
