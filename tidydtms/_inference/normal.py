"""Replicates drawn from the estimates' asymptotic distribution."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.uncertainty import Block, Uncertainty
from tidydtms._inference.delta import DeltaErrors
from tidydtms._models.protocols import GroupFit, parameter_rows


@dataclass(frozen=True)
class NormalErrors:
    """The draws are kept as a seed, and are the same whichever initial shares are asked for."""

    delta: DeltaErrors
    fits: Sequence[GroupFit]
    seed: int
    block: Block

    def uncertainty(self, selections: Sequence[Array]) -> Uncertainty:
        rng, loadings = np.random.default_rng(self.seed), self.delta.parameters.values
        z = rng.standard_normal((loadings.shape[1], self.block.width))
        z[len(z) - 1 - sum(fit.unidentified.shape[1] for fit in self.fits) :] = 0  # held fixed
        rows = zip(self.fits, parameter_rows(self.fits), strict=True)
        shifts = [fit.draw(loadings[some] @ z) for fit, some in rows]
        if selections:
            shifts.append(self._share_shifts(selections, z, rng))
        return Uncertainty(np.vstack(shifts), (self.block,), replicated=True)

    def _share_shifts(
        self, selections: Sequence[Array], z: Array, rng: np.random.Generator
    ) -> Array:
        delta, starts, count = self.delta, self.delta.starts, self.block.width
        regression = delta.uncertainty(selections).values[len(delta.parameters.values) :, : len(z)]
        draws = delta.variability.normal_draws(starts.influence(selections), rng, count)
        totals, scores = np.split(draws, [len(regression)])
        # The joint draw's residual from the regression on its own scores is independent of `z`.
        errors = regression @ z + (totals - regression @ delta.standardise @ scores)
        errors = errors.reshape(len(selections), starts.living, count)
        # On the log scale, shares stay positive.
        shares = np.array([starts.initial_shares(selection) for selection in selections])[..., None]
        drawn = shares * np.exp(errors / np.where(shares > 0, shares, 1))
        return np.asarray(drawn / drawn.sum(axis=1, keepdims=True) - shares).reshape(-1, count)
