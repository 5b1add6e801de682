"""The joint covariance of the parameters and of any observed initial shares."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from tidydtms._core.arrays import Array, Matrix, dense
from tidydtms._core.uncertainty import Block, Overlap, Uncertainty, design_df, new_source, root
from tidydtms._inference.scores import (
    IndependentTransitions,
    ScoreSums,
    Variability,
    centring,
    people_sums,
)
from tidydtms._models.protocols import GroupFit
from tidydtms._sample.starts import People, Starts


class Errors(Protocol):
    """How a model's estimates vary from sample to sample."""

    @property
    def refitted(self) -> bool:
        """Whether each column of errors comes from a new fit with other weights."""

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        """For the parameters, then for the initial shares [selection x state] of some start cells."""

    def totals(self, people: People, values: Matrix) -> Uncertainty:
        """For the parameters, then for the weighted sums of `values` [cell of the people, total]."""


class Sandwich(NamedTuple):
    variability: Variability
    scores: ScoreSums
    sizes: Array
    """[stratum]: the number of clusters."""


@dataclass(frozen=True)
class DeltaErrors:
    """Asymptotic errors: the sandwich or, without one, the inverse information.

    The parameters' errors are `L z`, for independent standard normal `z`. Which initial shares are
    wanted is known only when a verb asks. Their errors are then `A z + R e`: a regression on `z`,
    and a residual on further variables `e`, which are a block of that call's own. The block's
    `Overlap` gives its covariance with that of any other call, so nothing need be remembered here.
    """

    starts: Starts
    parameters: Uncertainty
    standardise: Array
    """[variable, parameter]: `z` in terms of the summed scores."""
    variability: Variability
    sizes: Array
    score_centring: Array
    """[parameter, stratum]; see `centring`."""
    refitted = False

    @classmethod
    def of(cls, fits: Sequence[GroupFit], starts: Starts, sandwich: Sandwich | None) -> DeltaErrors:
        diagonal = scipy.linalg.block_diag
        bread = diagonal(*(fit.bread for fit in fits))
        variability: Variability
        if sandwich is None:
            variability = IndependentTransitions(starts.cells.count, len(bread))
            sizes, centre = np.empty(0), np.empty((len(bread), 0))
            covariance = diagonal(*(fit.model_covariance() for fit in fits))
        else:
            variability, scores, sizes = sandwich
            centre = centring(scores.by_stratum, sizes)
            meat = scores.square - centre @ centre.T + diagonal(*(fit.prior_meat for fit in fits))
            covariance = bread @ meat @ bread
        df = np.inf if sandwich is None else design_df(sizes.sum() - len(sizes))
        loadings, whiten = root(covariance, 1e-24)
        # A column of zeros keeps "no error" apart from "error not known".
        unidentified = diagonal(*(fit.unidentified for fit in fits))
        further = np.column_stack([unidentified, np.zeros(len(bread))])
        loadings = np.hstack([loadings, further])
        standardise = np.vstack([whiten @ bread, np.zeros_like(further.T)])
        block = Block(new_source(), "parameters", loadings.shape[1], df=df)
        return cls(starts, Uncertainty(loadings, (block,)), standardise, variability, sizes, centre)

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        if not selections:
            return self.parameters
        distinct = {selection.tobytes(): selection for selection in selections}
        influence = self.starts.influence(list(distinct.values()))
        joint = self._joint(influence, None, b" ".join(distinct))
        parameters, shares = np.split(joint.values, [len(self.parameters.values)])
        number = {key: i for i, key in enumerate(distinct)}
        shares = shares.reshape(len(number), self.starts.living, -1)
        shares = shares[[number[selection.tobytes()] for selection in selections]]
        return joint.with_values(np.vstack([parameters, *shares]))

    def totals(self, people: People, values: Matrix) -> Uncertainty:
        finer = None if people.start is None else people
        return self._joint(values, finer, values.indices.tobytes() + values.data.tobytes())

    def _joint(self, values: Matrix, people: People | None, identity: bytes) -> Uncertainty:
        """The parameters, and totals of `values` over the start cells or else over `people`."""
        if people is None:
            sums, influence, units = self.variability.start_sums(values), values, None
            products = values.T @ sums.reach
        else:
            sums, units = people_sums(self.variability, people, values)
            influence, products = scipy.sparse.csr_array(sums.reach.shape), units.T @ units
        centre = centring(sums.by_stratum, self.sizes)
        regression = (sums.cross - centre @ self.score_centring.T) @ self.standardise.T
        covariance = dense(products) - centre @ centre.T
        rounding = 1e-12 * np.diag(covariance) + 1e-30
        residual = root(covariance - regression @ regression.T, rounding)[0]

        explained = np.hstack([centre, regression])
        complete = np.full(len(residual), people is None)
        classes = self.starts.classes()
        overlap = Overlap(residual, influence, sums.reach, explained, complete, classes, units)
        name = hashlib.sha256(b" ".join([identity, residual.tobytes()])).hexdigest()[:16]
        [first] = self.parameters.blocks
        block = Block(first.source, name, residual.shape[1], overlap, first.df)
        parameters = np.pad(self.parameters.values, [(0, 0), (0, block.width)])
        return Uncertainty(
            np.vstack([parameters, np.hstack([regression, residual])]), (first, block)
        )
