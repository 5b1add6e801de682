"""The fit that a DataFrame remembers.

pandas builds a new accessor at each `df.dtms`, and `attrs` would pass a fit on to filtered frames.
So a fit is kept in a plain attribute of the frame, which pandas neither copies nor pickles.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._api.fitting import fit_model
from tidydtms._api.model import Model
from tidydtms._core.arrays import Array
from tidydtms._core.columns import column_names, get
from tidydtms._core.shards import Local
from tidydtms._fit.plan import FitOptions, FitPlan
from tidydtms._fit.route import Route
from tidydtms._formula.formula import Scope


@dataclass(frozen=True)
class _Memory:
    model: Model
    plan: FitPlan
    fingerprint: list[Any]


_ATTRIBUTE = "_dtms_fit"
_MOST_COPIED = 1 << 22
"""Bytes of a column up to which a copy, which is faster to compare, is kept in place of a hash."""


def fit_and_remember(frame: pd.DataFrame, options: FitOptions, scope: Scope) -> Model:
    plan = FitPlan(frame, options, scope)
    model = fit_model(Local(frame), plan, Route())
    vars(frame)[_ATTRIBUTE] = _Memory(model, plan, _fingerprint(frame, plan.names, keep=True))
    return model


def options_of(frame: pd.DataFrame) -> FitOptions | None:
    memory: _Memory | None = vars(frame).get(_ATTRIBUTE)
    return None if memory is None else memory.plan.options


def recall(frame: pd.DataFrame) -> Model | None:
    """The frame's model, fitted again if the columns that it used have changed."""
    memory: _Memory | None = vars(frame).get(_ATTRIBUTE)
    if memory is None:
        return None
    plan = memory.plan
    if _fingerprint(frame, plan.names) == memory.fingerprint:
        return memory.model
    return fit_and_remember(
        frame, plan.options, (plan.formula.context() if plan.formula else {}).get
    )


def _fingerprint(frame: pd.DataFrame, names: list[Hashable], keep: bool = False) -> list[Any]:
    present = column_names(frame)
    return [_mark(get(frame, name), keep) if present.count(name) == 1 else None for name in names]


class _Arrow:
    """Arrow arrays never change, so the same object needs no second look."""

    def __init__(self, array: Any) -> None:
        self.array = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Arrow) and (
            self.array is other.array or self.array == other.array
        )


@dataclass(frozen=True, eq=False)
class _Bits:
    """Equal if every bit is, which holds for NaN too."""

    values: Array

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Bits) or self.values.dtype != other.values.dtype:
            return False
        bits = f"u{min(self.values.itemsize, 8)}"
        return np.array_equal(self.values.view(bits), other.values.view(bits))


def _mark(column: pd.Series[Any], keep: bool) -> object:
    """Something that changes whenever the column's values do."""
    values: Any = column.array
    meaning: object
    if isinstance(values, pd.arrays.ArrowExtensionArray):
        return _Arrow(values.__arrow_array__())
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        codes, meaning = column.to_numpy(), column.dtype.str
    elif isinstance(values, pd.Categorical):
        codes, meaning = values.codes, values.categories.tolist()
    else:
        codes, uniques = pd.factorize(column)
        meaning = pd.util.hash_array(np.asarray(uniques), categorize=False).tobytes()
    if codes.nbytes <= _MOST_COPIED:
        return _Bits(codes.copy() if keep else np.ascontiguousarray(codes)), meaning
    return hashlib.sha1(np.ascontiguousarray(codes).data, usedforsecurity=False).digest(), meaning
