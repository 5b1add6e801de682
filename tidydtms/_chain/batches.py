"""Versions of a chain, side by side, and the form in which an outcome is computed on them.

Bootstrap replicates are such a batch. So are complex-step perturbations: for an analytic function,
`f(x + ih).imag / h` is the derivative, exact to rounding, since nothing is subtracted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array, ratio, softmax

STEP = 2.0**-80
ENTRIES = 1 << 21
"""About the size of the largest array of a batch."""


class ChainBatch(NamedTuple):
    """A batch of versions of one group's chain; real or complex."""

    probabilities: Array
    """[batch, interval, living origin, destination]"""
    initial: Array
    """[batch, living state]"""

    @property
    def surviving(self) -> Array:
        """[batch, interval, origin, living destination]"""
        return self.probabilities[..., : self.initial.shape[1]]

    def closed(self, chain: ChainData) -> ChainBatch:
        return ChainBatch(chain.closed(self.probabilities), self.initial)

    def step(self, alive: Array, interval: int) -> Array:
        """[batch, state]: those `alive` one interval on. Beyond the grid the last one repeats."""
        moves = self.surviving[:, min(interval, self.probabilities.shape[1] - 1)]
        return np.asarray((alive[:, None] @ moves)[:, 0])

    def shares(self, starts: Sequence[int]) -> Array:
        """[batch, start, state]: the states of those in the cohort who are alive at each start."""
        alive = [self.initial]
        for interval in range(max(starts)):
            later = self.step(alive[-1], interval)
            alive.append(ratio(later, later.sum(axis=1, keepdims=True)))
        return np.stack([alive[start] for start in starts], axis=1)


@dataclass(frozen=True)
class Calculation:
    """An outcome in two stages, between which the members of a mixture are averaged."""

    starts: Sequence[int]
    """The edges of the grid at which its parts begin."""
    by_state: Callable[[ChainBatch], Sequence[Array]]
    """For each start, [batch, state then, quantity]: means over lives, so no ratios of those."""
    combine: Callable[[Sequence[Array], Array], Array]
    """From those and the cohort's shares [batch, start, state], the results [batch, row]."""

    def __call__(self, chains: ChainBatch) -> Array:
        return self.combine(self.by_state(chains), chains.shares(self.starts))


def flows_over_occupancy(intervals: int) -> Calculation:
    """A cohort's transition probabilities, as [batch, interval x origin x destination]."""
    return Calculation(
        range(intervals),
        lambda chains: list(chains.probabilities.swapaxes(0, 1)),
        lambda moves, shares: np.stack(moves, axis=1).reshape(len(shares), -1),
    )


def at_estimate(group: Group) -> ChainBatch:
    return ChainBatch(group.probabilities[None], group.initial[None])


def versions(group: Group, local: Array, replicated: bool) -> ChainBatch:
    """The chain with its local parameters [batch, local] shifted, or perturbed. It is not closed."""
    assert group.variation is not None
    basis, shape, living = group.variation.basis, group.probabilities.shape, len(group.initial)
    moves, initial = local[:, :-living], local[:, -living:]
    initial = moved(group.initial, initial, replicated)
    if basis is None:
        moves = moves.reshape(len(local), *shape)
        return ChainBatch(moved(group.probabilities, moves, replicated), initial)
    logits = basis.reshape(shape[0] * living, -1) @ moves.reshape(len(local), -1, shape[-1])
    logits = logits.reshape(len(local), *shape)
    return ChainBatch(moved_on_logits(group.probabilities, logits, replicated), initial)


def moved(shares: Array, shifts: Array, replicated: bool) -> Array:
    if replicated:
        return np.asarray((shares + shifts).clip(0))
    perturbed = np.empty(np.broadcast_shapes(shares.shape, shifts.shape), complex)
    perturbed.real = shares
    np.multiply(shifts, STEP, out=perturbed.imag)
    return perturbed


def moved_on_logits(probabilities: Array, shifts: Array, replicated: bool) -> Array:
    if replicated:
        with np.errstate(divide="ignore"):
            return softmax(np.log(probabilities) + shifts)
    # The derivative of the softmax: dp = p (ds - sum of p ds).
    mean = np.einsum("...t,...t->...", shifts, probabilities)[..., None]
    return moved(probabilities, probabilities * (shifts - mean), replicated)
