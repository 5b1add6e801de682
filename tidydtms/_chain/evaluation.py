"""Any outcome's estimate and spread, from one function written over a batch of chains."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tidydtms._chain.batches import (
    ENTRIES,
    STEP,
    Calculation,
    ChainBatch,
    at_estimate,
    flows_over_occupancy,
    versions,
)
from tidydtms._chain.data import ChainData, Group, Members, Variation
from tidydtms._chain.mixture import Mixture
from tidydtms._core.arrays import Array, blocks, normalise

Function = Callable[[ChainBatch], Array]
"""It gives [batch, row]. Only a `Calculation` can be averaged over a mixture."""


def evaluate(
    chain: ChainData, group: Group, outcome: Function, cost: int = 0
) -> tuple[Array, Array]:
    """The estimates [row] and their `Uncertainty` values [row, column].

    `cost` is the size of the outcome's arrays for one member of the batch.
    """
    mixture = None if group.members is None else _mixture(chain, group.members, outcome, cost)
    [estimate] = mixture.estimate() if mixture else outcome(at_estimate(group).closed(chain))
    values = np.full((len(estimate), chain.width), np.nan)
    if group.variation is None:
        return estimate, values
    at_once = max(4, ENTRIES // max(cost, group.probabilities.size, len(estimate)))

    def run(local: Array) -> Array:
        parts = blocks(len(local), at_once)
        found = [outcome(versions(group, local[p], chain.replicated).closed(chain)) for p in parts]
        return np.concatenate([np.empty((0, len(estimate))), *found]).T

    shifts = group.variation.shifts
    if chain.replicated:
        columns = usable_columns([group])
        found = mixture.replicates(group, columns).T if mixture else run(shifts.T[columns])
        values[:, columns] = found - estimate[:, None]
    elif mixture:
        values = mixture.loadings(group).T
    else:
        rows, columns = (np.flatnonzero(shifts.any(axis=axis)) for axis in (1, 0))
        if len(rows) <= len(columns):  # perturb whichever are fewer
            each = (rows[:, None] == np.arange(len(shifts))).astype(float)
            values = run(each).imag / STEP @ shifts[rows]
        else:
            values[:] = 0
            values[:, columns] = run(shifts[:, columns].T).imag / STEP
    values[np.isnan(estimate)] = np.nan
    return estimate, values


def _mixture(chain: ChainData, members: Members, outcome: Function, cost: int) -> Mixture:
    assert isinstance(outcome, Calculation)
    return Mixture(chain, members, outcome, cost)


def usable_columns(groups: Sequence[Group]) -> Array:
    """The columns but for replicates whose refit failed in one of these groups."""
    failed = []
    for group in groups:
        assert group.variation is not None
        failed.append(np.isnan(group.variation.shifts[: -len(group.initial)]).any(axis=0))
        if group.members is not None:
            failed.append(np.isnan(group.members.coefficient_shifts).any(axis=(0, 1)))
    return np.flatnonzero(~np.any(failed, axis=0))


def favoured_rows(group: Group) -> Array:
    """[version, origin, destination]: rows that favour each possible destination in turn."""
    possible = group.probabilities.any(axis=0)
    return normalise(possible * (1 + 99 * np.eye(possible.shape[1])[:, None]))


def with_rows(group: Group, others: Array) -> ChainBatch:
    """The chain with each of `others` [version, origin, destination] for its undetermined rows."""
    unknown = np.zeros(group.probabilities.shape[:2], bool)
    unknown = unknown if group.undetermined is None else group.undetermined
    probabilities = np.where(unknown[..., None], others[:, None], group.probabilities)
    return ChainBatch(probabilities, np.tile(group.initial, (len(others), 1)))


def greatest_change(estimate: Array, others: Array) -> Array:
    moved = np.where(np.isnan(others) & ~np.isnan(estimate), np.inf, np.abs(others - estimate))
    return np.asarray(np.nan_to_num(moved).max(axis=0))


def arbitrariness(chain: ChainData, group: Group, outcome: Function, estimate: Array) -> Array:
    """[row]: how far each estimate moves as the undetermined rows favour each destination in turn."""
    rows = favoured_rows(group)
    if group.members is None:
        return greatest_change(estimate, outcome(with_rows(group, rows).closed(chain)))
    return greatest_change(estimate, _mixture(chain, group.members, outcome, 0).estimate(rows))


def through_timing(
    chain: ChainData, group: Group, outcome_of: Callable[[Group], Function]
) -> Array:
    """[row, column]: what errors in the timing add to the values from `evaluate`."""
    fixed = ChainBatch(chain.closed(group.probabilities[None]) + 0j, group.initial[None] + 0j)
    perturbed = (with_perturbed_timing(group, column) for column in range(chain.width))
    return np.column_stack([outcome_of(each)(fixed)[0].imag / STEP for each in perturbed])


def with_perturbed_timing(group: Group, column: int) -> Group:
    if group.variation is None or group.variation.timing is None or group.timing is None:
        return group
    shift = group.variation.timing[:, column].reshape(group.timing.shape)
    return replace(group, timing=group.timing + 1j * STEP * shift)


def cohort_probabilities(chain: ChainData, members: Members) -> Array:
    """[interval, origin, destination]: a mixture's flows over its occupancy, before closing."""
    flows = flows_over_occupancy(len(members.offset))
    [found] = Mixture(replace(chain, close="stop"), members, flows, 0).estimate()
    return np.asarray(found.reshape(members.offset.shape))


def as_one_chain(chain: ChainData, group: Group) -> Group:
    """A mixture as the chain of its flows over its occupancy, which has the same expected sums."""
    if group.members is None:
        return group
    flows = flows_over_occupancy(len(group.probabilities))

    def with_initial(moves: Sequence[Array], shares: Array) -> Array:
        return np.hstack([flows.combine(moves, shares), shares[:, 0]])

    estimate, values = evaluate(chain, group, replace(flows, combine=with_initial))
    return replace(
        group,
        probabilities=estimate[: -len(group.initial)].reshape(group.probabilities.shape),
        variation=None if group.variation is None else Variation(None, values),
        members=None,
    )
