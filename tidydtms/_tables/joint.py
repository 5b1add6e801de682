"""The joint covariance of a result's rows, and the Wald test on it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.errors import DtmsError, warn
from tidydtms._tables.result import Result

_RANK = 1e-7
"""Singular values of the standardised loadings below this share of the largest are rounding."""


def covariance(result: Result, index: pd.Index[Any]) -> pd.DataFrame:
    loadings = result.uncertainty.loadings()
    return pd.DataFrame(loadings @ loadings.T, index=index, columns=index)


def wald(result: Result, null: Any) -> pd.DataFrame:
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
    if not varying.any():
        raise DtmsError(
            "Every row is fixed by definition, with no error, so there is nothing to test."
        )
    scaled = result.uncertainty.loadings()[varying] / errors[varying, None]
    direction, size, _ = np.linalg.svd(scaled, full_matrices=False)
    rank = int(np.count_nonzero(size > _RANK * size[0]))
    if result.uncertainty.replicated and rank >= scaled.shape[1] - 1:
        raise DtmsError(
            f"{scaled.shape[1]} replicates are too few to test so many rows. Draw more."
        )
    z = off[varying] / errors[varying]
    along = z @ direction[:, :rank]
    rest = np.linalg.norm(z - direction[:, :rank] @ along)
    fixed_off = np.abs(off[~varying]) > 1e-9 * np.maximum(1, np.abs(result.estimates).max())
    if fixed_off.any() or rest > 0.1 * np.linalg.norm(z) + 1e-6:
        warn(
            "Some rows, or sums of rows, are fixed by the model at values other than `null`. The test "
            "covers only what can vary. Check `null`, or leave out totals and fixed rows."
        )
    statistic = float(((along / size[:rank]) ** 2).sum())
    p_value = float(scipy.special.chdtrc(rank, statistic))
    return pd.DataFrame({"statistic": [statistic], "df": [rank], "p_value": [p_value]})
