"""Chains from tables of probabilities or rates."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.data import SUM_NOISE, SUM_SLACK, ChainData, Group, Variation, read_close
from tidydtms._core.arrays import Array, normalise, ratio
from tidydtms._core.errors import LIMITS, DataWarning, DtmsError, GridWarning, check_limit, warn
from tidydtms._core.uncertainty import Block, new_source, root
from tidydtms._supplied.tabular import ChainOptions, MovesTable, read_initial_shares

# Probabilities and timings from rates that are constant within each interval.
#
# Over an interval of length n with generator Q, the probabilities are P = exp(Q n), and the mean
# share of the interval spent in each state is M = the integral of exp(Q n t) for t from 0 to 1. Both
# are blocks of exp([[Q n, I], [0, 0]]). A move timed at the fraction f gives P (1 - f) of the interval
# to its destination, so f = 1 - M / P makes the time in every state exact. Only where a state is left
# so fast that M > P is f cut at 0; the time alive stays exact even then.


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


def _read_covariance(cov: Any, rows: int) -> Array:
    """Loadings [row, column] for a covariance matrix."""
    check_limit("parameters", rows, "Leave out `cov`, or pass fewer groups at a time.")
    try:
        matrix = np.asarray(cov, dtype=float)
    except (TypeError, ValueError) as error:
        raise DtmsError("`cov` must be a square matrix of numbers.") from error
    if matrix.shape != (rows, rows):
        raise DtmsError(
            f"`cov` has the wrong shape, {matrix.shape}. It needs a row and a column for each row "
            f"of the table, in that order: ({rows}, {rows})."
        )
    if not np.isfinite(matrix).all():
        raise DtmsError("`cov` has missing or infinite entries. Use 0 for rows that are fixed.")
    loadings = root((matrix + matrix.T) / 2)[0]
    if np.abs(loadings @ loadings.T - matrix).max() > 1e-3 * np.abs(matrix).max():
        raise DtmsError(
            "`cov` is not a covariance matrix: it must be symmetric and positive semi-definite."
        )
    return np.column_stack([loadings, np.zeros(rows)])


def _probabilities(
    table: MovesTable, group: int, loadings: Array, notes: dict[str, str]
) -> tuple[Array, Array, Array]:
    """The probabilities, their loadings, and where they were supplied."""
    rows, place, probabilities, supplied = table.of_group(group)
    sums = probabilities.sum(axis=-1)
    off = np.where(supplied, np.abs(sums - 1), 0)
    interval, origin = np.unravel_index(off.argmax(), off.shape)
    worst = (
        f"The probabilities from {table.states.living[origin]!r} "
        f"{table.index.place(group, int(interval))} sum to {sums[interval, origin]:.7g}"
    )
    if off.max() > SUM_SLACK:
        raise DtmsError(f"{worst}, not 1. Add the missing rows, staying included, or correct them.")
    if off.max() > SUM_NOISE:
        notes.setdefault("sum", f"{worst}. All sums were rescaled to 1.")
    probabilities[~supplied, -1] = 1  # any finite value will do where nobody is
    sums = probabilities.sum(axis=-1, keepdims=True)
    probabilities /= sums
    shifts = np.zeros((*probabilities.shape, loadings.shape[1]))
    shifts[place] = loadings[rows]
    drift = shifts.sum(axis=2, keepdims=True)
    if np.abs(drift).max(initial=0) > 1e-2 * np.abs(shifts).max(initial=0):
        notes["cov"] = (
            "Under `cov`, the probabilities from one state do not keep a sum of 1, so it was "
            "adjusted as for shares of their sum. Include their negative covariances to avoid this."
        )
    return probabilities, (shifts - probabilities[..., None] * drift) / sums[..., None], supplied


def _check_rows(table: MovesTable, number: int, group: Group, source: Array, endless: bool) -> None:
    """Every state that the cohort can reach needs a row, in the repeats of an open interval too."""
    assert group.supplied is not None
    living, last = len(group.initial), len(source) - 1
    reached = group.initial > 0
    for interval in range(last + 1 + living * endless):
        note = ", where the open interval repeats" if interval > last else ""
        interval = min(interval, last)
        lacking = reached & ~group.supplied[interval]
        if lacking.any():
            raise table.no_row(number, source[interval], int(lacking.argmax()), note)
        reached = reached @ (group.probabilities[interval, :, :living] > 0)


def chain_from_table(df: pd.DataFrame, what: str, cov: Any, options: ChainOptions) -> ChainData:
    """`what` is "probability" or "rate"."""
    table = MovesTable(df, what, options)
    states, index, (edges, source) = table.states, table.index, table.subdivide()
    close = read_close(options.close, states)
    initial = {states.living[0]: 1} if options.initial is None else options.initial
    initials = read_initial_shares(initial, index, states)
    rows = len(table.value)
    loadings = np.empty((rows, 0)) if cov is None else _read_covariance(cov, rows)

    groups: list[Group] = []
    rates, notes = [], dict[str, str]()
    for number, (label, values) in enumerate(zip(index.labels, index.values, strict=True)):
        timing = timing_shifts = supplied = None
        if what == "rate":
            lengths = np.diff(table.edges) / np.bincount(source)
            solved = solve_rates(table, number, lengths, loadings)
            probabilities, shifts = solved.probabilities, solved.shifts
            timing, timing_shifts = solved.timing[source], solved.timing_shifts[source]
            if close == "exit":  # the last deaths are by decree, not at the rates
                timing[-1], timing_shifts[-1] = 0.5, 0
            rates.append(solved.rates[source])
        else:
            probabilities, shifts, present = _probabilities(table, number, loadings, notes)
            supplied = None if present.all() else present[source]
        variation = None if cov is None else _variation(shifts[source], timing_shifts)
        group = Group(
            label, values, probabilities[source], initials[number], variation, timing, supplied
        )
        if supplied is not None:
            _check_rows(table, number, group, source, endless=close == "open")
        groups.append(group)
    for note in notes.values():
        warn(DataWarning, note)
    blocks = () if cov is None else (Block(new_source(), "supplied", loadings.shape[1]),)
    chain = ChainData(states, edges, close, tuple(groups), blocks, from_rates=bool(rates))
    chain.warn_of_survivors()
    if rates:
        warn_of_double_moves(chain, rates)
    return chain


def _variation(shifts: Array, timing: Array | None) -> Variation:
    """From shifts [interval, origin, destination, column]. The initial shares are fixed."""
    _, living, _, columns = shifts.shape
    local = np.vstack([shifts.reshape(-1, columns), np.zeros((living, columns))])
    return Variation(None, local, None if timing is None else timing.reshape(-1, columns))
