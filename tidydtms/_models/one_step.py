"""The multinomial logit likelihood of transitions that take one step."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tidydtms._core.arrays import Array, blocks
from tidydtms._models.solver import LikelihoodValue


class Logits(NamedTuple):
    """The logit of a move is `coefficients[destination] @ whiten @ x + logit_offset[origin, destination]`.

    Derivatives are taken in `coefficients[1:]`, flattened; the first destination is the reference.
    """

    coefficients: Array
    """[destination, whitened column]"""
    whiten: Array
    """[whitened column, column]"""
    logit_offset: Array
    """[origin, destination]: 0, or minus infinity for a move that cannot happen."""


def block_diagonal(stacked: Array) -> Array:
    """Set the square blocks of a [destination x column, column] matrix along a diagonal.

    scipy's `block_diag` takes many times as long, which a bootstrap would feel.
    """
    size, width = stacked.shape
    out, each = np.zeros((size // width, width, size // width, width)), np.arange(size // width)
    out[each, :, each, :] = stacked.reshape(-1, width, width)
    return out.reshape(size, size)


@dataclass(frozen=True)
class OneStep:
    x: Array
    """[column, cell]"""
    origin: Array
    destination: Array

    def __len__(self) -> int:
        return len(self.origin)

    @classmethod
    def join(cls, parts: Sequence[tuple[OneStep, Array]]) -> tuple[OneStep, Array]:
        """Several sets of rows as one, with their weights."""
        if len(parts) == 1:
            return parts[0]
        arrays = [(rows.x, rows.origin, rows.destination, weight) for rows, weight in parts]
        x, origin, destination, weight = (np.hstack(each) for each in zip(*arrays, strict=True))
        return cls(x, origin, destination), weight

    def take(self, index: Array | slice) -> OneStep:
        return OneStep(self.x[:, index], self.origin[index], self.destination[index])

    def predict(self, logits: Logits) -> tuple[Array, Array, Array]:
        """The whitened design, the probabilities [destination, cell], and each cell's log of its own."""
        z = logits.whiten @ self.x
        eta = logits.coefficients @ z
        if logits.logit_offset.any():
            eta += logits.logit_offset.T.take(self.origin, axis=1)
        eta -= eta.max(axis=0)
        log_observed = eta.ravel()[self._observed()]
        probabilities = np.exp(eta, out=eta)
        total = probabilities.sum(axis=0)
        probabilities /= total
        return z, probabilities, log_observed - np.log(total)

    def _observed(self) -> Array:
        """Where each cell's own destination lies in a flattened [destination, cell] array."""
        return self.destination.astype(np.intp) * len(self) + np.arange(len(self))

    def _residuals(self, probabilities: Array) -> Array:
        residuals = -probabilities
        residuals.ravel()[self._observed()] += 1
        return residuals[1:]

    def evaluate(
        self, logits: Logits, weight: Array, with_information: bool = True
    ) -> LikelihoodValue:
        width = len(logits.whiten)
        size = logits.coefficients[1:].size
        loglik, gradient = 0.0, np.zeros(size)
        outer, diagonal = np.zeros((size, size)), np.zeros((size, width))
        for part in blocks(len(self), max(1024, 100_000 // max(size, 1))):
            cells, w = self.take(part), weight[part]
            z, probabilities, log_observed = cells.predict(logits)
            loglik += float(w @ log_observed)
            gradient += ((cells._residuals(probabilities) * w) @ z.T).ravel()
            if with_information:
                z *= np.sqrt(w)
                spread = (probabilities[1:, None] * z).reshape(size, len(w))
                outer += spread @ spread.T
                diagonal += spread @ z.T
        information = block_diagonal(diagonal) - outer if with_information else np.zeros(0)
        return LikelihoodValue(loglik, gradient, information)

    def scores(self, logits: Logits) -> Array:
        """[cell, parameter]: the gradient of one transition of each cell."""
        z, probabilities, _ = self.predict(logits)
        return (
            (self._residuals(probabilities)[:, None] * z)
            .reshape(logits.coefficients[1:].size, len(self))
            .T
        )
