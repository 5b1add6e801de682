"""The likelihood of pairs of observations that lie several steps apart.

A pair is two successive observations of one subject, and a step is the interval of age for which
the model gives transition probabilities. The states between the two observations are unseen, so the
likelihood sums over all paths. The forward and backward passes of a hidden Markov model do that in
time proportional to the steps. States are numbered with the living ones before the absorbing ones.

Take a pair of K steps from state o. Let P[k, i, j] be the probability of a move from the living
state i to state j in step k. Three arrays describe the pair:

- after[k, j] is the chance of what was seen, for someone who reaches state j in step k;
- ahead[k, i] is the same for someone in the living state i when step k begins;
- before[k, i] is the chance of being in the living state i when step k begins.

What was seen enters through `after`. A pair's window for absorption is the stretch of time in which
a death would agree with what was seen. Deaths are spread evenly within a step, so a death in step k
falls in the window with a chance w[k], the part of that step that the window covers.

- If the pair ends in the living state j, after[K - 1, j] is 1.
- If it ends in the absorbing state j, after[k, j] is w[k] in every step.
- A closing pair ends with the subject known to be alive, but in an unknown state. It has those
  entries for every j. Its window is the rest of the last step, after the follow-up has ended.

All other entries start at 0. The backward pass fills in the living states, from the last step to
the first, and gives the likelihood L:

    ahead[k] = P[k] after[k],    after[k - 1, living] = ahead[k],    L = ahead[0, o].

The forward pass starts from certainty in o, and has before[k + 1] = before[k] P[k, :, living].

Each row P[k, i] is the softmax of the logits eta[k, i, j] = c[j]' z[k, i], with coefficients c and
design z. The first destination is the reference, so c[0] is 0 and has no score. L is linear in that
row of P, and the derivative of the softmax gives

    d log L / d eta[k, i, j] = before[k, i] g[k, i, j],
    g[k, i, j] = P[k, i, j] (after[k, j] - ahead[k, i]) / L.

The score for c[j] is therefore s[j] = the sum over k and i of before[k, i] g[k, i, j] z[k, i].
`Bridge._derivatives` derives the exact observed information in the same way.

The design is not stored for each step. It is z[k, i] = the sum over r of a[r, k] f[i, r]. Here a[r]
is one of a few functions of age, such as 1, age and age squared, and its factor f[i, r] is a row of
the design's width. Pairs with the same covariates, called a profile, share their factors. `Steps`
holds a and f for the formula's own columns. The matrix `Logits.whiten` turns those columns into the
orthogonal ones of z, and `Logits.logit_offset` gives a move that cannot happen a probability of 0.

A `Bridge` holds a batch of pairs. The search for the maximum calls `evaluate`, the standard errors
need `scores`, and the check of the fit needs `flows`. Each begins with `_backward`.

Arrays have the pair as their last axis, so that every operation runs along it. In `einsum`, n is
the pair, k the step, i the origin, j any destination, d a destination other than the first, r a
function of age, q a column of the design, and u a profile of covariates.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tidydtms._core.arrays import Array, inner
from tidydtms._formula.steps import Steps
from tidydtms._models.one_step import Logits, block_diagonal, softmax_in_place
from tidydtms._models.solver import LikelihoodValue

_IMPOSSIBLE = 1e-280
"""A likelihood below this counts as 0. Dividing by one above it cannot overflow."""


class _Backward(NamedTuple):
    """What the backward pass computes, under the names of the equations above."""

    functions: Array
    """The functions a of age, as [function, step, pair]."""
    probabilities: Array
    """P, as [step, origin, destination, pair]."""
    after: Array
    """The chance of what was seen from the end of each step, as [step, destination, pair]."""
    ahead: Array
    """The chance of what was seen from the start of each step, as [step, origin, pair]."""
    likelihood: Array
    """L for each pair."""

    def logit_gradient(self) -> Array:
        """Return g times L, as [step, origin, destination but the first, pair]."""
        gradient: Array = self.after[:, None, 1:] - self.ahead[:, :, None]
        gradient *= self.probabilities[:, :, 1:]
        return gradient


@dataclass(frozen=True)
class Bridge:
    """A batch of pairs of similar length, sorted by profile.

    Shorter pairs are padded to the longest. In the padding `after` and `ahead` are 0, so that it
    adds nothing to any sum.
    """

    steps: Steps
    """The functions a and the factors f, which are not yet whitened."""
    cell: Array
    """The position of each pair among the likelihood's cells. A cell is a set of equal pairs, so
    one pair here stands for them all."""
    weight: Array
    """The total weight of the equal pairs that each pair stands for."""
    origin: Array
    """The living state in which each pair starts."""
    destination: Array
    """The state in which each pair ends. The code after the last state's marks a closing pair."""
    since: Array
    """Where each pair's window for absorption begins, in steps from the start of the pair."""
    until: Array
    """Where that window ends."""

    def _factors_times(self, matrix: Array) -> Array:
        """Return each pair's f times a `matrix` [row, column], as [origin, function, row, pair]."""
        by_profile = self.steps.factors @ matrix.T
        return np.moveaxis(by_profile, 0, -1).take(self.steps.profile, axis=-1)

    def _window(self) -> Array:
        """Return w [step, pair]: the part of each step that the window for absorption covers."""
        step = np.arange(self.steps.count.max(), dtype=float)[:, None]
        overlap = np.minimum(self.until, step + 1) - np.maximum(self.since, step)
        return np.asarray(np.maximum(overlap, 0, out=overlap))

    def _evidence(self, living: int, states: int) -> Array:
        """Return the entries of `after` that state what was seen, with 0 in the others."""
        can_end = (self.destination == np.arange(states)[:, None]) | (self.destination == states)
        after = np.zeros((self.steps.count.max(), states, len(self.origin)))
        np.multiply(self._window()[:, None], can_end[living:], out=after[:, living:])
        after[self.steps.count - 1, :living, np.arange(len(self.origin))] = can_end[:living].T
        return after

    def _backward(self, logits: Logits) -> _Backward:
        """Compute the probabilities of all steps, and run the backward pass."""
        living, states = logits.logit_offset.shape
        functions = self.steps.functions()
        _, steps, pairs = functions.shape
        slopes = self._factors_times(logits.coefficients[1:] @ logits.whiten)
        probabilities = np.empty((steps, living, states, pairs))
        np.einsum("rkn,irdn->kidn", functions, slopes, out=probabilities[:, :, 1:])
        softmax_in_place(probabilities, logits.logit_offset[..., None])

        after = self._evidence(living, states)
        ahead = np.empty((steps, living, pairs))
        for step in reversed(range(steps)):
            np.einsum("ijn,jn->in", probabilities[step], after[step], out=ahead[step])
            if step:
                after[step - 1, :living] += ahead[step]
        likelihood = ahead[0, self.origin, np.arange(pairs)]
        return _Backward(functions, probabilities, after, ahead, likelihood)

    def _forward(self, backward: _Backward, scale: Array) -> Array:
        """Return `before` [step, origin, pair] from the forward pass, times each pair's `scale`."""
        before = np.empty_like(backward.ahead)
        living = before.shape[1]
        before[0] = (self.origin == np.arange(living)[:, None]) * scale
        for step, moves in enumerate(backward.probabilities[:-1, :, :living]):
            np.einsum("in,ijn->jn", before[step], moves, out=before[step + 1])
        return before

    def _summed_over_steps(self, backward: _Backward, weight: Array | float) -> Array:
        """Return the sum over steps of weight * before * g * a.

        The axes are [origin, function, destination but the first, pair]. Multiplied by the factors
        f and summed over origins and functions, this is the weighted score.
        """
        before = self._forward(backward, weight / backward.likelihood.clip(_IMPOSSIBLE))
        gradient = backward.logit_gradient()
        gradient *= before[:, :, None]
        return np.asarray(np.einsum("kidn,rkn->irdn", gradient, backward.functions))

    def scores(self, logits: Logits) -> Array:
        """Return the unweighted score s of each pair, as [pair, coefficient]."""
        sums = self._summed_over_steps(self._backward(logits), 1.0)
        scores = np.einsum("irdn,irqn->dqn", sums, self._factors_times(logits.whiten))
        return np.asarray(scores.reshape(-1, len(self.origin)).T)

    def evaluate(self, logits: Logits, with_information: bool) -> LikelihoodValue:
        """Return the weighted log-likelihood, its gradient and, if wanted, its information.

        The log-likelihood is minus infinity if a pair that has weight is impossible.
        """
        backward = self._backward(logits)
        likelihood = np.where(self.weight > 0, backward.likelihood, 1)
        if not likelihood.min() >= _IMPOSSIBLE:
            size = logits.coefficients[1:].size
            information = np.zeros((size, size) if with_information else 0)
            return LikelihoodValue(-np.inf, np.zeros(size), information)
        loglik = float(np.einsum("n,n->", self.weight, np.log(likelihood)))
        if with_information:
            return LikelihoodValue(loglik, *self._derivatives(logits, backward))
        # The pairs of one profile share their factors, so they are added up first.
        firsts = np.flatnonzero(np.diff(self.steps.profile, prepend=-1))
        sums = np.add.reduceat(self._summed_over_steps(backward, self.weight), firsts, axis=-1)
        gradient = np.einsum("irdu,uirq->dq", sums, self.steps.factors) @ logits.whiten.T
        return LikelihoodValue(loglik, gradient.ravel(), np.zeros(0))

    def _derivatives(self, logits: Logits, backward: _Backward) -> tuple[Array, Array]:
        """Return the weighted gradient and observed information.

        A pair's information is s s' - L'' / L. In L'', the two derivatives fall either on two
        different steps or on the same one. Let G[k, i] = g[k, i] kron z[k, i], and let D[k, i] be
        the derivative of before[k, i] with respect to c. Destinations run from the second on. Then

            L'' / L = W + C + C',
            C = the sum over k and i of B[k, i] G[k, i]',
            B[k, i] = D[k, i] - before[k, i] P[k, i] kron z[k, i],
            W = block diagonal, with block j the sum of before[k, i] g[k, i, j] z[k, i] z[k, i]'.

        D pairs step k with all earlier steps. W and the other part of B give the second derivative
        of the softmax of step k itself. Differentiating the forward pass gives D: it is 0 at first,
        and D[k + 1, j] is the sum over i of P[k, i, j] B[k, i], plus the sum over i of
        before[k, i] P[k, i, j] z[k, i] in the entries for c[j].
        """
        _, living, states, pairs = backward.probabilities.shape
        width = len(logits.whiten)
        size = (states - 1) * width
        factors = self._factors_times(logits.whiten)
        # Each product below has one factor from `before` and one from `g`. Both carry the root of
        # the weight.
        root = np.sqrt(self.weight)
        before = self._forward(backward, root)
        g = backward.logit_gradient() * (root / backward.likelihood.clip(_IMPOSSIBLE))
        # The loop reuses these arrays, each of which holds one step. `g_z` is G, and `d_before` is
        # D at the top of the loop.
        d_before = np.zeros((living, states - 1, width, pairs))
        g_z, spare = np.empty_like(d_before), np.empty_like(d_before)
        z, before_z = np.empty((2, living, width, pairs))
        cross, within = np.zeros((size, size)), np.zeros((size, width))  # C, and the blocks of W
        for step, p in enumerate(backward.probabilities):
            np.einsum("rn,irqn->iqn", backward.functions[:, step], factors, out=z)
            np.multiply(before[step, :, None], z, out=before_z)
            np.multiply(g[step, :, :, None], z[:, None], out=g_z)
            d_before -= np.multiply(p[:, 1:, None], before_z[:, None], out=spare)  # now B
            by_origin = g_z.reshape(living, size, pairs)
            cross += inner(d_before.reshape(living, size, pairs), by_origin)
            within += inner(by_origin, before_z)
            if step + 1 < len(before):  # from B to the next step's D
                np.einsum("ijn,idqn->jdqn", p[:, :living], d_before, out=spare)
                d_before, spare = spare, d_before
                for state in range(1, living):
                    d_before[state, state - 1] += np.einsum("in,iqn->qn", p[:, state], before_z)
        sums = np.einsum("kidn,rkn->irdn", g * before[:, :, None], backward.functions)
        weighted_scores = np.einsum("irdn,irqn->dqn", sums, factors).reshape(1, size, pairs)
        # For the weighted sum of s s', each score must carry only the root of its weight.
        root_scores = weighted_scores / np.where(root > 0, root, 1)
        information = inner(root_scores, root_scores) - block_diagonal(within) - cross - cross.T
        return weighted_scores[0].sum(axis=1), information

    def impossible(self, logits: Logits) -> Array:
        """Return the cells of the pairs that no sequence of allowed moves explains."""
        return np.asarray(self.cell[self._backward(logits).likelihood < _IMPOSSIBLE])

    def flows(self, logits: Logits) -> Array:
        """Return weighted moves, as [implied or expected, step, pair, origin, destination].

        Given both ends of a pair, the chance of a move from i to j in step k is
        before[k, i] P[k, i, j] after[k, j] / L. These are the implied moves. The expected moves
        have the same total for each origin, but are split by the model's P[k, i] alone.
        """
        backward = self._backward(logits)
        p = backward.probabilities
        before = self._forward(backward, self.weight / backward.likelihood.clip(_IMPOSSIBLE))
        # Of a closing pair's last step, only the part that was watched counts.
        unwatched = (self.destination == p.shape[2]) * self._window()
        implied = before[:, :, None] * p * (backward.after - unwatched[:, None])[:, None]
        expected = implied.sum(axis=2, keepdims=True) * p
        return np.moveaxis(np.stack([implied, expected]), -1, 2)

    def design_at(self, functions: Array, step: Array) -> Array:
        """Return the design [column, pair] at one `step` of each pair, for someone in its origin.

        `functions` is the result of `Steps.functions`. The design is not whitened.
        """
        at_step = functions[:, step, np.arange(len(step))]
        factors = self.steps.factors[self.steps.profile, self.origin]
        return np.asarray(np.einsum("rn,nrq->qn", at_step, factors))
