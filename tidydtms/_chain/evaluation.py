"""Any outcome's estimate and spread, from one function written over a batch of chains."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tidydtms._chain.batches import ENTRIES, STEP, ChainBatch, at_estimate, versions
from tidydtms._chain.data import ChainData, Group
from tidydtms._core.arrays import Array, blocks, normalise


def evaluate(
    chain: ChainData, group: Group, outcome: Callable[[ChainBatch], Array], cost: int = 0
) -> tuple[Array, Array]:
    """The estimates [row] and their `Uncertainty` values [row, column].

    `outcome` gives [batch, row]; `cost` is the size of its arrays for one member of the batch.
    """
    estimate = outcome(at_estimate(group).closed(chain))[0]
    if group.variation is None:
        return estimate, np.full((len(estimate), sum(b.width for b in chain.blocks)), np.nan)
    at_once = max(4, ENTRIES // max(cost, group.probabilities.size, len(estimate)))

    def run(local: Array) -> Array:
        batches = (
            versions(group, local[some], chain.replicated) for some in blocks(len(local), at_once)
        )
        values = [outcome(batch.closed(chain)) for batch in batches]
        return np.concatenate([np.empty((0, len(estimate))), *values]).T

    shifts = group.variation.shifts
    if chain.replicated:
        values, defined = np.full((len(estimate), shifts.shape[1]), np.nan), ~np.isnan(shifts)
        refitted = defined[: -len(group.initial)].all(axis=0)
        values[:, refitted] = run(shifts.T[refitted]) - estimate[:, None]
    else:
        rows, columns = (np.flatnonzero(shifts.any(axis=axis)) for axis in (1, 0))
        if len(rows) <= len(columns):  # perturb whichever are fewer
            each = (rows[:, None] == np.arange(len(shifts))).astype(float)
            values = run(each).imag / STEP @ shifts[rows]
        else:
            values = np.zeros((len(estimate), shifts.shape[1]))
            values[:, columns] = run(shifts[:, columns].T).imag / STEP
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
    perturbed = (replace(group, timing=group.timing + 1j * STEP * shift) for shift in shifts)
    return np.column_stack([outcome_of(each)(fixed)[0].imag / STEP for each in perturbed])
