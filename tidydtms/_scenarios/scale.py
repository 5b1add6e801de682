"""`Chain.scale`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from tidydtms._chain.batches import ENTRIES, STEP, versions
from tidydtms._chain.data import ChainData, Group, Variation
from tidydtms._chain.evaluation import cohort_probabilities, usable_columns
from tidydtms._core.ages import locate
from tidydtms._core.arrays import Array, blocks, normalise
from tidydtms._core.errors import (
    DataWarning,
    DtmsError,
    GridWarning,
    agreeing,
    finite_number,
    listing,
    warn,
)
from tidydtms._core.labels import age_text, as_list, range_text

# A group's chain with the odds of some moves multiplied, and its errors carried along.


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
    of_moves, of_shares = np.split(variation.local_errors, [-living])
    shifts = np.vstack([of_moves, local.reshape(-1, chain.width), of_shares])
    return replace(variation, basis=basis, local_errors=shifts)


def _restated(chain: ChainData, group: Group, factors: Array, errors: Array | None) -> Variation:
    """For errors that are those of the probabilities themselves."""
    assert group.variation is not None
    shifts, size = group.variation.local_errors.copy(), group.probabilities.size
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
    return replace(group.variation, local_errors=shifts)


def scale(chain: ChainData, moves: Any, ages: Any) -> ChainData:
    by_move, chosen = _read_factors(chain, moves), _read_ages(chain, ages)
    factors = np.where(chosen[:, None, None], by_move, 1.0)
    if any((group.probabilities * factors).sum(axis=-1).min() == 0 for group in chain.groups):
        raise DtmsError(
            "A factor of 0 would leave some state with no move at all, as nobody stays in it at that "
            "age. Narrow `ages`, or use a factor above 0."
        )
    possible = np.any([group.probabilities[chosen].any(axis=0) for group in chain.groups], axis=0)
    idle = [chain.states.move_text(*move) for move in np.argwhere((by_move != 1) & ~possible)]
    if idle:
        warn(
            DataWarning,
            f"{listing(idle)} {agreeing(idle, 'has', 'have')} probability 0 at these ages, so "
            f"scaling {agreeing(idle, 'it', 'them')} changes nothing. Check `factors` and `ages`.",
        )
    certain = np.any(
        [(g.probabilities == 1) & (factors != 1) for g in chain.groups if g.supplied is None],
        axis=0,
    )
    if certain.any():
        interval, *move = np.argwhere(certain)[0]
        warn(
            GridWarning,
            f"{chain.states.move_text(*move)} is certain at age {age_text(chain.edges[interval])}, as in a "
            "life table's open interval, so it has no odds and scaling changes nothing there. End `ages` "
            "before it, or change the table itself.",
        )
    chain.warn_of_indirect_moves()
    scaled = replace(chain, groups=tuple(tilted(chain, group, factors) for group in chain.groups))
    scaled.warn_of_survivors()
    return scaled


def _read_factors(chain: ChainData, moves: Any) -> Array:
    """[origin, destination]"""
    states = chain.states
    if not isinstance(moves, Mapping) or any(len(as_list(move)) != 2 for move in moves):
        example = {(states.labels[0], states.labels[-1]): 0.8}
        raise DtmsError(f"scale() takes a factor for each move, such as {example}, not {moves!r}.")
    factors = np.ones((len(states.living), len(states.labels)))
    for (origin, destination), factor in moves.items():
        move = states.living_index(origin, "scale"), states.index(destination, "scale")
        if move[0] == move[1]:
            raise DtmsError(
                f"Odds are taken against staying, so {states.move_text(*move)} has none. Scale the "
                "moves out of that state."
            )
        factors[move] = finite_number("factor", factor)
    if factors.min() < 0:
        raise DtmsError(
            f"A factor multiplies odds, so it cannot be {factors.min():g}. For a fifth less, use 0.8."
        )
    return factors


def _read_ages(chain: ChainData, ages: Any) -> Array:
    """[interval]: whether it is within them."""
    edges = chain.edges
    limits = [-np.inf, np.inf] if ages is None else as_list(ages)
    if len(limits) != 2:
        raise DtmsError(f"`ages` is a range (from, to), `to` excluded, not {ages!r}.")
    low, high = (age if age in (-np.inf, np.inf) else finite_number("ages", age) for age in limits)
    first, last = locate(edges, np.clip([low, high], edges[0], edges[-1]))
    if first < 0 or last < 0 or first >= last:
        raise DtmsError(
            f"`ages` must rise from one age of the grid to another, but is {ages!r}. The grid is "
            f"{range_text(edges[0], edges[-1])}: {listing(map(age_text, edges), 3)}."
        )
    if chain.close == "open" and last == len(edges) - 1 and np.isfinite(high):
        warn(
            GridWarning,
            f"An open chain repeats its last interval, so the factors hold beyond {age_text(high)} too. "
            "Raise `exit_age`, or end `ages` with inf to confirm.",
        )
    intervals = np.arange(len(edges) - 1)
    return np.asarray((intervals >= first) & (intervals < last))
