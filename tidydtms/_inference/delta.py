"""The joint covariance of the parameters and of any observed initial shares."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from tidydtms._core.arrays import Array, dense
from tidydtms._core.uncertainty import Block, Overlap, Uncertainty, design_df, new_source, root
from tidydtms._inference.scores import IndependentTransitions, ScoreSums, Variability, centring
from tidydtms._models.protocols import GroupFit
from tidydtms._sample.starts import Starts


class Errors(Protocol):
    """How a model's estimates vary from sample to sample."""

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        """For the parameters, then for the initial shares [selection x state] of some start cells."""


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
        sums = self.variability.start_sums(influence)
        centre = centring(sums.by_stratum, self.sizes)
        regression = (sums.cross - centre @ self.score_centring.T) @ self.standardise.T
        covariance = dense(influence.T @ sums.reach) - centre @ centre.T
        rounding = 1e-12 * np.diag(covariance) + 1e-30
        residual = root(covariance - regression @ regression.T, rounding)[0]

        explained = np.hstack([centre, regression])
        complete = np.ones(len(residual), dtype=bool)
        overlap = Overlap(
            residual, influence, sums.reach, explained, complete, self.starts.classes()
        )
        name = hashlib.sha256(b" ".join([*distinct, residual.tobytes()])).hexdigest()[:16]
        [first] = self.parameters.blocks
        block = Block(first.source, name, residual.shape[1], overlap, first.df)

        number = {key: i for i, key in enumerate(distinct)}
        by_selection = np.hstack([regression, residual]).reshape(
            len(number), self.starts.living, -1
        )
        shares = by_selection[[number[selection.tobytes()] for selection in selections]]
        parameters = np.pad(self.parameters.values, [(0, 0), (0, block.width)])
        return Uncertainty(np.vstack([parameters, *shares]), (first, block))
