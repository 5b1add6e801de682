"""A user's table of probabilities or rates, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.ages import NOISE, TOLERANCE, exact
from tidydtms._core.arrays import Array
from tidydtms._core.columns import find, get, look_for, to_numbers
from tidydtms._core.errors import DtmsError, GridWarning, check_limit, warn
from tidydtms._core.labels import States, age_text, fold, merge_spellings, range_text, text
from tidydtms._core.states import check_state_count, settle_states
from tidydtms._panel.options import check_step
from tidydtms._supplied.tabular import TABLE, complete_codes, make_edges, read_index


@dataclass(frozen=True)
class ChainOptions:
    by: Any
    states: Any
    initial: Any
    absorbing: Any
    exit_age: Any
    close: Any
    step: Any = None


class MovesTable:
    """A checked table of `probability` or `rate` by group, age, origin and destination."""

    def __init__(self, df: pd.DataFrame, what: str, options: ChainOptions) -> None:
        df = _from_matrix(df, what) if _is_matrix(df) else df
        self.what, self.index = what, read_index(df, options.by)
        name = (
            look_for(df, what) or look_for(df, "estimate") or find(df, what, f"{TABLE} needs it.")
        )
        self.value = to_numbers(get(df, name), name)
        self.states, self.origin, self.destination = _read_states(df, self.value, options)
        self.step = None if options.step is None else check_step(options.step)
        self.edges = _edges(self.index.ages, self.step, options)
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

    def subdivide(self) -> tuple[Array, Array]:
        """The chain's grid, and the table's interval for each of its own."""
        lengths = np.diff(self.edges)
        if self.step is None:
            return self.edges, np.arange(len(lengths))
        parts = np.ceil(lengths / self.step - TOLERANCE).clip(1)
        check_limit("intervals", parts.sum(), "Use a longer `step`, or a lower `exit_age`.")
        uneven = np.abs(lengths / self.step - parts) > TOLERANCE
        if self.what == "probability" and uneven.any():
            first = int(uneven.argmax())
            raise DtmsError(
                f"The interval {range_text(*self.edges[first : first + 2])} is not a whole number of "
                f"steps of {self.step:g}, so its matrix cannot repeat. Check `step` and `exit_age`."
            )
        source = np.repeat(np.arange(len(lengths)), parts.astype(int))
        number = np.arange(len(source)) - np.searchsorted(source, source)
        starts = self.edges[source] + number * (lengths / parts)[source]
        return np.append(exact(starts), self.edges[-1]), source

    def no_row(self, group: int, interval: int, origin: int, note: str = "") -> DtmsError:
        return DtmsError(
            f"State {self.states.living[origin]!r} can be reached {self.index.place(group, interval)}, "
            f"but has no row there{note}. Add its {self.what} of each move, or name it in `absorbing`."
        )


def _is_matrix(df: pd.DataFrame) -> bool:
    """Whether a frame has origins down, in its index or first column, and destinations across."""
    if look_for(df, "destination") is not None or df.empty:
        return False
    across = set(map(fold, df.columns))
    return any(set(map(fold, down)) <= across for down in (df.index, df.iloc[:, 0]))


def _from_matrix(df: pd.DataFrame, what: str) -> pd.DataFrame:
    """The matrix as rows, in row-major order, from age 0."""
    if not set(map(fold, df.index)) <= set(map(fold, df.columns)):
        df = df.set_index(df.columns[0])
    origin, destination = np.indices(df.shape).reshape(2, -1)
    moves = {"origin": df.index[origin], "destination": df.columns[destination]}
    return pd.DataFrame({"age": 0, **moves, what: df.to_numpy().ravel()})


def _edges(ages: Array, step: float | None, options: ChainOptions) -> Array:
    """The limits of the table's own intervals."""
    if len(ages) == 1 and step is not None and options.exit_age is None:
        if options.close != "open":
            warn(
                GridWarning,
                "With a single age and no `exit_age`, counting stops after one step. Pass the horizon "
                "in `exit_age`, or close='open'.",
            )
        return np.append(ages, exact(ages + step))
    edges = make_edges(ages, options.exit_age)
    if len(ages) == 1 and step is None and edges[1] - edges[0] > 1 + NOISE:
        length = age_text(edges[1] - edges[0])
        warn(
            GridWarning,
            f"The table has one age, so it is taken as one interval, {length} long. To repeat it "
            f"until `exit_age`, pass the length of a cycle, such as step=1; or step={length} to confirm.",
        )
    return edges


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
