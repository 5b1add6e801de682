"""Small numerical helpers, and the means to run them on several cores.

`ratio`, `normalise` and `square_root` also take the complex numbers by which outcomes are
differentiated.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeAlias, TypeVar

import numpy as np
import scipy
from numpy.typing import NDArray

from tidydtms._core.errors import DtmsError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A numpy array or a scipy sparse array."""
Seed: TypeAlias = "int | np.random.SeedSequence | np.random.Generator | None"


def read_rng(rng: Seed) -> np.random.Generator:
    """Return the generator for a user's `rng` argument."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DtmsError(
            f"`rng` must be a whole number from 0 up or a Generator, not {rng!r}."
        ) from error


def ratio(top: Array, bottom: Array) -> Array:
    """Return `top / bottom`, with NaN and no warning where `bottom` is 0."""
    undefined = (bottom.real == 0) | np.isnan(bottom)
    return np.where(undefined, np.nan, top / np.where(undefined, 1, bottom))


def normalise(values: Array) -> Array:
    """Rescale the values so that they sum to 1 along the last axis."""
    shares: Array = values / values.sum(axis=-1, keepdims=True)
    return shares


def softmax(logits: Array) -> Array:
    """Turn logits into probabilities along the last axis.

    That axis is short, and numpy's own `max` and `sum` along it would be several times slower.
    """
    odds = np.exp(logits - functools.reduce(np.maximum, np.moveaxis(logits, -1, 0))[..., None])
    odds /= np.einsum("...d->...", odds)[..., None]
    return np.asarray(odds)


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def blocks(length: int, size: int) -> Iterator[slice]:
    """Cut `length` items into successive slices of at most `size`."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def weighted_quantile(values: Array, counts: Array, shares: Any) -> Array:
    """Return what `np.quantile` would, if each value were repeated `counts` times."""
    order = np.argsort(values)
    upto = np.cumsum(counts[order])
    rank = np.asarray(shares) * (upto[-1] - 1)
    below, above = (
        values[order][np.searchsorted(upto, r, side="right")]
        for r in (np.floor(rank), np.ceil(rank))
    )
    return np.asarray(below + (above - below) * (rank - np.floor(rank)))


def whole_if_possible(values: Array) -> Array:
    """Return the values as integers if all of them are whole, and else as they are."""
    whole = np.isfinite(values).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def square_root(values: Array) -> Array:
    """Return the square root of a variance. At 0 it has no derivative, and counts as constant."""
    return np.sqrt(np.where(values.real <= 0, 0, values))


def indicator(number: Array, size: int, values: Array | None = None) -> Matrix:
    """Return a sparse matrix [row, size] with 1, or the row's value, in column `number[row]`."""
    data = np.ones(len(number)) if values is None else values
    return scipy.sparse.csr_array((data, number, np.arange(len(number) + 1)), (len(number), size))


def independent_columns(matrix: Array, tolerance: float, lengths: Array | None = None) -> Array:
    """Return which columns are not linear combinations of earlier ones, by Gram and Schmidt.

    A column is dependent if its residual is at most `tolerance` times its length.
    """
    lengths = np.linalg.norm(matrix, axis=0) if lengths is None else lengths
    basis = np.empty((len(matrix), 0))
    kept = np.zeros(matrix.shape[1], dtype=bool)
    for i, column in enumerate(matrix.T):
        for _ in range(2):  # once more, to mend the rounding of the first projection
            column = column - basis @ (column @ basis)
        rest = np.linalg.norm(column)
        if rest > tolerance * lengths[i]:
            basis = np.column_stack([basis, column / rest])
            kept[i] = True
    return kept


T = TypeVar("T")
U = TypeVar("U")
_MOST_THREADS = 4
"""The most threads that are used. Further ones would mostly wait for the interpreter."""
_SERIAL_PRODUCT = 1 << 18
"""The number of multiplications up to which OpenBLAS keeps a matrix product to one thread."""


def keep_freed_memory() -> None:
    """Make glibc reuse the memory of large temporary arrays.

    By default it asks the system afresh for each, which can cost more than the work on the array.
    Once a block of up to 32 MB has been freed, it keeps the memory of all smaller ones.
    """
    np.empty(31 << 20, np.uint8)


def inner(a: Array, b: Array) -> Array:
    """Return the sum over `i` of `a[i] @ b[i].T`.

    The long last axis is cut into pieces so small that BLAS starts no threads to compete with ours.
    """
    count, rows, length = a.shape
    piece = max(_SERIAL_PRODUCT // max(rows * b.shape[1], 1), 64)
    whole = length - length % piece

    def pieces(matrix: Array) -> Array:
        shape = (count, matrix.shape[1], whole // piece, piece)
        return matrix[..., :whole].reshape(shape).swapaxes(1, 2)

    rest = a[..., whole:] @ b[..., whole:].swapaxes(1, 2)
    return np.asarray((pieces(a) @ pieces(b).swapaxes(2, 3)).sum(axis=(0, 1)) + rest.sum(axis=0))


def in_threads(function: Callable[[T], U], items: Sequence[T]) -> Iterator[U]:
    """Map a function over the items on several cores, which numpy's work on large arrays allows.

    The results keep their order, so that sums of them do not depend on the number of cores.
    """
    keep_freed_memory()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, _MOST_THREADS, len(items) // 2)
    if workers < 2:
        yield from map(function, items)
        return
    with ThreadPoolExecutor(workers) as pool:
        yield from pool.map(function, items)
