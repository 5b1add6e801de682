"""The joint covariance of a result's rows, and the Wald test on it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.errors import DtmsError, InferenceWarning, check_limit, warn
from tidydtms._tables.result import Result
from tidydtms._tables.rubin import combined_df, within_and_between
from tidydtms._tables.support import RATIO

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
            f"`null` must be a number, or one for each of the {len(result.frame)} rows."
        )
    errors = result.uncertainty.errors()
    unknown = np.isnan(errors)
    if unknown.any():
        raise DtmsError(
            f"{unknown.sum():,} of {len(errors):,} rows have no estimate or no known covariance, so "
            "they cannot be tested. Drop them with dropna(subset='std_error')."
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
            f"The design has {design:g} degrees of freedom, too few to test so many things at once, so "
            "the p-value is NaN. Test fewer rows.",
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
    varying = np.flatnonzero(result.uncertainty.errors() > 0)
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
