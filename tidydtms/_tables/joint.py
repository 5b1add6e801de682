"""The joint covariance of a result's rows, and the Wald test on it."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct
from tidydtms._core.errors import DtmsError, InferenceWarning, agreeing, check_limit, counted, warn
from tidydtms._core.labels import text
from tidydtms._tables.intervals import RATIO, Estimates, combined_df, support, within_and_between
from tidydtms._tables.result import AGE_PARTS, Result, make_table

_RANK = 1e-7
"""Singular values of the standardised loadings below this share of the largest are rounding."""


def covariance(result: Result, index: pd.Index[Any]) -> pd.DataFrame:
    check_limit("rows of a covariance matrix", len(index), "Filter the table first.")
    loadings = result.uncertainty.loadings()
    return pd.DataFrame(loadings @ loadings.T, index=index, columns=index, copy=False)


def wald(result: Result, null: Any) -> pd.DataFrame:
    null = result.support["kind"] == RATIO if null is None else null
    try:
        target = np.broadcast_to(np.asarray(null, dtype=float), result.estimates.shape)
    except (TypeError, ValueError):
        target = np.full(1, np.nan)
    if not np.isfinite(target).all():
        raise DtmsError(
            "`null` must be a number, or one for each row. The table has "
            f"{counted(len(result.frame), 'row')}."
        )
    errors = result.uncertainty.standard_errors()
    unknown = np.isnan(errors)
    if unknown.any():
        raise DtmsError(
            f"{counted(unknown.sum(), 'row has', 'rows have')} no estimate or no known covariance, "
            "and cannot be tested. Drop such rows with dropna(subset='std_error')."
        )
    varying, off = errors > 0, result.estimates - target
    logs = result.schema.on_log_scale(result.support) & (target > 0)
    off[logs] = result.estimates[logs] * np.log(result.estimates[logs] / target[logs])
    if not varying.any():
        raise DtmsError(
            "Every row is fixed by definition, with no error, so there is nothing to test."
        )
    loadings, between = result.uncertainty.loadings(), None
    if result.imputed:
        loadings, between = within_and_between(result.imputed)
    scaled = loadings[varying] / errors[varying, None]
    direction, size, _ = np.linalg.svd(scaled, full_matrices=False)
    rank = int(np.count_nonzero(size > _RANK * size[0]))
    if result.uncertainty.bootstrapped and rank >= scaled.shape[1] - 1:
        raise DtmsError(
            f"{scaled.shape[1]} replicates are too few to test so many rows. Draw more."
        )
    z = off[varying] / errors[varying]
    along = z @ direction[:, :rank]
    rest = np.linalg.norm(z - direction[:, :rank] @ along)
    fixed_off = np.abs(off[~varying]) > 1e-9 * np.maximum(1, np.abs(result.estimates).max())
    design = result.uncertainty.df
    # A sandwich has no higher rank than the design has degrees of freedom, so it may hide further rows.
    hidden = rank == design and rest > 1e-4 * np.linalg.norm(z)
    if rank > design or hidden:
        warn(
            InferenceWarning,
            f"The design has {design:g} {agreeing(design, 'degree', 'degrees')} of freedom, too few "
            "to test so many things at once, so the p-value is NaN. Test fewer rows.",
        )
    elif fixed_off.any() or rest > 0.1 * np.linalg.norm(z) + 1e-6:
        warn(
            InferenceWarning,
            "Some rows, or sums of rows, are fixed by the model at values other than `null`. The test "
            "covers only what can vary. Check `null`, or leave out totals and fixed rows.",
        )
    statistic = float(((along / size[:rank]) ** 2).sum())
    # Estimating the covariance from d degrees of freedom makes W (d - k + 1) / (d k) an F.
    df_error, shrink = design - rank + 1, 1 - (rank - 1) / design
    if between is not None:
        whitened = (between[varying] / errors[varying, None]).T @ direction[:, :rank] / size[:rank]
        increase = float(np.square(whitened).sum()) / rank
        statistic /= 1 + increase
        df_error = _imputed_df(increase, rank, len(result.imputed), df_error)
    if rank > design or hidden:
        p_value = df_error = np.nan
    elif np.isinf(df_error):
        p_value = float(scipy.special.chdtrc(rank, statistic))
    else:
        p_value = float(scipy.special.fdtrc(rank, df_error, statistic * shrink / rank))
    return pd.DataFrame(
        {
            "statistic": [statistic],
            "df": [rank],
            "p_value": [p_value],
            "df_error": [float(df_error)],
        }
    )


def wald_if_possible(result: Result) -> dict[Any, Any]:
    """As one row among others: of the rows that vary, and NaN if there are none."""
    varying = np.flatnonzero(result.uncertainty.standard_errors() > 0)
    if not len(varying):
        return {"statistic": np.nan, "df": 0, "p_value": np.nan, "df_error": np.nan}
    return wald(result.take(varying), 0).to_dict("records")[0]


def _imputed_df(increase: float, rank: int, imputations: int, design: float) -> float:
    """After Li, Raghunathan and Rubin (1991), for the mean relative `increase` in variance.

    A few imputations cannot estimate the covariance between them, so it is taken as a multiple of that
    within. For one row this is the row's own t test.
    """
    t, between = rank * (imputations - 1), increase / (1 + increase)
    reciprocal = 2 * between**2 / (t * (1 + 1 / rank))
    if t > 4 and rank > 1:
        reciprocal = increase**2 / (4 * increase**2 + (t - 4) * (increase + 1 - 2 / t) ** 2)
    return float(combined_df(reciprocal, between, design))


# Any function of a result's estimates, with its uncertainty.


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

    values, errors = np.zeros((len(estimate), shifts.shape[1])), given.uncertainty.standard_errors()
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
            raise DtmsError(
                "The Series from derive()'s function has more index levels than the table has keys. "
                "Drop a level from its index."
            )
        labels[free] = names
    parts = {"age_range": list(AGE_PARTS), "group": list(schema.by_columns.values())}
    for key, names in parts.items():
        if key in labels and names:
            known = frame.drop_duplicates(key).set_index(key)[names].reindex(labels[key])
            labels |= {name: known[name].to_numpy() for name in names}
    return labels
