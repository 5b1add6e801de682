"""Work on several cores. numpy lets other threads run while it works on large arrays."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from tidydtms._core.arrays import Array

T = TypeVar("T")
U = TypeVar("U")
_MOST = 4
"""More threads than this mostly wait for the interpreter."""
_SERIAL_PRODUCT = 1 << 18
"""The multiplications up to which OpenBLAS keeps to one thread."""


def keep_freed_memory() -> None:
    """glibc maps each large array afresh, and faulting its pages in can cost more than the work on
    it. Freeing one block of a size, up to 32 MB, makes it reuse memory for all smaller ones."""
    np.empty(31 << 20, np.uint8)


def inner(a: Array, b: Array) -> Array:
    """The sum of `a[i] @ b[i].T`, in pieces so small that BLAS starts no threads against ours."""
    (count, rows, length), columns = a.shape, b.shape[1]
    piece = max(_SERIAL_PRODUCT // max(rows * columns, 1), 64)
    whole = length - length % piece

    def pieces(matrix: Array) -> Array:
        return (
            matrix[..., :whole]
            .reshape(count, matrix.shape[1], whole // piece, piece)
            .swapaxes(1, 2)
        )

    rest = a[..., whole:] @ b[..., whole:].swapaxes(1, 2)
    return np.asarray((pieces(a) @ pieces(b).swapaxes(2, 3)).sum(axis=(0, 1)) + rest.sum(axis=0))


def in_threads(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """`map`, in the same order, so that sums do not depend on the number of cores."""
    keep_freed_memory()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, _MOST, len(items) // 2)
    if workers < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(function, items)
