"""Columns as small integer codes, which keep work on large panels fast and its memory low."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array, blocks
from tidydtms._core.labels import text

_BLOCK = 1 << 15
"""The rows that are handled at once where numpy would otherwise copy a whole column as int64."""


@dataclass(frozen=True)
class Coded:
    """A column as positions in its distinct `values`, with -1 for missing. Some may be unused."""

    codes: Array
    values: pd.Index[Any]
    ranked: bool = False
    """Whether the user chose the order of `values`, as in a categorical column."""

    def take(self, index: Array | slice) -> Coded:
        if isinstance(index, slice) or index.dtype == bool:
            return Coded(self.codes[index], self.values, self.ranked)
        return Coded(look_up(self.codes, index), self.values, self.ranked)


def index_type(size: int) -> type[np.signedinteger[Any]]:
    """Return the narrowest integer type that holds `size`."""
    return (np.int8, np.int16, np.int32, np.int64)[sum(size >= 2**bits for bits in (7, 15, 31))]


def recode(codes: Array, table: Sequence[int] | Array) -> Array:
    """Replace each code by its entry in `table`. The code -1, for missing, stays."""
    padded = np.append(np.asarray(table, dtype=np.int64), -1)
    return look_up(padded.astype(index_type(int(padded.max()) + 1)), codes)


def look_up(table: Array, codes: Array) -> Array:
    """Return `table[codes]`.

    Indexing is slow for narrow codes, and `take` would copy them all as int64, so it gets blocks.
    """
    found = np.empty(codes.shape, table.dtype)
    for part in blocks(codes.shape[-1], _BLOCK):
        found[..., part] = table.take(codes[..., part])
    return found


def tally(codes: Array, size: int, weights: Array | None = None) -> Array:
    """Return the count, or the sum of `weights`, for each of `size` codes, like `np.bincount`."""
    total = np.zeros(size)
    for part in blocks(len(codes), max(_BLOCK, size)):
        total += np.bincount(codes[part], None if weights is None else weights[part], size)
    return total


def encode(column: pd.Series[Any]) -> Coded:
    """Code a column of any dtype. Blank text counts as missing."""
    coded = _encode(column)
    if coded.values.inferred_type in ("mixed", "mixed-integer"):  # 7 and "7" are one value
        same = pd.factorize(coded.values.map(text))[0]
        example = np.unique(same, return_index=True)[1]
        coded = Coded(recode(coded.codes, same), coded.values[example], coded.ranked)
    if isinstance(coded.values, pd.RangeIndex):
        return coded
    blank = np.asarray(coded.values.isna())
    if pd.api.types.is_string_dtype(coded.values):
        blank = blank | np.asarray(coded.values.str.strip() == "", dtype=bool)
    if not blank.any():
        return coded
    table = np.where(blank, -1, np.cumsum(~blank) - 1)
    return Coded(recode(coded.codes, table), coded.values[~blank], coded.ranked)


def _encode(column: pd.Series[Any]) -> Coded:
    """Code the values as they are. Categories and integers in a narrow range need no hashing."""
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return Coded(column.cat.codes.to_numpy(), dtype.categories, ranked=True)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        import pyarrow

        coded = _encode(pyarrow.array(column).to_pandas())
        return Coded(coded.codes, coded.values, dtype.pyarrow_dtype.ordered)
    if isinstance(dtype, np.dtype) and dtype.kind == "i" and len(column):
        values = column.to_numpy()
        low, high = int(values.min()), int(values.max())
        if high - low <= len(values):
            codes = np.empty(len(values), index_type(high - low + 1))
            np.subtract(values, low, out=codes, dtype=np.int64, casting="unsafe")
            return Coded(codes, pd.RangeIndex(low, high + 1))
    if isinstance(column.array, pd.arrays.ArrowStringArray) and len(column) > _BLOCK:
        # pandas would do the same, but copy the codes several times as int64.
        chunks = column.array.__arrow_array__().dictionary_encode().chunks
        labels = pd.Index(pd.array(chunks[-1].dictionary, dtype=dtype))
        parts = [chunk.indices.fill_null(-1).to_numpy() for chunk in chunks]
        return Coded(np.concatenate(parts, dtype=index_type(len(labels))), labels)
    codes, uniques = pd.factorize(column)
    return Coded(codes.astype(index_type(len(uniques))), uniques)


def encode_runs(column: pd.Series[Any]) -> Coded:
    """Code a column of identifiers. Where equal texts come in runs, each run is hashed once."""
    probe = column.iloc[:1000]
    if not pd.api.types.is_string_dtype(column.dtype) or _run_starts(probe).mean() > 0.5:
        return encode(column)
    starts = np.flatnonzero(_run_starts(column))
    heads = encode(column.iloc[starts])
    return Coded(np.repeat(heads.codes, np.diff(starts, append=len(column))), heads.values)


def _run_starts(column: pd.Series[Any]) -> Array:
    """Return whether each value differs from the one before it."""
    values = column.array
    try:
        changed = pd.Series(values[1:] != values[:-1]).to_numpy(dtype=bool, na_value=True)
    except TypeError:  # pd.NA among Python objects has no truth value
        return np.ones(len(column), dtype=bool)
    return np.append(True, changed)


def combine(columns: Sequence[tuple[Array, int]]) -> tuple[Array, Array]:
    """Number the distinct combinations of some columns, in their sorted order.

    Each column is given as its codes and their count. Returns the number of each row's combination,
    and for each combination one row that has it.
    """
    length = len(columns[0][0])
    space = math.prod(size for _, size in columns)
    key: Array = np.zeros(length, np.int32 if space < 2**31 else np.int64)
    size = 1
    for codes, width in columns:
        if size * width >= 2**62:
            number, example = _compact(key, size)
            key, size = number.astype(np.int64), len(example)
        key *= width
        key += codes
        size *= width
    return _compact(key, size)


def _compact(key: Array, size: int) -> tuple[Array, Array]:
    """Number the distinct keys, which are all below `size`, and find one row that has each."""
    if size > max(2 * len(key), 1 << 16):
        probe = key[:: len(key) // 2000 + 1]
        if len(np.unique(probe)) > 0.99 * len(probe):  # sorting beats hashing if little repeats
            uniques, key = np.unique(key, return_inverse=True)
        else:
            key, uniques = pd.factorize(key, sort=True)
        size = len(uniques)
    slot = np.full(size, -1, index_type(max(len(key), 1 << 16)))
    for part in blocks(len(key), _BLOCK):
        slot[key[part].astype(np.intp)] = np.arange(part.start, part.stop, dtype=slot.dtype)
    used = np.flatnonzero(slot >= 0)
    number = np.zeros(size, index_type(len(used)))
    number[used] = np.arange(len(used))
    return look_up(number, key), slot[used]


def distinct(columns: Sequence[Array | pd.Series[Any]]) -> tuple[Array, Array]:
    """Do what `combine` does, for columns of any values. Missing is a value like any other."""
    coded = []
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        coded.append((codes.astype(index_type(len(values))), len(values)))
    return combine(coded)
