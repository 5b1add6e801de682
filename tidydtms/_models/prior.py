"""`penalty`: pseudo-counts that keep every estimate finite.

Firth's penalty for a logit is, at its maximum, that of adding h / 2 events to each row, where h is
the row's leverage v z' (Z'VZ)^-1 z with v = w p (1 - p). Here each row gets the sum of those over its
destinations, times `penalty`. Leverages add up to the number of columns, so that is about one transition
for each coefficient. They do not depend on the coding of terms, the unit of age or the scale of weights,
and give a thin cell as much as a full one.

A row's pseudo-counts are split by the pooled shares of its origin, as by Clogg and others (1991),
JASA 86. An equal split would add half a death for each coefficient, and take years off a flexible model.

The p are those of a pilot fit, whose own leverages take all p as equal. So the counts are fixed
before the fit, and the prior is concave, for bridged pairs too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tidydtms._core.arrays import Array, blocks
from tidydtms._core.shards import Shards
from tidydtms._models.likelihood import CellLikelihood
from tidydtms._models.one_step import Logits, OneStep
from tidydtms._models.problem import Problem, evaluate_rough, summed
from tidydtms._models.solver import LikelihoodValue, maximise

_UNSEEN = 1e-7
"""The weight of a row in a state that it was not seen in. It has leverage only where no data has."""


@dataclass(frozen=True)
class Prior:
    """Counts at several destinations have the log-likelihood of their sum at any one of them, plus a
    term that is linear in the coefficients."""

    rows: OneStep
    weight: Array
    linear: Array
    """[whitened coefficient]"""
    shares: Array
    """[origin, destination]: how each row's weight is split."""

    def evaluate(self, logits: Logits, with_information: bool) -> LikelihoodValue:
        loglik, gradient, information = self.rows.evaluate(logits, self.weight, with_information)
        linear = float(self.linear @ logits.coefficients[1:].ravel())
        return LikelihoodValue(loglik + linear, gradient + self.linear, information)

    def squared_scores(self, logits: Logits) -> Array:
        """Their share of the sandwich. In a cell without events they are all of it: the data's own scores
        are then nearly 0, as is the prior's information."""
        square = np.zeros((len(self.linear),) * 2)
        for part in blocks(len(self.rows), 1 << 14):
            rows = self.rows.take(part)
            for destination, share in enumerate(self.shares.T):
                scores = replace(rows, destination=np.full(len(rows), destination)).scores(logits)
                square += scores.T @ (scores * (self.weight[part] * share[rows.origin])[:, None])
        return square


class _Rows(NamedTuple):
    rows: OneStep
    weight: Array

    def _variances(self, logits: Logits) -> tuple[Array, Array]:
        """The whitened design, and `v` [destination, row]."""
        z, p, _ = self.rows.predict(logits)
        possible = np.isfinite(logits.logit_offset).T[:, self.rows.origin]
        return z, self.weight * (p * (1 - p)).clip(1e-5) * (possible & (possible.sum(axis=0) > 1))

    def products(self, logits: Logits) -> Array:
        """[destination, column, column]: Z'VZ."""
        z, variances = self._variances(logits)
        return np.array([(z * v) @ z.T for v in variances])

    def moves(self, shape: tuple[int, ...]) -> Array:
        """[origin, destination]: the weight of each move."""
        move = np.ravel_multi_index((self.rows.origin, self.rows.destination), shape)
        return np.bincount(move, self.weight, int(np.prod(shape))).reshape(shape)

    def prior(self, logits: Logits, roots: Array, strength: float, shares: Array) -> Prior:
        """`roots` [destination] times their transposes are the inverses of all pieces' `products`."""
        z, counts = self._variances(logits)
        for part in blocks(z.shape[1], 1 << 16):
            counts[:, part] *= (
                strength / 2 * np.square(roots.swapaxes(1, 2) @ z[:, part]).sum(axis=1)
            )
        counts = counts.sum(axis=0) * shares.T[:, self.rows.origin]
        chosen = self.rows.destination == np.arange(len(counts))[:, None]
        surplus = counts - chosen * counts.sum(axis=0)
        return Prior(self.rows, counts.sum(axis=0), (surplus[1:] @ z.T).ravel(), shares)


def _rows(likelihood: CellLikelihood, crossed: bool) -> _Rows:
    parts = list(likelihood.stand_ins(every_step=crossed))
    if crossed:
        parts += [(rows, _UNSEEN * weight) for rows, weight in likelihood.in_every_state()]
    return _Rows(*OneStep.join(parts))


def make_priors(
    pieces: Shards[CellLikelihood], problem: Problem, penalty: float, crossed: bool
) -> Shards[tuple[CellLikelihood, Prior | None]]:
    """Each piece with its prior. With `crossed`, that also covers states where they were not seen."""
    rows = pieces.map(lambda piece: (piece, _rows(piece, crossed))).keep()
    allowed = problem.parametrisation.allowed
    moves = np.sum(rows.collect(lambda both: both[1].moves(allowed.shape)), axis=0)
    moves = (moves / problem.unit + 0.5) * allowed
    shares = moves / moves.sum(axis=1, keepdims=True)

    def at(theta: Array, strength: float) -> Shards[tuple[CellLikelihood, Prior | None]]:
        logits = problem.logits(theta)
        products = np.sum(rows.collect(lambda both: both[1].products(logits)), axis=0)
        size, direction = np.linalg.eigh(products)
        known = size > 1e-14 * size.max()
        roots = direction * (known / np.sqrt(np.where(known, size, 1)))[:, None]
        return rows.map(
            lambda both: (both[0], both[1].prior(logits, roots, strength, shares))
        ).keep()

    zero = np.zeros(problem.parametrisation.size)
    first = at(zero, problem.unit).map(lambda both: both[1])
    terms = [summed(rows.map(lambda both: both[1]), evaluate_rough), summed(first, Prior.evaluate)]
    return at(maximise(problem.objective(terms), zero, problem.size).theta, penalty * problem.unit)
