"""The sampling error of a set of numbers, in a form that any subset of them keeps."""

from __future__ import annotations

import hashlib
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, dense, indicator
from tidydtms._core.errors import DtmsError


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

    def standard_errors(self) -> Array:
        loadings = self.loadings()
        errors: Array = np.sqrt(np.einsum("ij,ij->i", loadings, loadings))
        return errors

    def without_noise(self, floor: Array) -> Uncertainty:
        """Rows whose error is below `floor`, the level of rounding, become exactly fixed."""
        noise = self.standard_errors() <= floor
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


def stack(parts: Sequence[Uncertainty], independent: bool = False) -> Uncertainty:
    """The rows of several uncertainties. Those of one source keep their joint covariance."""
    sources = dict.fromkeys(block.source for part in parts for block in part.blocks)
    if len(sources) > 1 and not independent:
        raise DtmsError(
            "These results come from different fits, so their covariance is not known. If the "
            "fits rest on separate samples, pass independent=True; otherwise compute all the "
            "results from one model."
        )
    # Each old block becomes a new one or, through a matrix, part of one.
    becomes: dict[Block, tuple[Block, Array | None]] = {}
    for source in sources:
        runs = [[block for block in part.blocks if block.source == source] for part in parts]
        becomes |= {block: (block, None) for block in _independent_blocks(runs)}
        becomes |= _merge(list(dict.fromkeys(b for run in runs for b in run if b.overlap)))
    blocks = tuple(dict.fromkeys(block for block, _ in becomes.values()))
    columns, width = _columns(blocks), sum(block.width for block in blocks)
    replicated = len(sources) == 1 and all(part.replicated for part in parts if part.blocks)

    stacked = []
    for part in parts:
        old = part.values if replicated else part.loadings()
        new = np.full((len(old), width), 0.0 if part.blocks else np.nan)
        for block, place in _columns(part.blocks).items():
            target, matrix = becomes[block]
            new[:, columns[target]] = old[:, place] if matrix is None else old[:, place] @ matrix
        stacked.append(new)
    return Uncertainty(np.concatenate(stacked), blocks, replicated)


def _columns(blocks: Sequence[Block]) -> dict[Block, slice]:
    ends = np.cumsum([block.width for block in blocks])
    return {b: slice(end - b.width, end) for b, end in zip(blocks, ends, strict=True)}


def _independent_blocks(runs: list[list[Block]]) -> list[Block]:
    """One source's blocks without an overlap.

    Files of release 0.1 hold initial shares in such blocks, each independent of those before it.
    They can be joined only where one result's blocks continue the other's.
    """
    plain = [[block for block in run if block.overlap is None] for run in runs]
    longest = max(plain, key=len)
    if any(run != longest[: len(run)] for run in plain):
        raise DtmsError(
            "These results were saved from separate copies of one model, so the covariance of "
            "their initial shares is not known. Compute them again from the model."
        )
    return longest


def _side_by_side(overlaps: Sequence[Overlap]) -> tuple[Matrix, Matrix, Array, Array]:
    return (
        scipy.sparse.hstack([overlap.influence for overlap in overlaps], format="csr"),
        scipy.sparse.hstack([overlap.reach for overlap in overlaps], format="csr"),
        np.vstack([overlap.explained for overlap in overlaps]),
        np.concatenate([overlap.complete for overlap in overlaps]),
    )


def _covariance(overlaps: Sequence[Overlap]) -> Array:
    """Of all their shares; NaN between two that are both incomplete."""
    influence, reach, explained, complete = _side_by_side(overlaps)
    products = np.where(complete[:, None], dense(influence.T @ reach), np.nan)
    return np.asarray(np.where(complete[:, None], products, products.T) - explained @ explained.T)


def _units(overlaps: Sequence[Overlap]) -> Matrix | None:
    """Side by side, with empty columns for the shares that have none."""
    rows = next((o.units.shape[0] for o in overlaps if o.units is not None), None)
    if rows is None:
        return None
    empty = (scipy.sparse.csr_array((rows, len(o.loadings))) for o in overlaps)
    parts = [
        blank if o.units is None else o.units for o, blank in zip(overlaps, empty, strict=True)
    ]
    return scipy.sparse.hstack(parts, format="csr")


def _merge(blocks: list[Block]) -> dict[Block, tuple[Block, Array | None]]:
    """One block of independent variables in place of several that overlap."""
    if len(blocks) < 2:
        return {block: (block, None) for block in blocks}
    overlaps = [block.overlap for block in blocks if block.overlap]
    owner = np.repeat(np.arange(len(blocks)), [len(overlap.loadings) for overlap in overlaps])
    fine = {n: overlap for n, overlap in enumerate(overlaps) if overlap.classes is not None}
    if len(fine) < len(overlaps):
        overlaps = [overlap.pooled() for overlap in overlaps]
    influence, reach, explained, complete = _side_by_side(overlaps)
    covariance, units = _covariance(overlaps), _units(overlaps)

    def fill(shares: Array, known: Array) -> None:
        place = np.ix_(shares, shares)
        covariance[place] = np.where(np.isnan(known), covariance[place], known)

    if 0 < len(fine) < len(overlaps):
        fill(np.isin(owner, list(fine)), _covariance(list(fine.values())))
    if units is not None:
        averaged = abs(units).sum(axis=0) > 0
        fill(
            averaged, (dense(units.T @ units) - explained @ explained.T)[np.ix_(averaged, averaged)]
        )
    for number, overlap in enumerate(overlaps):
        fill(owner == number, overlap.loadings @ overlap.loadings.T)
    if np.isnan(covariance).any():
        raise DtmsError(
            "Some of these results were saved, or joined with a saved one, and lost part of their "
            "covariance: that between averages, or between initial shares from windows off the fit's "
            "grid. Join them all in one call of concat(), and save them afterwards."
        )
    loadings = root(covariance)[0]

    digest = hashlib.sha256(" ".join(block.name for block in blocks).encode() + loadings.tobytes())
    joint = Overlap(loadings, influence, reach, explained, complete, overlaps[0].classes, units)
    merged = Block(
        blocks[0].source, digest.hexdigest()[:16], loadings.shape[1], joint, blocks[0].df
    )
    return {
        block: (merged, np.linalg.pinv(overlap.loadings) @ loadings[owner == number])
        for number, (block, overlap) in enumerate(zip(blocks, overlaps, strict=True))
    }
