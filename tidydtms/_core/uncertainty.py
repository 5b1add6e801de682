"""The sampling error of a set of numbers, in a form that any subset of them keeps."""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, indicator


@dataclass(frozen=True, eq=False)
class Overlap:
    """How the variables behind some observed initial shares covary with others of the same fit.

    They stand for the shares' residuals from a regression on the parameters. Two sets of such
    residuals, a and b, have the covariance `influence_a' reach_b - explained_a explained_b'`.
    """

    loadings: Array
    """[share, variable]"""
    influence: Matrix
    """[start cell, share]: what a unit of weight in the cell adds to the share."""
    reach: Matrix
    """[start cell, share]: the uncentred covariance of the cell's weight and the share."""
    explained: Array
    """[share, stratum or parameter variable]"""
    complete: Array
    """[share]: False where pooling the start cells has lost its influence."""
    classes: Array | None = None
    """[start cell]: its class, where ages are so ragged that a cell may be one person's."""
    units: Matrix | None = None
    """[cluster, share], for shares of people whom the start cells do not tell apart, and so are not
    `complete`. Between two such sets, `units_a' units_b` takes the place of the first product."""

    def pooled(self) -> Overlap:
        """With classes for start cells. Shares that select whole classes lose nothing."""
        if self.classes is None:
            return self
        size = np.bincount(self.classes)
        member = indicator(self.classes, len(size))
        mean = scipy.sparse.diags_array(1 / size) @ (member.T @ self.influence)
        lost = abs(member @ mean - self.influence).sum(axis=0)
        complete = self.complete & (lost <= 1e-9 * abs(self.influence).sum(axis=0))
        return replace(
            self, influence=mean, reach=member.T @ self.reach, complete=complete, classes=None
        )


class Scaling(NamedTuple):
    """A survey's rule for its replicates: the variance is the sum of `scale * (replicate - centre)**2`."""

    scales: tuple[float, ...]
    mse: bool
    """Whether the centre is the estimate, and not the replicates' mean."""
    exchangeable: bool
    """Whether each replicate estimates the whole variance, so that others can stand in for it."""


@dataclass(frozen=True)
class Block:
    """A run of columns of an `Uncertainty`. Equal blocks stand for the same random variables.

    Different blocks are independent, unless they have one source and each has an `overlap`.
    """

    source: str
    name: str
    width: int
    overlap: Overlap | None = field(default=None, compare=False)
    df: float = np.inf
    """The degrees of freedom of the design that it comes from."""
    scaling: Scaling | None = None
    """For replicate weights; the bootstrap has none."""


def design_df(df: float) -> float:
    """From 500 up, t is as good as normal."""
    return float(df) if df < 500 else np.inf


def new_source() -> str:
    return uuid.uuid4().hex


@dataclass(frozen=True)
class Uncertainty:
    """One row of `values` for each estimate.

    Under the delta method the columns are loadings on independent standard normal variables, so
    that the covariance is `values @ values.T`. If `replicated`, they are replicates less
    the estimate. A row of NaN, or no columns at all, means that the error is not known.
    """

    values: Array
    blocks: tuple[Block, ...] = ()
    replicated: bool = False

    @classmethod
    def unknown(cls, rows: int) -> Uncertainty:
        return cls(np.empty((rows, 0)))

    def with_values(self, values: Array) -> Uncertainty:
        return replace(self, values=values)

    @property
    def df(self) -> float:
        return min((block.df for block in self.blocks), default=np.inf)

    @property
    def bootstrapped(self) -> bool:
        """Whether the replicates spread as the estimate does, so that they have percentiles."""
        return self.replicated and self.blocks[0].scaling is None

    def loadings(self) -> Array:
        """A matrix whose product with its transpose is the covariance."""
        if not self.blocks:
            return np.full((len(self.values), 1), np.nan)
        if not self.replicated:
            return self.values
        defined = ~np.isnan(self.values)
        count = defined.sum(axis=1, keepdims=True)
        filled = np.where(defined, self.values, 0)
        centred = np.where(defined, filled - filled.sum(axis=1, keepdims=True) / count.clip(1), 0)
        scaling = self.blocks[0].scaling
        if scaling is None:
            return np.where(count > 1, centred / np.sqrt((count - 1).clip(1)), np.nan)
        scales = np.array(scaling.scales)
        known = (defined @ scales / scales.sum())[:, None]
        enough = count > 1 if scaling.exchangeable else count == len(scales)
        deviations = filled if scaling.mse else centred
        return np.where(enough, deviations * np.sqrt(scales / known.clip(1e-300)), np.nan)

    def errors(self) -> Array:
        loadings = self.loadings()
        errors: Array = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))
        return errors

    def without_noise(self, floor: Array) -> Uncertainty:
        """Rows whose error is below `floor`, the level of rounding, become exactly fixed."""
        noise = self.errors() <= floor
        return self.with_values(np.where(noise[:, None], 0.0, self.values)) if noise.any() else self


def root(covariance: Array, floor: Array | float = 0.0) -> tuple[Array, Array]:
    """Loadings for a covariance that may be singular, and the matrix that undoes them.

    Variances at or below `floor` are rounding noise.
    """
    variance = np.diag(covariance)
    scale = np.sqrt(np.where(variance > floor, variance, np.inf))
    size, direction = np.linalg.eigh(covariance / np.outer(scale, scale))
    kept = size > 1e-13 * size.max(initial=1.0)
    size, direction = np.sqrt(size[kept]), direction[:, kept]
    loadings = np.where(np.isfinite(scale), scale, 0)[:, None] * direction * size
    return loadings, (direction / size).T / scale
