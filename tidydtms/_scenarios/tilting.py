"""A group's chain with the odds of some moves multiplied, and its errors carried along."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tidydtms._chain.batches import ENTRIES, STEP, versions
from tidydtms._chain.data import ChainData, Group, Variation
from tidydtms._chain.evaluation import cohort_probabilities, usable_columns
from tidydtms._core.arrays import Array, blocks, normalise


def tilted(chain: ChainData, group: Group, factors: Array, errors: Array | None = None) -> Group:
    """`factors` is [interval, origin, destination].

    `errors` [interval, column] are those of the log of a factor that all absorbing moves share.
    """
    members, variation = group.members, group.variation
    if members is None:
        probabilities = normalise(group.probabilities * factors)
    else:
        with np.errstate(divide="ignore"):
            members = replace(members, offset=members.offset + np.log(factors))
        probabilities = cohort_probabilities(chain, members)
    if variation is not None and variation.basis is None:
        variation = _restated(chain, group, factors, errors)
    elif variation is not None and errors is not None:  # shifts of logits just add up
        variation = _with_absorption(chain, variation, errors)
    return replace(group, probabilities=probabilities, variation=variation, members=members)


def absorbing(chain: ChainData) -> Array:
    """[destination]"""
    return np.arange(len(chain.states.labels)) >= len(chain.states.living)


def _with_absorption(chain: ChainData, variation: Variation, errors: Array) -> Variation:
    assert variation.basis is not None
    living, known = len(chain.states.living), ~np.isnan(errors).any(axis=0)
    patterns, size, _ = np.linalg.svd(errors[:, known], full_matrices=False)
    patterns = patterns[:, size > 1e-14 * size.max(initial=0)]
    local = (patterns.T @ errors)[:, None] * absorbing(chain)[:, None]
    basis = np.concatenate([variation.basis, np.repeat(patterns[:, None], living, axis=1)], axis=-1)
    of_moves, of_shares = np.split(variation.shifts, [-living])
    shifts = np.vstack([of_moves, local.reshape(-1, chain.width), of_shares])
    return replace(variation, basis=basis, shifts=shifts)


def _restated(chain: ChainData, group: Group, factors: Array, errors: Array | None) -> Variation:
    """For errors that are those of the probabilities themselves."""
    assert group.variation is not None
    shifts, size = group.variation.shifts.copy(), group.probabilities.size
    errors = np.zeros((len(factors), chain.width)) if errors is None else errors
    estimate, usable = normalise(group.probabilities * factors), usable_columns([group])
    for some in blocks(len(usable), ENTRIES // size):
        columns = usable[some]
        extra = errors.T[columns, :, None, None] * absorbing(chain)
        old = versions(group, shifts.T[columns], chain.replicated).probabilities
        if chain.replicated:
            with np.errstate(invalid="ignore"):
                change = normalise(old * factors * np.exp(extra)) - estimate
        else:
            change = normalise(old * factors * (1 + 1j * STEP * extra)).imag / STEP
        shifts[:size, columns] = change.reshape(len(columns), size).T
    return replace(group.variation, shifts=shifts)
