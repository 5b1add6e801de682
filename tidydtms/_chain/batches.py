"""Any outcome's estimate and spread, from one function written over a batch of chains.

Bootstrap replicates are such a batch. So are complex-step perturbations: for an analytic function,
`f(x + ih).imag / h` is the derivative, exact to rounding, since nothing is subtracted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array, blocks, normalise

_STEP = 2.0**-80
_ENTRIES = 1 << 21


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


def evaluate(
    chain: ChainData, group: Group, outcome: Callable[[ChainBatch], Array], cost: int = 0
) -> tuple[Array, Array]:
    """The estimates [row] and their `Uncertainty` values [row, column].

    `outcome` gives [batch, row]; `cost` is the size of its arrays for one member of the batch.
    """
    estimate = outcome(ChainBatch(chain.closed(group.probabilities[None]), group.initial[None]))[0]
    if group.variation is None:
        return estimate, np.full((len(estimate), sum(b.width for b in chain.blocks)), np.nan)
    at_once = max(4, _ENTRIES // max(cost, group.probabilities.size, len(estimate)))

    def run(make: Callable[[Group, Array], ChainBatch], local: Array) -> Array:
        courses = (make(group, local[some]) for some in blocks(len(local), at_once))
        values = [
            outcome(ChainBatch(chain.closed(probabilities), initial))
            for probabilities, initial in courses
        ]
        return np.concatenate([np.empty((0, len(estimate))), *values]).T

    shifts = group.variation.shifts
    if chain.replicated:
        values, defined = np.full((len(estimate), shifts.shape[1]), np.nan), ~np.isnan(shifts)
        refitted = defined[: -len(group.initial)].all(axis=0)
        values[:, refitted] = run(_shifted, shifts.T[refitted]) - estimate[:, None]
    else:
        rows, columns = (np.flatnonzero(shifts.any(axis=axis)) for axis in (1, 0))
        if len(rows) <= len(columns):  # perturb whichever are fewer
            each = (rows[:, None] == np.arange(len(shifts))).astype(float)
            values = run(_perturbed, each).imag / _STEP @ shifts[rows]
        else:
            values = np.zeros((len(estimate), shifts.shape[1]))
            values[:, columns] = run(_perturbed, shifts[:, columns].T).imag / _STEP
    values[np.isnan(estimate)] = np.nan
    return estimate, values


def arbitrariness(chain: ChainData, group: Group, outcome: Callable[[ChainBatch], Array]) -> Array:
    """[row]: how far each estimate moves as the undetermined rows favour each destination in turn."""
    assert group.undetermined is not None
    possible = group.probabilities.any(axis=0)
    favoured = normalise(possible * (1 + 99 * np.eye(possible.shape[1])[:, None]))
    others = np.where(group.undetermined[..., None], favoured[:, None], group.probabilities)
    batch = np.concatenate([group.probabilities[None], others])
    values = outcome(ChainBatch(chain.closed(batch), np.tile(group.initial, (len(batch), 1))))
    moved = np.where(
        np.isnan(values[1:]) & ~np.isnan(values[0]), np.inf, np.abs(values[1:] - values[0])
    )
    return np.asarray(np.nan_to_num(moved).max(axis=0))


def through_timing(
    chain: ChainData, group: Group, outcome_of: Callable[[Group], Callable[[ChainBatch], Array]]
) -> Array:
    """[row, column]: what errors in the timing add to the values from `evaluate`."""
    assert group.variation is not None and group.variation.timing is not None
    assert group.timing is not None
    fixed = ChainBatch(chain.closed(group.probabilities[None]) + 0j, group.initial[None] + 0j)
    shifts = group.variation.timing.T.reshape(-1, *group.timing.shape)
    perturbed = (replace(group, timing=group.timing + 1j * _STEP * shift) for shift in shifts)
    return np.column_stack([outcome_of(each)(fixed)[0].imag / _STEP for each in perturbed])


def _split(group: Group, local: Array) -> tuple[Array, Array, bool]:
    """Local parameters [batch, local] as changes of the moves and of the initial shares.

    The last value says whether the moves' changes are on the logit scale.
    """
    assert group.variation is not None
    basis, shape, living = group.variation.basis, group.probabilities.shape, len(group.initial)
    moves, initial = local[:, :-living], local[:, -living:]
    if basis is not None:
        moves = basis.reshape(shape[0] * living, -1) @ moves.reshape(len(local), -1, shape[-1])
    return moves.reshape(len(local), *shape), initial, basis is not None


def _shifted(group: Group, local: Array) -> ChainBatch:
    moves, initial, logit = _split(group, local)
    if not logit:
        return ChainBatch((group.probabilities + moves).clip(0), (group.initial + initial).clip(0))
    with np.errstate(divide="ignore"):
        return ChainBatch(
            scipy.special.softmax(np.log(group.probabilities) + moves, axis=-1),
            (group.initial + initial).clip(0),
        )


def _perturbed(group: Group, local: Array) -> ChainBatch:
    moves, initial, logit = _split(group, local * _STEP)
    if logit:
        moves -= np.einsum("baft,aft->baf", moves, group.probabilities)[..., None]
        moves *= group.probabilities
    probabilities = np.empty(moves.shape, complex)
    probabilities.real, probabilities.imag = group.probabilities, moves
    return ChainBatch(probabilities, group.initial + 1j * initial)
