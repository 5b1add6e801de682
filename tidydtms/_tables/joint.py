"""What the joint uncertainty of a result's rows gives.

That is their covariance, a Wald test of all of them, and the error of any function of them.
"""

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
from tidydtms._tables.result import AGE_PARTS, Result, check_size, make_table

_RANK = 1e-7
"""Singular values of the standardised loadings below this share of the largest are rounding."""
_DERIVED = "derived"
_STEP = 1e-3
"""The step of a numerical derivative, in standard errors. A user's function need not be analytic,
so a complex step cannot be used."""


def covariance(result: Result, index: pd.Index[Any]) -> pd.DataFrame:
    """Return the covariance matrix of the rows, labelled by `index` on both sides."""
    check_limit("rows of a covariance matrix", len(index), "Filter the table first.")
    check_size("cov()", len(index), result.by_imputation[:1], copies=0)
    loadings = result.uncertainty.loadings()
    return pd.DataFrame(loadings @ loadings.T, index=index, columns=index, copy=False)


def wald(result: Result, null: Any) -> pd.DataFrame:
    """Return the Wald test that all rows equal `null`: by default 1 for a ratio, and otherwise 0.

    Rows may be sums of others, so the statistic W uses a generalised inverse of their covariance,
    and has its rank k as degrees of freedom. If the covariance is estimated with d degrees of
    freedom, W (d - k + 1) / (d k) is referred to F(k, d - k + 1).
    """
    check_size("wald()", len(result.frame), result.by_imputation, copies=3)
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
    varying = errors > 0
    off = result.estimates - target
    logs = result.schema.on_log_scale(result.support) & (target > 0)
    off[logs] = result.estimates[logs] * np.log(result.estimates[logs] / target[logs])
    if not varying.any():
        raise DtmsError(
            "Every row is fixed by definition, with no error, so there is nothing to test."
        )
    loadings, between = result.uncertainty.loadings(), None
    if result.imputed:
        loadings, between = within_and_between(result.imputed)
    # The rank is judged in units of each row's own error, so that the rows' scales do not matter.
    scaled = loadings[varying] / errors[varying, None]
    directions, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    rank = int(np.count_nonzero(sizes > _RANK * sizes[0]))
    directions, sizes = directions[:, :rank], sizes[:rank]
    if result.uncertainty.bootstrapped and rank >= scaled.shape[1] - 1:
        raise DtmsError(
            f"{scaled.shape[1]} replicates are too few to test so many rows. Draw more."
        )
    z = off[varying] / errors[varying]
    along = z @ directions
    rest = np.linalg.norm(z - directions @ along)  # the part of z in which the rows cannot vary
    fixed_off = np.abs(off[~varying]) > 1e-9 * np.maximum(1, np.abs(result.estimates).max())
    design = result.uncertainty.df
    # A sandwich's rank is at most the design's degrees of freedom, so the true rank may be higher.
    too_many = rank > design or (rank == design and rest > 1e-4 * np.linalg.norm(z))
    if too_many:
        warn(
            InferenceWarning,
            f"The design has {design:g} {agreeing(design, 'degree', 'degrees')} of freedom, too "
            "few to test so many things at once, so the p-value is NaN. Test fewer rows.",
        )
    elif fixed_off.any() or rest > 0.1 * np.linalg.norm(z) + 1e-6:
        warn(
            InferenceWarning,
            "Some rows, or sums of rows, are fixed by the model at values other than `null`. The "
            "test covers only what can vary. Check `null`, or leave out totals and fixed rows.",
        )
    statistic = float(((along / sizes) ** 2).sum())
    df_error = design - rank + 1
    if between is not None:
        # The mean relative increase in variance is (1 + 1/m) trace(B U^-1) / k.
        whitened = (between[varying] / errors[varying, None]).T @ directions / sizes
        increase = float(np.square(whitened).sum()) / rank
        statistic /= 1 + increase
        df_error = _imputed_df(increase, rank, len(result.imputed), df_error)
    if too_many:
        p_value = df_error = np.nan
    elif np.isinf(df_error):
        p_value = float(scipy.special.chdtrc(rank, statistic))
    else:
        f = statistic * (1 - (rank - 1) / design) / rank
        p_value = float(scipy.special.fdtrc(rank, df_error, f))
    test = {"statistic": statistic, "df": rank, "p_value": p_value, "df_error": float(df_error)}
    return pd.DataFrame([test])


def wald_if_possible(result: Result) -> dict[Any, Any]:
    """Return as a record the test that all rows that vary are 0. It is NaN if none varies."""
    varying = np.flatnonzero(result.uncertainty.standard_errors() > 0)
    if not len(varying):
        return {"statistic": np.nan, "df": 0, "p_value": np.nan, "df_error": np.nan}
    return wald(result.take(varying), 0).to_dict("records")[0]


def _imputed_df(increase: float, rank: int, imputations: int, design: float) -> float:
    """Return the error degrees of freedom of a joint test, after Li, Raghunathan and Rubin (1991).

    A few imputations cannot estimate the covariance between them, so it is taken as the multiple
    `increase` of that within. A finite `design` lowers the result as in `combined_df`. For a rank
    of 1 these are the degrees of freedom of the row's own t test.
    """
    t = rank * (imputations - 1)
    between = increase / (1 + increase)
    reciprocal = 2 * between**2 / (t * (1 + 1 / rank))
    if t > 4 and rank > 1:
        reciprocal = increase**2 / (4 * increase**2 + (t - 4) * (increase + 1 - 2 / t) ** 2)
    return float(combined_df(reciprocal, between, design))


def derive(result: Result, function: Callable[[pd.Series[float]], Any]) -> pd.DataFrame:
    """Return a table of what a user's function makes of the estimates, with its uncertainty."""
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

    # The errors of the given rows are copied once, and those of the derived rows a few times.
    check_size("derive()", max(len(index), len(first)), result.by_imputation, copies=2)

    def apply(values: Array) -> Array:
        answer = call(values)
        answer = answer if answer.index.equals(first.index) else answer.reindex(first.index)
        found = answer.to_numpy(dtype=float, na_value=np.nan)
        return np.where(np.isinf(found), np.nan, found)

    labels = _labels(result, first.index)
    estimates = [_propagate(given, apply) for given in result.by_imputation]
    schema = replace(result.schema, kind=_DERIVED, contrasts=())
    rank = _rank(result, first.index)
    return make_table(labels, estimates, schema, support(len(first)), rank=rank)


def _rank(result: Result, index: pd.Index[Any]) -> Array | None:
    """Return the model order of derived rows that keep some keys, however the table was sorted."""
    keys = [key for key in result.schema.keys if key in index.names]
    if not keys:
        return None
    size = len(result.frame)
    both = [np.append(result.frame[k].to_numpy(object), index.get_level_values(k)) for k in keys]
    number = distinct(both)[0]
    # A derived row goes where the first of the rows with its keys went.
    lowest = np.full(len(number), np.inf)
    np.minimum.at(lowest, number[:size], result.rank)
    return np.argsort(np.argsort(lowest[number[size:]], kind="stable"))


def _propagate(given: Estimates, function: Callable[[Array], Array]) -> Estimates:
    """Return a function of some estimates, with its uncertainty.

    The function is applied to each replicate. Under the delta method it is differentiated, along
    the rows or along the columns of the loadings, whichever are fewer.
    """
    estimate = function(given.values)

    def slope(direction: Array) -> Array:
        """Return the derivative along a direction, by a five-point central difference."""
        near, far = (
            function(given.values + step) - function(given.values - step)
            for step in (_STEP * direction, 2 * _STEP * direction)
        )
        return np.asarray((8 * near - far) / (12 * _STEP))

    def slope_in(row: np.intp, size: float) -> Array:
        return slope(np.where(np.arange(len(given.values)) == row, size, 0))

    sizes = given.uncertainty.standard_errors()
    varying = np.flatnonzero(sizes > 0)
    # The function never sees an unknown error, which a sum in pandas would skip as missing.
    unknown = np.isnan(given.uncertainty.values) & ~np.isnan(given.values)[:, None]
    given_errors = np.nan_to_num(given.uncertainty.values)
    errors = np.zeros((len(estimate), given_errors.shape[1]))
    if given.uncertainty.replicated:
        for column, change in enumerate(given_errors.T):
            errors[:, column] = function(given.values + change) - estimate
    elif len(varying) <= errors.shape[1]:
        for row in varying:
            errors += np.outer(slope_in(row, sizes[row]), given_errors[row] / sizes[row])
    else:
        for column, direction in enumerate(given_errors.T):
            errors[:, column] = slope(direction)
    for row in np.flatnonzero(unknown.any(axis=1)):  # what depends on such a row is unknown too
        depends = slope_in(row, 1 + abs(given.values[row])) != 0
        errors[np.ix_(depends, unknown[row])] = np.nan
    errors[np.isnan(estimate)] = np.nan
    return Estimates(estimate, given.uncertainty.with_values(errors))


def _labels(result: Result, index: pd.Index[Any]) -> dict[str, Any]:
    """Return the label columns of derived rows, from the `index` of the function's Series.

    A key that the index lacks keeps its value if that is constant, and otherwise reads "derived".
    Levels of the index that are no keys are written into the first key that it lacks.
    """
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
    lacking = [k for k in ("reward", "term", *schema.keys) if k in labels and k not in index.names]
    if other_levels and not lacking:
        raise DtmsError(
            "The Series from derive()'s function has more index levels than the table has keys. "
            "Drop a level from its index."
        )
    if other_levels:
        labels[lacking[0]] = [", ".join(map(text, row)) for row in zip(*other_levels, strict=True)]
    elif "reward" in lacking:  # the rows are no longer the reward that they came from
        labels["reward"] = [_DERIVED] * len(index)
    parts = {"age_range": list(AGE_PARTS), "group": list(schema.by_columns.values())}
    for key, names in parts.items():
        if key in labels and names:
            known = frame.drop_duplicates(key).set_index(key)[names].reindex(labels[key])
            labels |= {name: known[name].to_numpy() for name in names}
    return labels
