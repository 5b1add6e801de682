"""Replicates drawn from the estimates' asymptotic distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array, Matrix
from tidydtms._core.uncertainty import Block, Uncertainty
from tidydtms._inference.composition import people_draws
from tidydtms._inference.delta import DeltaErrors
from tidydtms._models.protocols import GroupFit, parameter_rows
from tidydtms._sample.starts import People


@dataclass(frozen=True)
class NormalErrors:
    """The draws are kept as a seed, and are the same whichever initial shares are asked for."""

    delta: DeltaErrors
    fits: Sequence[GroupFit]
    seed: int
    block: Block

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        if not selections:
            return self._drawn(None, None)
        starts = self.delta.starts
        joint = self._drawn(People(starts.cells, None), starts.influence(selections))
        parameters, errors = np.split(joint.values, [len(self.delta.parameters.values)])
        errors = errors.reshape(len(selections), starts.living, -1)
        # On the log scale, shares stay positive.
        shares = np.array([starts.initial_shares(selection) for selection in selections])[..., None]
        drawn = shares * np.exp(errors / np.where(shares > 0, shares, 1))
        shifts = drawn / drawn.sum(axis=1, keepdims=True) - shares
        return joint.with_values(np.vstack([parameters, *shifts]))

    def totals(self, people: People, values: Matrix) -> Uncertainty:
        return self._drawn(people, values)

    def _drawn(self, people: People | None, values: Matrix) -> Uncertainty:
        delta, count = self.delta, self.block.width
        rng, loadings = np.random.default_rng(self.seed), delta.parameters.values
        z = rng.standard_normal((loadings.shape[1], count))
        z[len(z) - 1 - sum(fit.unidentified.shape[1] for fit in self.fits) :] = 0  # held fixed
        rows = zip(self.fits, parameter_rows(self.fits), strict=True)
        shifts = [fit.draw(loadings[some] @ z) for fit, some in rows]
        if people is not None:
            regression = delta.totals(people, values).values[len(loadings) :, : len(z)]
            draws = people_draws(delta.variability, people, values, rng, count)
            totals, scores = np.split(draws, [len(regression)])
            # The joint draw's residual from the regression on its own scores is independent of `z`.
            shifts.append(regression @ z + (totals - regression @ delta.standardise @ scores))
        return Uncertainty(np.vstack(shifts), (self.block,), replicated=True)
