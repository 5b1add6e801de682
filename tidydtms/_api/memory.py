"""The fit that a DataFrame remembers.

pandas builds a new accessor at each `df.dtms`, and `attrs` would pass a fit on to filtered frames.
So fits are kept here by the frame's identity, until the frame is collected.
"""

from __future__ import annotations

import hashlib
import weakref
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._api.fitting import fit_model
from tidydtms._api.model import Model
from tidydtms._core.columns import column_names, get
from tidydtms._core.shards import Local
from tidydtms._estimation.estimate import Plan
from tidydtms._estimation.fit import FitOptions


@dataclass(frozen=True)
class _Memory:
    model: Model
    plan: Plan
    fingerprint: bytes


_FITS: dict[int, _Memory] = {}


def fit_and_remember(frame: pd.DataFrame, options: FitOptions, scope: Mapping[str, Any]) -> Model:
    plan = Plan(frame, options, scope)
    model = fit_model(Local(frame), plan)
    if id(frame) not in _FITS:
        weakref.finalize(frame, _FITS.pop, id(frame), None)
    _FITS[id(frame)] = _Memory(model, plan, _fingerprint(frame, plan.names))
    return model


def recall(frame: pd.DataFrame) -> Model | None:
    """The frame's model, fitted again if the columns that it used have changed."""
    memory = _FITS.get(id(frame))
    if memory is None:
        return None
    plan = memory.plan
    if _fingerprint(frame, plan.names) == memory.fingerprint:
        return memory.model
    return fit_and_remember(frame, plan.options, plan.formula.context() if plan.formula else {})


def _fingerprint(frame: pd.DataFrame, names: list[Hashable]) -> bytes:
    digest, present = hashlib.sha1(usedforsecurity=False), column_names(frame)
    for name in names:
        if present.count(name) != 1:
            return b""
        column = get(frame, name)
        digest.update(f"{column.dtype} {len(column)}".encode())
        for buffer in _buffers(column):
            digest.update(buffer)
    return digest.digest()


def _buffers(column: pd.Series[Any]) -> Iterator[Any]:
    """Bytes that change whenever the column's values do."""
    values: Any = column.array
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        yield np.ascontiguousarray(values)
    elif isinstance(values, pd.arrays.ArrowExtensionArray):
        for chunk in values.__arrow_array__().chunks:
            for part in (chunk, *([chunk.dictionary] if hasattr(chunk, "dictionary") else [])):
                yield f"{part.offset} {len(part)}".encode()
                yield from filter(None, part.buffers())
    else:
        categorical = isinstance(values, pd.Categorical)
        codes, uniques = (values.codes, values.categories) if categorical else pd.factorize(column)
        yield np.ascontiguousarray(codes)
        yield pd.util.hash_array(np.asarray(uniques), categorize=False)
