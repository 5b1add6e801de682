"""Probabilities and timings from rates that are constant within each interval.

Over an interval of length n with generator Q, the probabilities are P = exp(Q n), and the mean
share of the interval spent in each state is M = the integral of exp(Q n t) for t from 0 to 1. Both
are blocks of exp([[Q n, I], [0, 0]]). A move timed at the fraction f gives P (1 - f) of the interval
to its destination, so f = 1 - M / P makes the time in every state exact. Only where a state is left
so fast that M > P is f cut at 0; the time alive stays exact even then.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._chain.data import SUM_SLACK, ChainData
from tidydtms._core.arrays import Array, normalise, ratio
from tidydtms._core.errors import LIMITS, GridWarning, warn
from tidydtms._supplied.moves_table import MovesTable

_MOST_MISSED = 0.1


class Solved(NamedTuple):
    """Each is [interval, origin, destination]; the shifts have a further axis of columns."""

    rates: Array
    probabilities: Array
    shifts: Array
    timing: Array
    timing_shifts: Array


def solve_rates(table: MovesTable, group: int, lengths: Array, loadings: Array) -> Solved:
    """For one step, of these `lengths`, in each of the table's intervals."""
    rows, place, rates, supplied = table.of_group(group)
    if not supplied.all():
        raise table.no_row(group, *np.argwhere(~supplied)[0])
    (_, living, count), (interval, origin, destination) = rates.shape, place
    each = np.arange(living)
    stated = rates[:, each, each]
    leaving = rates.sum(axis=-1) - stated
    wrong = np.zeros(len(table.value), dtype=bool)
    off = (stated != 0) & (np.abs(stated + leaving) > SUM_SLACK * leaving)
    wrong[rows] = (origin == destination) & off[interval, origin]
    table.refuse(wrong, "is not minus the sum of the others", "Leave out the rows for staying.")
    rates[:, each, each] = -leaving

    block = np.zeros((len(rates), 2 * count, 2 * count))
    block[:, :living, :count] = rates * lengths[:, None, None]
    linked = np.linalg.matrix_power(
        (block[:, :count, :count] != 0) | np.eye(count, dtype=bool), count
    )
    block[:, :count, count:] = np.eye(count)
    probabilities, spent = np.split(scipy.linalg.expm(block)[:, :living].clip(0), 2, axis=-1)
    probabilities = probabilities * linked[:, :living]
    fraction = 1 - ratio(spent, probabilities)
    moves = (probabilities > 0) & ~np.eye(living, count, dtype=bool)
    timing = np.where(moves, fraction.clip(0, 1), 0.5)

    slopes = np.zeros((len(rates), living, 2 * count, loadings.shape[1]))
    for row, a, i, j in zip(rows, interval, origin, destination, strict=True):
        if i != j and loadings[row].any():
            change = np.zeros(block.shape[1:])
            change[i, j], change[i, i] = lengths[a], -lengths[a]
            slope = scipy.linalg.expm_frechet(block[a], change, compute_expm=False)
            slopes[a] += slope[:living, :, None] * loadings[row]
    shifts, spent_shifts = np.split(slopes, 2, axis=2)
    varies = (moves & (timing == fraction))[..., None]
    of_fraction = ratio((1 - timing[..., None]) * shifts - spent_shifts, probabilities[..., None])
    return Solved(rates, normalise(probabilities), shifts, timing, np.where(varies, of_fraction, 0))


def warn_of_double_moves(chain: ChainData, rates: list[Array]) -> None:
    """Compare each cohort's entries into living states on the grid with those in continuous time.

    `rates` are [group][interval, origin, destination].
    """
    living, lengths, missed = len(chain.states.living), np.diff(chain.edges), 0.0
    moves = 1 - np.eye(living)
    for group, generator in zip(chain.groups, rates, strict=True):
        assert group.timing is not None
        alive, counted, made = group.initial, np.zeros(living), np.zeros(living)
        for interval, length in enumerate(lengths):
            if chain.close == "open" and interval == len(lengths) - 1:  # add up all its repeats
                staying = (1 - 1e-6) * group.probabilities[interval, :, :living]
                alive = np.linalg.solve(np.eye(living) - staying.T, alive)
            flows = alive[:, None] * group.probabilities[interval]
            before = flows * np.where(np.eye(*flows.shape), 1, group.timing[interval])
            lived = (before.sum(axis=1) + (flows - before).sum(axis=0)[:living]) * length
            counted += (flows[:, :living] * moves).sum(axis=0)
            made += lived @ (generator[interval, :, :living] * moves)
            alive = flows[:, :living].sum(axis=0)
        common = made > 0.05 * made.sum()
        missed = max([missed, *(1 - counted[common] / made[common])])
    if missed > _MOST_MISSED:
        fastest = max(float(np.abs(generator).max()) for generator in rates)
        shortest = lengths.sum() / LIMITS["intervals"]
        parts = [n for n in (1, 2, 4, 12, 52, 365) if 1 / n >= shortest]
        enough = [n for n in parts if fastest / n < 0.04][:1] or parts[-1:]
        example = f", such as 1/{enough[0]}" if enough and 1 / enough[0] < lengths.max() else ""
        warn(
            GridWarning,
            f"At these rates two moves within an interval are likely, and the grid misses {missed:.0%} "
            "of the entries into some state. Total life is exact, but episodes and risks come out "
            f"too low. Divide the intervals with a short `step`{example}.",
        )
