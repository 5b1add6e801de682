"""The joint covariance of the parameters and of any observed initial shares."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from tidydtms._core.arrays import Array, dense
from tidydtms._core.uncertainty import Block, Uncertainty, new_source, root
from tidydtms._inference.scores import StartSums, Sums, centre
from tidydtms._models.protocols import GroupFit
from tidydtms._sample.starts import Starts


class Errors(Protocol):
    """How a model's estimates vary from sample to sample."""

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        """For the parameters, then for the shares [selection x state] of some start cells."""


@dataclass(frozen=True)
class Sandwich:
    cluster_scores: StartSums
    scores: Sums
    sizes: Array
    """[stratum]: the number of clusters."""


@dataclass(frozen=True)
class _Known:
    """The estimates so far, parameters first, as sums of independent standard normal variables."""

    uncertainty: Uncertainty
    whiten: Array
    """[variable, estimate]: each variable as a sum of the estimates' errors."""
    selections: dict[str, Array]


class DeltaErrors:
    """Asymptotic errors: the sandwich or, without one, the inverse information.

    Which initial shares are wanted is known only when a verb asks. Each new set adds variables
    that are independent of all earlier ones, as in a Cholesky factor that grows by rows. Earlier
    results stay valid with loadings of 0 on these, so results of separate calls can be joined.
    """

    def __init__(self, fits: Sequence[GroupFit], starts: Starts, sandwich: Sandwich | None) -> None:
        self.fits, self.starts, self.sandwich = fits, starts, sandwich
        self.bread = _diagonal([fit.bread for fit in fits])
        if sandwich is None:
            covariance = _diagonal([fit.model_covariance() for fit in fits])
        else:
            square, _, by_stratum = sandwich.scores
            meat = centre(square, by_stratum, by_stratum, sandwich.sizes)
            covariance = self.bread @ meat @ self.bread
        loadings, whiten = root(covariance, 1e-24)
        # The column of zeros keeps "no error" apart from "error not known".
        unidentified = np.column_stack(
            [_diagonal([fit.unidentified for fit in fits]), np.zeros(len(loadings))]
        )
        loadings, whiten = (
            np.hstack([loadings, unidentified]),
            np.vstack([whiten, 0 * unidentified.T]),
        )
        block = Block(new_source(), "parameters", loadings.shape[1])
        self._first = self._known = _Known(Uncertainty(loadings, (block,)), whiten, {})

    def afresh(self) -> DeltaErrors:
        """A copy that has been asked for no shares yet."""
        fresh = copy.copy(self)
        fresh._known = self._first
        return fresh

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        names = [hashlib.sha256(selection.tobytes()).hexdigest() for selection in selections]
        known = self._known
        new = {n: w for n, w in zip(names, selections, strict=True) if n not in known.selections}
        if new:
            known = self._known = self._extended(known, new)
        size, living = len(self.bread), self.starts.living
        first = {name: size + i * living for i, name in enumerate(known.selections)}
        rows = [np.arange(size), *(first[name] + np.arange(living) for name in names)]
        return known.uncertainty.with_values(known.uncertainty.values[np.concatenate(rows)])

    def _extended(self, known: _Known, new: dict[str, Array]) -> _Known:
        selections = known.selections | new
        count, old = len(new) * self.starts.living, known.uncertainty.values
        covariance = self._share_covariance(list(selections.values()))[-count:]
        shared, own = covariance[:, : len(old)] @ known.whiten.T, covariance[:, len(old) :]
        rest = own - shared @ shared.T
        loadings, whiten = root(rest, 1e-12 * np.diag(own) + 1e-30)
        added = loadings.shape[1]
        name = hashlib.sha256(" ".join(selections).encode()).hexdigest()[:16]
        block = Block(known.uncertainty.blocks[0].source, name, added)
        values = np.block([[old, np.zeros((len(old), added))], [shared, loadings]])
        undo = np.block(
            [
                [known.whiten, np.zeros((len(known.whiten), count))],
                [-whiten @ shared @ known.whiten, whiten],
            ]
        )
        return _Known(Uncertainty(values, (*known.uncertainty.blocks, block)), undo, selections)

    def _share_covariance(self, selections: list[Array]) -> Array:
        """[share, parameter or share]"""
        influence = self.starts.influence(selections)
        if self.sandwich is None:
            count = scipy.sparse.diags_array(self.starts.cells.count)
            square = dense(influence.T @ count @ influence)
            return np.hstack([np.zeros((len(square), len(self.bread))), square])
        sums, sizes = self.sandwich.cluster_scores.start_sums(influence), self.sandwich.sizes
        cross = centre(sums.cross, sums.by_stratum, self.sandwich.scores.by_stratum, sizes)
        square = centre(sums.square, sums.by_stratum, sums.by_stratum, sizes)
        return np.hstack([cross @ self.bread, square])


def _diagonal(matrices: list[Array]) -> Array:
    if len(matrices) == 1:
        return matrices[0]
    out = np.zeros(np.sum([matrix.shape for matrix in matrices], axis=0))
    row = column = 0
    for matrix in matrices:
        rows, columns = matrix.shape
        out[row : (row := row + rows), column : (column := column + columns)] = matrix
    return out
