"""Chains from tables of probabilities or rates."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import (
    SUM_NOISE,
    SUM_SLACK,
    ChainData,
    Group,
    Variation,
    read_close,
)
from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, check_limit, warn
from tidydtms._core.uncertainty import Block, new_source, root
from tidydtms._supplied.moves_table import ChainOptions, MovesTable
from tidydtms._supplied.rates import solve_rates, warn_of_double_moves
from tidydtms._supplied.tabular import (
    read_initial_shares,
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
            "`cov` is not a covariance: it must be symmetric and positive semi-definite."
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
