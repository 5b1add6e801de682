"""The parts of a saved file that tables and chains share: lists of numbers, and the blocks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.uncertainty import Block, Overlap, Scaling


def as_lists(arrays: list[Array | None]) -> Any:
    flat = [None if array is None else array.astype(float).ravel() for array in arrays]
    return pa.array(flat, pa.large_list(pa.float64()))


def pack_blocks(blocks: Sequence[Block]) -> dict[str, Any]:
    overlaps = [None if b.overlap is None else _pack_overlap(b.overlap) for b in blocks]
    return {
        "blocks": [[b.source, b.name, b.width] for b in blocks],
        "overlaps": overlaps,
        "df": [None if np.isinf(b.df) else b.df for b in blocks],
        "scalings": [b.scaling for b in blocks],
    }


def _pack_overlap(overlap: Overlap) -> dict[str, Any]:
    pooled = overlap.pooled()
    overlap = pooled if (pooled.complete == overlap.complete).all() else overlap
    packed: dict[str, Any] = {"cells": overlap.reach.shape[0]}
    packed["classes"] = None if overlap.classes is None else overlap.classes.tolist()
    for name in ("loadings", "explained", "complete"):
        packed[name] = getattr(overlap, name).tolist()
    for name in ("influence", "reach"):
        matrix = getattr(overlap, name).tocoo()
        packed[name] = [matrix.row.tolist(), matrix.col.tolist(), matrix.data.tolist()]
    return packed


def _unpack_overlap(packed: dict[str, Any]) -> Overlap:
    shape = (packed["cells"], len(packed["complete"]))
    influence, reach = (
        scipy.sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)
        for rows, columns, values in (packed["influence"], packed["reach"])
    )
    loadings, explained = (np.array(packed[name], float) for name in ("loadings", "explained"))
    classes = None if packed["classes"] is None else np.array(packed["classes"], int)
    return Overlap(
        loadings, influence, reach, explained, np.array(packed["complete"], bool), classes
    )


def unpack_blocks(header: dict[str, Any]) -> tuple[Block, ...]:
    absent = [None] * len(header["blocks"])  # in version 1
    further = (header.get(name, absent) for name in ("overlaps", "df", "scalings"))
    return tuple(
        Block(
            source,
            name,
            width,
            None if overlap is None else _unpack_overlap(overlap),
            np.inf if df is None else df,
            None if scaling is None else Scaling(tuple(scaling[0]), *scaling[1:]),
        )
        for (source, name, width), overlap, df, scaling in zip(
            header["blocks"], *further, strict=True
        )
    )
