"""Chains from tables of probabilities or rates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.data import (
    SUM_NOISE,
    SUM_SLACK,
    ChainData,
    Group,
    Variation,
    read_close,
    read_initial,
)
from tidydtms._chain.tabular import TABLE, complete_codes, make_edges, read_index
from tidydtms._core.arrays import Array
from tidydtms._core.columns import find, get, look_for, to_numbers
from tidydtms._core.errors import DtmsError, check_limit, warn
from tidydtms._core.labels import States, fold, merge_spellings, text
from tidydtms._core.states import check_state_count, settle_states
from tidydtms._core.uncertainty import Block, new_source, root


@dataclass(frozen=True)
class ChainOptions:
    by: Any
    states: Any
    initial: Any
    absorbing: Any
    exit_age: Any
    close: Any


class _Table:
    """A checked table of `probability` or `rate` by group, age, origin and destination."""

    def __init__(self, df: pd.DataFrame, what: str, options: ChainOptions) -> None:
        self.what, self.index = what, read_index(df, options.by)
        name = (
            look_for(df, what) or look_for(df, "estimate") or find(df, what, f"{TABLE} needs it.")
        )
        self.value = to_numbers(get(df, name), name)
        self.states, self.origin, self.destination = _read_states(df, self.value, options)
        self.edges = make_edges(self.index.ages, options.exit_age)
        stay, living = self.origin == self.destination, len(self.states.living)
        self.refuse(np.isnan(self.value), "is missing", "Fill it in; a row that is left out is 0.")
        negative = (self.value < 0) & ~(stay & (what == "rate"))
        self.refuse(negative, "is negative", "Correct it.")
        keys = [self.index.group, self.index.interval, self.origin, self.destination]
        way_out = "Keep one row for each, or name the group columns in `by`."
        self.refuse(pd.MultiIndex.from_arrays(keys).duplicated(), "has duplicate rows", way_out)
        undead = (self.origin >= living) & ~stay & (self.value > 0)
        self.refuse(undead, "leaves an absorbing state", "Correct it, or pass `absorbing`.")
        self.used = (self.origin < living) & (self.index.interval < len(self.edges) - 1)

    def refuse(self, wrong: Array, problem: str, way_out: str) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            move = self.states.move_text(self.origin[row], self.destination[row])
            raise DtmsError(
                f"The {self.what} of {move} {self.index.row_place(row)} {problem}. {way_out}"
            )

    def of_group(self, group: int) -> tuple[Array, tuple[Array, Array, Array], Array, Array]:
        """A group's rows; their places in an array; that array; and [interval, origin] with a row."""
        rows = np.flatnonzero(self.used & (self.index.group == group))
        place = (self.index.interval[rows], self.origin[rows], self.destination[rows])
        values = np.zeros((len(self.edges) - 1, len(self.states.living), len(self.states.labels)))
        supplied = np.zeros(values.shape[:2], dtype=bool)
        values[place], supplied[place[:2]] = self.value[rows], True
        return rows, place, values, supplied

    def no_row(self, group: int, interval: int, origin: int) -> DtmsError:
        return DtmsError(
            f"State {self.states.living[origin]!r} can be reached {self.index.place(group, interval)}, "
            f"but has no row there. Add its {self.what} of each move, or name it in `absorbing`."
        )


def _read_states(
    df: pd.DataFrame, value: Array, options: ChainOptions
) -> tuple[States, Array, Array]:
    ends = [complete_codes(df, name) for name in ("origin", "destination")]
    check_state_count(max(len(set(map(fold, end.values))) for end in ends), "origin")
    both = pd.Series(np.concatenate([end.values.map(text).to_numpy()[end.codes] for end in ends]))
    spelling = merge_spellings(both.value_counts().to_dict(), "origin")
    check_state_count(len(spelling), "origin")
    both = both.map({label: spelling[fold(label)] for label in both.unique()})
    origin, destination = np.split(both.to_numpy(), 2)
    left = set(origin[(origin != destination) & (value != 0)])
    if not left:
        left = set(origin)
    states = settle_states(both.unique().tolist(), left, options.states, options.absorbing)
    codes = pd.Index(states.labels).get_indexer(pd.Index(both))
    return states, codes[: len(df)], codes[len(df) :]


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
    table: _Table, group: int, initial: Array, loadings: Array, notes: dict[str, str]
) -> tuple[Array, Array, Array]:
    """The probabilities, their loadings, and where they were supplied."""
    rows, place, probabilities, supplied = table.of_group(group)
    sums, living = probabilities.sum(axis=-1), len(initial)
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
    reached = initial > 0
    for number, moves in enumerate(probabilities):
        lacking = reached & ~supplied[number]
        if lacking.any():
            raise table.no_row(group, number, int(lacking.argmax()))
        reached = reached @ (moves[:, :living] > 0)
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


def _exponentials(table: _Table, group: int, loadings: Array) -> tuple[Array, Array, Array]:
    """As `_probabilities`, from rates that are constant within each interval."""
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
    lengths = np.diff(table.edges)
    generator = np.zeros((len(rates), count, count))
    generator[:, :living] = rates
    generator[:, each, each] = -leaving
    generator *= lengths[:, None, None]
    linked = np.linalg.matrix_power((generator != 0) | np.eye(count, dtype=bool), count)
    probabilities = (scipy.linalg.expm(generator).clip(0) * linked)[:, :living]
    shifts = np.zeros((*probabilities.shape, loadings.shape[1]))
    for row, a, i, j in zip(rows, interval, origin, destination, strict=True):
        if i != j and loadings[row].any():
            change = np.zeros((count, count))
            change[i, j], change[i, i] = lengths[a], -lengths[a]
            slope = scipy.linalg.expm_frechet(generator[a], change, compute_expm=False)
            shifts[a] += slope[:living, :, None] * loadings[row]
    return probabilities / probabilities.sum(axis=-1, keepdims=True), shifts, supplied


def chain_from_table(df: pd.DataFrame, what: str, cov: Any, options: ChainOptions) -> ChainData:
    """`what` is "probability" or "rate"."""
    table = _Table(df, what, options)
    states, index = table.states, table.index
    close = read_close(options.close, states)
    initial = read_initial(
        {states.living[0]: 1} if options.initial is None else options.initial, states
    )
    loadings = np.empty((len(df), 0)) if cov is None else _read_covariance(cov, len(df))
    groups: list[Group] = []
    notes: dict[str, str] = {}
    for number, (label, values) in enumerate(zip(index.labels, index.values, strict=True)):
        if what == "rate":
            probabilities, shifts, supplied = _exponentials(table, number, loadings)
        else:
            probabilities, shifts, supplied = _probabilities(
                table, number, initial, loadings, notes
            )
        fixed = np.zeros((len(initial), loadings.shape[1]))
        shifts = np.vstack([shifts.reshape(probabilities.size, loadings.shape[1]), fixed])
        variation = None if cov is None else Variation(None, shifts)
        gaps = None if supplied.all() else supplied
        groups.append(Group(label, values, probabilities, initial, variation, supplied=gaps))
    for note in notes.values():
        warn(note)
    blocks = () if cov is None else (Block(new_source(), "supplied", loadings.shape[1]),)
    chain = ChainData(states, table.edges, close, tuple(groups), blocks)
    chain.warn_of_survivors()
    return chain
