"""The likelihood of pairs that span several steps, by forward and backward passes.

The path between two observations is summed out; the passes are those of a hidden Markov model. For a
pair of K steps from state o, with P[k] the probabilities of step k and e marking the observed end,

    before[k] = unit[o] P[0] ... P[k - 1]       after[k] = P[k + 1] ... P[K - 1] e
    L = before[k] P[k] after[k], for every k.

With eta[k, i, j] the logit of the move from i to j, and ahead[k] = P[k] after[k],

    d log L / d eta[k, i, j] = before[k, i] g[k, i, j],   g = P[k, i, j] (after[k, j] - ahead[k, i]) / L.

The score s is the sum of these times the design z[k, i]. The observed information is s s' - L'' / L.
Differentiating `before` once more, by a forward recursion, gives the part of L'' in which two
different steps vary; each softmax's own second derivative gives the rest. Both are exact.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array
from tidydtms._models.one_step import Logits, block_diagonal
from tidydtms._models.solver import LikelihoodValue


def lay_out(steps: Array) -> tuple[Array, Array]:
    """For cells with falling `steps`: the cell and the number of each step, first steps first."""
    sizes = np.searchsorted(-steps.astype(np.int64), -np.arange(steps[0]))
    number = np.repeat(np.arange(len(sizes)), sizes)
    return np.arange(len(number)) - (np.cumsum(sizes) - sizes)[number], number


class _Passes(NamedTuple):
    z: Array
    """[step, origin, whitened column]"""
    probabilities: Array
    """[step, origin, destination]"""
    before: Array
    """[step, origin]: the chance of being there when the step begins."""
    after: Array
    """[step, destination]: the chance of the observed end from there, over the likelihood."""
    logit_gradient: Array
    """[step, origin, destination]: the derivative in the logits, for someone at that origin."""
    likelihood: Array
    """[cell]"""


@dataclass(frozen=True)
class Bridge:
    """Cells in order of falling length, with their steps as `lay_out` orders them."""

    x: Array
    """[step, origin, column]"""
    cell: Array
    """[step]"""
    number: Array
    """[step]"""
    origin: Array
    """[cell]"""
    end: Array
    """[cell, state]: 1 for the states that the pair may end in."""
    window: Array
    """[step]: the part of it within which absorption fits what was seen."""
    closed: Array
    """[cell]: whether it ends in an unknown state."""

    def _rounds(self) -> list[slice]:
        """The first steps of all cells, then the second steps, and so on."""
        edges = np.searchsorted(self.number, np.arange(self.number[-1] + 2))
        return [slice(a, b) for a, b in itertools.pairwise(edges)]

    def passes(self, logits: Logits) -> _Passes:
        steps, living, width = self.x.shape
        z = self.x.reshape(-1, width) @ logits.whiten.T
        probabilities = scipy.special.softmax(
            (z @ logits.coefficients.T).reshape(steps, living, -1) + logits.logit_offset, axis=-1
        )
        rounds = self._rounds()
        after, ahead = self.end[self.cell], np.empty((steps, living))
        after[:, living:] *= self.window[:, None]
        following = np.empty((0, living))
        for now in reversed(rounds):
            after[now][: len(following), :living] = following
            following = ahead[now] = np.einsum("cij,cj->ci", probabilities[now], after[now])
        likelihood = following[np.arange(len(following)), self.origin]
        before, reached = np.empty((steps, living)), np.eye(living)[self.origin]
        for now in rounds:
            before[now] = reached[: now.stop - now.start]
            reached = np.einsum("ci,cij->cj", before[now], probabilities[now, :, :living])
        scale = 1 / likelihood.clip(1e-280)[self.cell, None]
        after, ahead = after * scale, ahead * scale
        logit_gradient = probabilities * (after[:, None] - ahead[..., None])
        return _Passes(
            z.reshape(steps, living, -1), probabilities, before, after, logit_gradient, likelihood
        )

    def _scores(self, passes: _Passes) -> Array:
        pulled = (passes.before[..., None] * passes.logit_gradient[..., 1:]).swapaxes(
            1, 2
        ) @ passes.z
        pulled = pulled.reshape(len(pulled), -1)
        scores = np.zeros((len(self.origin), pulled.shape[1]))
        for now in self._rounds():
            scores[: now.stop - now.start] += pulled[now]
        return scores

    def scores(self, logits: Logits) -> Array:
        """[cell, parameter]: the gradient of one pair of each cell."""
        return self._scores(self.passes(logits))

    def evaluate(self, logits: Logits, weight: Array) -> LikelihoodValue:
        passes = self.passes(logits)
        z, probabilities, before = passes.z, passes.probabilities, passes.before
        steps, living, width = z.shape
        size = logits.coefficients[1:].size
        if passes.likelihood.min() < 1e-280:
            return LikelihoodValue(-np.inf, np.zeros(size), np.zeros((size, size)))
        scores = self._scores(passes)
        # `slope` becomes the derivative of `before`, less the part that normalises each softmax.
        present = before[..., None] * z
        slope = -(probabilities[..., 1:, None] * present[:, :, None]).reshape(steps, living, size)
        rounds, entered = self._rounds(), np.arange(1, living)
        for now, then in itertools.pairwise(rounds):
            now = slice(now.start, now.start + then.stop - then.start)
            onward = probabilities[now, :, :living].swapaxes(1, 2)
            slope[then] += onward @ slope[now]
            by_destination = slope[then].reshape(len(onward), living, -1, width)
            by_destination[:, entered, entered - 1] += (onward @ present[now])[:, 1:]
        logit_gradient = passes.logit_gradient[..., 1:] * weight[self.cell, None, None]
        pulled = (logit_gradient[..., None] * z[:, :, None]).reshape(-1, size)
        cross = slope.reshape(-1, size).T @ pulled
        second = block_diagonal(pulled.T @ present.reshape(-1, width)) + cross + cross.T
        information = scores.T @ (scores * weight[:, None]) - second
        return LikelihoodValue(
            float(weight @ np.log(passes.likelihood)), weight @ scores, information
        )

    def flows(self, logits: Logits) -> tuple[Array, Array]:
        """[step, origin, destination]: the moves implied by both ends of a pair, and by the model."""
        passes = self.passes(logits)
        implied = passes.before[..., None] * passes.probabilities * passes.after[:, None]
        # Of a closing pair's last step, only the part that was watched counts.
        unwatched = self.closed[self.cell] * self.window / passes.likelihood[self.cell]
        implied -= (unwatched[:, None] * passes.before)[..., None] * passes.probabilities
        return implied, implied.sum(axis=-1, keepdims=True) * passes.probabilities
