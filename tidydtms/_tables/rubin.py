"""Rubin's rules for results from m imputed data sets.

With U the mean covariance within imputations, and B that between their estimates, the total is
U + (1 + 1/m) B. A row's degrees of freedom are those of Barnard and Rubin (1999): with L the share of
its total variance that lies between imputations, and d the design's degrees of freedom,

    1 / df = L^2 / (m - 1) + 1 / ((d + 1) / (d + 3) * d * (1 - L)).
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tidydtms._core.arrays import Array, ratio
from tidydtms._core.uncertainty import Block, Uncertainty, new_source


class Estimates(NamedTuple):
    """A result's numbers, from one data set."""

    values: Array
    uncertainty: Uncertainty

    def take(self, rows: Array) -> Estimates:
        return Estimates(
            self.values[rows], self.uncertainty.with_values(self.uncertainty.values[rows])
        )


def within_and_between(imputed: Sequence[Estimates]) -> tuple[Array, Array]:
    """Loadings for U, and for (1 + 1/m) B."""
    m, values = len(imputed), np.column_stack([one.values for one in imputed])
    within = np.hstack([one.uncertainty.loadings() for one in imputed]) / np.sqrt(m)
    return within, (values - values.mean(axis=1, keepdims=True)) * np.sqrt((1 + 1 / m) / (m - 1))


def pool(imputed: Sequence[Estimates]) -> Estimates:
    if len(imputed) == 1:
        return imputed[0]
    loadings = np.hstack(within_and_between(imputed))
    design = min(one.uncertainty.df for one in imputed)
    block = Block(new_source(), "imputations", loadings.shape[1], df=design)
    return Estimates(
        np.mean([one.values for one in imputed], axis=0), Uncertainty(loadings, (block,))
    )


def combined_df(rubin: Array | float, between: Array | float, design: float) -> Array:
    """Barnard and Rubin's, from the reciprocal of Rubin's own and the share between imputations."""
    observed = np.inf if np.isinf(design) else (design + 1) / (design + 3) * design * (1 - between)
    with np.errstate(divide="ignore"):
        return np.asarray(1 / (rubin + 1 / np.asarray(observed, dtype=float)))


def row_df(imputed: Sequence[Estimates], pooled: Uncertainty) -> Array | float:
    if len(imputed) == 1:
        return pooled.df
    variance = np.square(pooled.values[:, -len(imputed) :]).sum(axis=1)
    between = np.nan_to_num(ratio(variance, pooled.errors() ** 2)).clip(0, 1 - 1e-9)
    return combined_df(between**2 / (len(imputed) - 1), between, pooled.df)
