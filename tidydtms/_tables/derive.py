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
from tidydtms._core.codes import distinct
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import text
from tidydtms._tables.result import AGE_PARTS, Result, make_table
from tidydtms._tables.rubin import Estimates
from tidydtms._tables.support import support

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

    def apply(values: Array) -> Array:
        answer = call(values)
        answer = answer if answer.index.equals(first.index) else answer.reindex(first.index)
        numbers = answer.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isinf(numbers), np.nan, numbers)

    def derived(given: Estimates) -> Estimates:
        estimate = apply(given.values)
        values = _deviations(given, lambda shift: apply(given.values + shift), estimate)
        values[np.isnan(estimate)] = np.nan
        return Estimates(estimate, given.uncertainty.with_values(values))

    labels, schema = (
        _labels(result, first.index),
        replace(result.schema, kind=_DERIVED, contrasts=()),
    )
    estimates = [derived(given) for given in result.by_imputation]
    return make_table(
        labels, estimates, schema, support(len(first)), rank=_rank(result, first.index)
    )


def _rank(result: Result, index: pd.Index[Any]) -> Array | None:
    """Rows that keep some keys keep their model order, however the table was sorted."""
    keys = [key for key in result.schema.keys if key in index.names]
    if not keys:
        return None
    size = len(result.frame)
    both = [np.append(result.frame[k].to_numpy(object), index.get_level_values(k)) for k in keys]
    number = distinct(both)[0]
    lowest = np.full(len(number), np.inf)
    np.minimum.at(lowest, number[:size], result.rank)
    return np.argsort(np.argsort(lowest[number[size:]], kind="stable"))


def _deviations(given: Estimates, shifted: Callable[[Array], Array], estimate: Array) -> Array:
    """The function never sees an unknown shift, which a sum in pandas would skip as missing."""
    missing = np.isnan(given.uncertainty.values) & ~np.isnan(given.values)[:, None]
    shifts = np.nan_to_num(given.uncertainty.values)

    def slope(direction: Array) -> Array:
        near, far = (
            shifted(k * _STEP * direction) - shifted(-k * _STEP * direction) for k in (1, 2)
        )
        return np.asarray((8 * near - far) / (12 * _STEP))

    values, errors = np.zeros((len(estimate), shifts.shape[1])), given.uncertainty.errors()
    if not shifts.size:
        return values
    known = np.flatnonzero(errors > 0)
    if given.uncertainty.replicated:
        values = np.column_stack([shifted(shift) - estimate for shift in shifts.T])
    elif len(known) <= shifts.shape[1]:
        for row in known:
            values += np.outer(slope(_only(row, errors)), shifts[row] / errors[row])
    else:
        values = np.column_stack([slope(direction) for direction in shifts.T])
    for row in np.flatnonzero(missing.any(axis=1)):  # what depends on such a row is unknown too
        depends = slope(_only(row, 1 + np.abs(given.values))) != 0
        values[np.ix_(depends, missing[row])] = np.nan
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
