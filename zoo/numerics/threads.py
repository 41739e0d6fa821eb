"""Large pieces of array work on several cores.

These threads sleep while they wait, unlike those of torch and BLAS, so they cost another run nothing. The caller fixes
the pieces, so the rounding does not depend on the machine.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import joblib

Piece = TypeVar("Piece")
Result = TypeVar("Result")


def side_by_side(function: Callable[[Piece], Result], pieces: Sequence[Piece], most: int = 4) -> list[Result]:
    """`function` of each piece, on at `most` that many threads."""
    if (threads := min(len(pieces), joblib.cpu_count(), most)) < 2:
        return [function(piece) for piece in pieces]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, pieces))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
