"""The likelihood of pairs that span several steps, by forward and backward passes.

The path between two observations is summed out; the passes are those of a hidden Markov model. Take
a pair of K steps from state o, with P[k] the probabilities of step k. Let after[k, j] be the chance
of what was seen, for someone in state j at the end of step k. For an absorbing j it is the part of
that step within the pair's window. For a living j it marks the last state if k = K - 1, and else

    after[k] = ahead[k + 1],    ahead[k] = P[k] after[k],    L = ahead[0, o].

With before[k] the chances of the living states when step k begins, and eta the logits,

    d log L / d eta[k, i, j] = before[k, i] g[k, i, j],   g = P[k, i, j] (after[k, j] - ahead[k, i]) / L.

The score s is the sum of these times the design z[k, i]. The observed information is s s' - L'' / L.
Differentiating `before`, by a forward recursion, gives the part of L'' in which two different steps
vary; each softmax's own second derivative gives the rest. Both are exact.

Arrays have the pair as their last axis, so that every operation runs along it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tidydtms._core.arrays import Array, inner
from tidydtms._formula.steps import Steps
from tidydtms._models.one_step import Logits, block_diagonal
from tidydtms._models.solver import LikelihoodValue

_IMPOSSIBLE = 1e-280


class _Passes(NamedTuple):
    functions: Array
    """[function, step, pair]; see `Steps`."""
    probabilities: Array
    """[step, origin, destination, pair]"""
    after: Array
    """[step, destination, pair]"""
    ahead: Array
    """[step, origin, pair]"""
    likelihood: Array
    """[pair]"""


@dataclass(frozen=True)
class Bridge:
    """A batch of pairs of similar length."""

    steps: Steps
    factors: Array
    """[profile, origin, function, column], for the profiles of these pairs."""
    origin: Array
    """[pair]"""
    destination: Array
    """[pair]: a state, or the number of states for a closing pair."""
    since: Array
    until: Array
    """[pair]: the window for absorption, in steps."""

    def _of_pairs(self, by_profile: Array) -> Array:
        """[profile, ...] as [..., pair]."""
        return np.moveaxis(by_profile, 0, -1).take(self.steps.profile, axis=-1)

    def _window(self) -> Array:
        """[step, pair]: the part of the step that lies within the window."""
        step = np.arange(self.steps.count.max(), dtype=float)[:, None]
        overlap = np.minimum(self.until, step + 1) - np.maximum(self.since, step)
        return np.asarray(np.maximum(overlap, 0, out=overlap))

    def _probabilities(self, logits: Logits, functions: Array) -> Array:
        slopes = self.factors @ (logits.coefficients[1:] @ logits.whiten).T
        (living, count), (_, steps, pairs) = logits.logit_offset.shape, functions.shape
        odds = np.empty((steps, living, count, pairs))
        eta = odds[:, :, 1:]
        np.einsum("rkn,irdn->kidn", functions, self._of_pairs(slopes), out=eta)
        if logits.logit_offset.any() or eta.max(initial=0) > 500:
            odds[:, :, 0] = 0
            odds += logits.logit_offset[..., None]
            odds -= odds.max(axis=2, keepdims=True)
            np.exp(odds, out=odds)
        else:
            odds[:, :, 0] = 1
            np.exp(eta, out=eta)
        odds *= 1 / odds.sum(axis=2, keepdims=True)
        return odds

    def backward(self, logits: Logits) -> _Passes:
        functions = self.steps.functions()
        probabilities = self._probabilities(logits, functions)
        steps, living, count, pairs = probabilities.shape
        each = np.arange(pairs)
        fits = (self.destination == np.arange(count)[:, None]) | (self.destination == count)
        after, ahead = np.zeros((steps, count, pairs)), np.empty((steps, living, pairs))
        np.multiply(self._window()[:, None], fits[living:], out=after[:, living:])
        after[self.steps.count - 1, :living, each] = fits[:living].T
        for step in reversed(range(steps)):  # in the padding, all of this is 0
            if step + 1 < steps:
                after[step, :living] += ahead[step + 1]
            np.einsum("ijn,jn->in", probabilities[step], after[step], out=ahead[step])
        return _Passes(functions, probabilities, after, ahead, ahead[0, self.origin, each])

    def _forward(self, passes: _Passes, start: Array) -> Array:
        """`before` [step, origin, pair], times each pair's `start`."""
        before = np.empty_like(passes.ahead)
        living = before.shape[1]
        before[0] = (self.origin == np.arange(living)[:, None]) * start
        for step, moves in enumerate(passes.probabilities[:-1, :, :living]):
            np.einsum("in,ijn->jn", before[step], moves, out=before[step + 1])
        return before

    @staticmethod
    def _logit_gradient(passes: _Passes) -> Array:
        """`g L` [step, origin, destination but the first, pair]"""
        gradient: Array = passes.after[:, None, 1:] - passes.ahead[:, :, None]
        gradient *= passes.probabilities[:, :, 1:]
        return gradient

    def _slope_gradient(self, passes: _Passes, weight: Array | float) -> Array:
        """[origin, function, destination, pair]: that of the weighted log L in the pair's `slopes`."""
        gradient = self._logit_gradient(passes)
        gradient *= self._forward(passes, weight / passes.likelihood.clip(_IMPOSSIBLE))[:, :, None]
        return np.asarray(np.einsum("kidn,rkn->irdn", gradient, passes.functions))

    def scores(self, logits: Logits) -> Array:
        """[pair, parameter]"""
        gradient = self._slope_gradient(self.backward(logits), 1.0)
        factors = self._of_pairs(self.factors @ logits.whiten.T)
        return np.asarray(
            np.einsum("irdn,irqn->dqn", gradient, factors).reshape(-1, len(self.origin)).T
        )

    def evaluate(self, logits: Logits, weight: Array, with_information: bool) -> LikelihoodValue:
        passes, size = self.backward(logits), logits.coefficients[1:].size
        likelihood = np.where(weight > 0, passes.likelihood, 1)
        if not likelihood.min() >= _IMPOSSIBLE:
            return LikelihoodValue(
                -np.inf, np.zeros(size), np.zeros((size, size) if with_information else 0)
            )
        loglik = float(np.einsum("n,n->", weight, np.log(likelihood)))
        if with_information:
            return LikelihoodValue(loglik, *self._derivatives(logits, passes, weight))
        firsts = np.flatnonzero(np.diff(self.steps.profile, prepend=-1))
        by_profile = np.add.reduceat(self._slope_gradient(passes, weight), firsts, axis=-1)
        gradient = np.einsum("irdu,uirq->dq", by_profile, self.factors) @ logits.whiten.T
        return LikelihoodValue(loglik, gradient.ravel(), np.zeros(0))

    def _derivatives(self, logits: Logits, passes: _Passes, weight: Array) -> tuple[Array, Array]:
        """The gradient and the observed information, a step at a time."""
        _, living, count, pairs = passes.probabilities.shape
        width, root = len(logits.whiten), np.sqrt(weight)
        size = (count - 1) * width
        factors = self._of_pairs(self.factors @ logits.whiten.T)
        # Each of the two factors of every product below carries the root of the weight.
        before = self._forward(passes, root)
        g = self._logit_gradient(passes) * (root / passes.likelihood.clip(_IMPOSSIBLE))
        slope = np.zeros((living, count - 1, width, pairs))  # the derivative of `before`
        pulled, spare = np.empty_like(slope), np.empty_like(slope)
        z, present = np.empty((2, living, width, pairs))
        cross, within = np.zeros((size, size)), np.zeros((size, width))
        for step, probabilities in enumerate(passes.probabilities):
            np.einsum("rn,irqn->iqn", passes.functions[:, step], factors, out=z)
            np.multiply(before[step, :, None], z, out=present)
            np.multiply(g[step, :, :, None], z[:, None], out=pulled)
            # Less what normalises each softmax, which is the same for all destinations.
            slope -= np.multiply(probabilities[:, 1:, None], present[:, None], out=spare)
            by_origin = pulled.reshape(living, size, pairs)
            cross += inner(slope.reshape(living, size, pairs), by_origin)
            within += inner(by_origin, present)
            if step + 1 < len(before):
                np.einsum("ijn,idqn->jdqn", probabilities[:, :living], slope, out=spare)
                slope, spare = spare, slope
                for state in range(1, living):
                    slope[state, state - 1] += np.einsum(
                        "in,iqn->qn", probabilities[:, state], present
                    )
        local = np.einsum("kidn,rkn->irdn", g * before[:, :, None], passes.functions)
        weighted = np.einsum("irdn,irqn->dqn", local, factors).reshape(1, size, pairs)
        rooted = weighted / np.where(root > 0, root, 1)
        information = inner(rooted, rooted) - block_diagonal(within) - cross - cross.T
        return weighted[0].sum(axis=1), information

    def impossible(self, logits: Logits) -> Array:
        """[pair]: whether no sequence of allowed moves explains it."""
        return np.asarray(self.backward(logits).likelihood < _IMPOSSIBLE)

    def flows(self, logits: Logits) -> Array:
        """[kind, step, pair, origin, destination]: the moves implied by both ends, and by the model."""
        passes = self.backward(logits)
        count = passes.probabilities.shape[2]
        before = self._forward(passes, 1 / passes.likelihood.clip(_IMPOSSIBLE))
        # Of a closing pair's last step, only the part that was watched counts.
        unwatched = (self.destination == count) * self._window()
        implied = (
            before[:, :, None] * passes.probabilities * (passes.after - unwatched[:, None])[:, None]
        )
        expected = implied.sum(axis=2, keepdims=True) * passes.probabilities
        return np.moveaxis(np.stack([implied, expected]), -1, 2)

    def rows(self, functions: Array, step: Array) -> Array:
        """[column, pair]: the design at one step of each pair, for someone still in its origin."""
        functions = functions[:, step, np.arange(len(step))]
        return np.asarray(
            np.einsum("rn,nrq->qn", functions, self.factors[self.steps.profile, self.origin])
        )
