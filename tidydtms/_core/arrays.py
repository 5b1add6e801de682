"""Small numerical helpers. Those that outcomes use also hold for complex-step input."""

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
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise DtmsError(
            f"`rng` must be a whole number from 0 up or a Generator, not {rng!r}."
        ) from error


def ratio(top: Array, bottom: Array) -> Array:
    """`top / bottom`, NaN and silent where `bottom` is 0."""
    undefined = (bottom.real == 0) | np.isnan(bottom)
    return np.where(undefined, np.nan, top / np.where(undefined, 1, bottom))


def normalise(values: Array) -> Array:
    shares: Array = values / values.sum(axis=-1, keepdims=True)
    return shares


def softmax(logits: Array) -> Array:
    """Over a short last axis, along which numpy's own reductions are several times slower."""
    odds = np.exp(logits - functools.reduce(np.maximum, np.moveaxis(logits, -1, 0))[..., None])
    odds /= np.einsum("...d->...", odds)[..., None]
    return np.asarray(odds)


def dense(matrix: Matrix) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix)


def blocks(length: int, size: int) -> Iterator[slice]:
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def weighted_quantile(values: Array, counts: Array, shares: Any) -> Array:
    """What `np.quantile` gives for the values, each repeated `counts` times."""
    order = np.argsort(values)
    upto = np.cumsum(counts[order])
    rank = np.asarray(shares) * (upto[-1] - 1)
    below, above = (
        values[order][np.searchsorted(upto, r, side="right")]
        for r in (np.floor(rank), np.ceil(rank))
    )
    return np.asarray(below + (above - below) * (rank - np.floor(rank)))


def whole_if_possible(values: Array) -> Array:
    """Ages as integers where all of them are whole."""
    whole = np.isfinite(values).all() and (values == np.round(values)).all()
    return values.astype(np.int64) if whole else values


def square_root(values: Array) -> Array:
    """The root of a variance. At 0, where it has no derivative, it is fixed."""
    return np.sqrt(np.where(values.real <= 0, 0, values))


def indicator(number: Array, size: int, values: Array | None = None) -> Matrix:
    """[row, number]: 1, or the row's value, at each row's number."""
    data = np.ones(len(number)) if values is None else values
    return scipy.sparse.csr_array((data, number, np.arange(len(number) + 1)), (len(number), size))


def independent_columns(matrix: Array, tolerance: float, lengths: Array | None = None) -> Array:
    """Which columns are not, within a tolerance of their length, sums of earlier ones."""
    lengths = np.linalg.norm(matrix, axis=0) if lengths is None else lengths
    basis, kept = np.empty((len(matrix), 0)), np.zeros(matrix.shape[1], dtype=bool)
    for i, column in enumerate(matrix.T):
        for _ in range(2):  # once more, to mend the rounding of the first projection
            column = column - basis @ (column @ basis)
        rest = np.linalg.norm(column)
        if rest > tolerance * lengths[i]:
            basis, kept[i] = np.column_stack([basis, column / rest]), True
    return kept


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
