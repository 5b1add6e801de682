"""The sampling error of a set of numbers, in a form that any subset of them keeps."""

from __future__ import annotations

import uuid
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError


class Block(NamedTuple):
    """A run of columns of a `Uncertainty`. Equal blocks stand for the same random numbers."""

    source: str
    name: str
    width: int


def new_source() -> str:
    return uuid.uuid4().hex


@dataclass(frozen=True)
class Uncertainty:
    """One row of `values` for each estimate.

    Under the delta method the columns are loadings on independent standard normal variables, so
    that the covariance is `values @ values.T`. If `replicated`, they are bootstrap replicates less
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
        return np.where(count > 1, centred / np.sqrt((count - 1).clip(1)), np.nan)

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


def stack(uncertainties: Sequence[Uncertainty], independent: bool = False) -> Uncertainty:
    """The rows of several spreads. Those of one source keep their joint covariance."""
    longest: dict[str, list[Block]] = {}
    for uncertainty in uncertainties:
        for source in dict.fromkeys(block.source for block in uncertainty.blocks):
            own = [block for block in uncertainty.blocks if block.source == source]
            short, long = sorted([own, longest.get(source, [])], key=len)
            if short != long[: len(short)]:
                raise DtmsError(
                    "These results come from separate copies of one model, so the covariance of "
                    "their initial shares is not known. Compute them from the same Model object."
                )
            longest[source] = long
    if len(longest) > 1 and not independent:
        raise DtmsError(
            "These results come from different fits, so their covariance is not known. If the "
            "fits rest on separate samples, pass independent=True; otherwise compute all the "
            "results from one model."
        )
    blocks = tuple(block for own in longest.values() for block in own)
    replicated = len(longest) == 1 and all(s.replicated for s in uncertainties if s.blocks)
    ends = np.cumsum([0, *(block.width for block in blocks)])
    columns = {block: np.arange(ends[i], ends[i + 1]) for i, block in enumerate(blocks)}
    parts = []
    for uncertainty in uncertainties:
        part = np.full((len(uncertainty.values), ends[-1]), 0.0 if uncertainty.blocks else np.nan)
        if uncertainty.blocks:
            place = np.concatenate([columns[block] for block in uncertainty.blocks])
            part[:, place] = uncertainty.values if replicated else uncertainty.loadings()
        parts.append(part)
    return Uncertainty(np.concatenate(parts), blocks, replicated)
