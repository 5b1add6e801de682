"""Any function of a result's estimates, with its uncertainty."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import text
from tidydtms._tables.result import AGE_PARTS, Result, make_table

_DERIVED = "derived"
_STEP = 1e-3
"""In standard errors. A user's function need not be analytic, so differences are used."""


def derive(result: Result, function: Callable[[pd.Series[float]], Any]) -> pd.DataFrame:
    index = pd.MultiIndex.from_frame(result.frame[list(result.schema.keys)])

    def call(values: Array) -> pd.Series[float]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.PerformanceWarning)  # about unsorted keys
            answer = function(pd.Series(values, index=index, name="estimate", copy=True))
        if isinstance(answer, numbers.Real) or (isinstance(answer, np.ndarray) and not answer.ndim):
            return pd.Series([float(answer)], index=[_DERIVED])
        if not isinstance(answer, pd.Series) or answer.dtype.kind not in "fiub" or not len(answer):
            raise DtmsError(
                "The function in derive() must return a number or a Series of numbers, not "
                f"{type(answer).__name__}."
            )
        return answer

    first = call(result.estimates)
    if first.index.has_duplicates:
        raise DtmsError("The Series from derive()'s function has equal labels. Make them differ.")

    def shifted(shift: Array) -> Array:
        answer = call(result.estimates + shift)
        answer = answer if answer.index.equals(first.index) else answer.reindex(first.index)
        values = answer.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isinf(values), np.nan, values)

    estimate = shifted(np.zeros(len(index)))
    values = _deviations(result, shifted, estimate)
    values[np.isnan(estimate)] = np.nan
    labels, schema = (
        _labels(result, first.index),
        replace(result.schema, kind=_DERIVED, contrasts=()),
    )
    return make_table(labels, estimate, result.uncertainty.with_values(values), schema)


def _deviations(result: Result, shifted: Callable[[Array], Array], estimate: Array) -> Array:
    uncertainty = result.uncertainty.values
    if result.uncertainty.replicated:
        return np.column_stack([shifted(shift) - estimate for shift in uncertainty.T])

    def slope(direction: Array) -> Array:
        near, far = (
            shifted(k * _STEP * direction) - shifted(-k * _STEP * direction) for k in (1, 2)
        )
        return np.asarray((8 * near - far) / (12 * _STEP))

    values, errors = np.zeros((len(estimate), uncertainty.shape[1])), result.uncertainty.errors()
    if not uncertainty.size:
        return values
    unknown = np.isnan(errors) & ~np.isnan(result.estimates)
    known = np.flatnonzero(errors > 0)
    if len(known) <= uncertainty.shape[1]:
        for row in known:
            values += np.outer(slope(_only(row, errors)), uncertainty[row] / errors[row])
    else:
        values = np.column_stack([slope(direction) for direction in np.nan_to_num(uncertainty).T])
    for row in np.flatnonzero(unknown):  # what depends on such a row has no known error either
        values[slope(_only(row, 1 + np.abs(result.estimates))) != 0] = np.nan
    return values


def _only(row: np.intp, sizes: Array) -> Array:
    return np.where(np.arange(len(sizes)) == row, sizes, 0)


def _labels(result: Result, index: pd.Index[Any]) -> dict[str, Any]:
    """Keys come from the index if it has them, stay if they are constant, or else read "derived"."""
    frame, schema = result.frame, result.schema
    labels: dict[str, Any] = {}
    for key in schema.keys:
        constant = frame[key].nunique(dropna=False) == 1
        if key in index.names:
            labels[key] = index.get_level_values(key).to_numpy()
        else:
            labels[key] = np.repeat(frame[key].iloc[0] if constant else _DERIVED, len(index))
    other_levels = [
        index.get_level_values(i) for i, name in enumerate(index.names) if name not in schema.keys
    ]
    free = next(
        (k for k in ("reward", "term", *schema.keys) if k in labels and k not in index.names), None
    )
    if other_levels or (free == "reward"):
        names = [", ".join(map(text, row)) for row in zip(*other_levels, strict=True)] or [
            _DERIVED
        ] * len(index)
        if free is None:
            raise DtmsError("The Series from derive()'s function has more index levels than keys.")
        labels[free] = names
    parts = {"age_range": list(AGE_PARTS), "group": list(schema.by_columns.values())}
    for key, names in parts.items():
        if key in labels and names:
            known = frame.drop_duplicates(key).set_index(key)[names].reindex(labels[key])
            labels |= {name: known[name].to_numpy() for name in names}
    return labels
