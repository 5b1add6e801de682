"""What supplied tables share: their groups, their grid of ages, and their initial shares."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import plain, read_initial
from tidydtms._core.ages import NOISE, TOLERANCE, exact, locate, restore
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode
from tidydtms._core.columns import complete_numbers, find, get, look_for, to_numbers
from tidydtms._core.errors import (
    DtmsError,
    GridWarning,
    agreeing,
    check_limit,
    finite_number,
    listing,
    warn,
)
from tidydtms._core.labels import (
    States,
    age_text,
    as_list,
    check_state_count,
    fold,
    group_text,
    merge_spellings,
    range_text,
    settle_states,
    text,
)
from tidydtms._panel.options import check_step

TABLE = "The table"


@dataclass(frozen=True)
class TableIndex:
    """Where each row of a table belongs."""

    group: Array
    """[row]"""
    interval: Array
    """[row]"""
    ages: Array
    """[interval]: its start."""
    labels: list[str]
    """[group]"""
    values: list[dict[str, Any]]
    """[group]: the `by` variables."""

    def place(self, group: int, interval: int) -> str:
        where = "" if self.labels == ["all"] else f" in group {self.labels[group]!r}"
        return f"at age {age_text(self.ages[interval])}{where}"

    def row_place(self, row: int) -> str:
        return self.place(self.group[row], self.interval[row])


def complete_codes(df: pd.DataFrame, name: Hashable) -> Coded:
    coded = encode(get(df, find(df, name, f"{TABLE} needs it.")).astype(object))
    if (coded.codes < 0).any():
        rows = df.index[coded.codes < 0]
        raise DtmsError(
            f"{TABLE} has no {name!r} in {agreeing(rows, 'row', 'rows')} {listing(rows)}. Fill it in, "
            f"or drop {agreeing(rows, 'that row', 'those rows')}."
        )
    return coded


def read_index(df: pd.DataFrame, by: Any) -> TableIndex:
    stored = exact(restore(complete_numbers(df, "age", TABLE)))
    ages, interval = np.unique(stored, return_inverse=True)
    if not len(df):
        raise DtmsError(f"{TABLE} has no rows.")
    check_limit("intervals", len(ages), "Use fewer ages.")
    names = {str(name): find(df, name, "Check `by`.") for name in as_list(by)}
    labelled = list(names) in ([], ["group"]) and _is_result(df)
    if labelled:
        names = _by_columns(df)
    keys = [complete_codes(df, name).codes for name in (["group"] if labelled else names.values())]
    group = pd.factorize(pd.MultiIndex.from_arrays([np.zeros(len(df), int), *keys]))[0]
    first = np.unique(group, return_index=True)[1]
    check_limit("groups", len(first), "Name fewer columns in `by`.")
    values = [{name: plain(get(df, c).iloc[row]) for name, c in names.items()} for row in first]
    labels = df["group"].iloc[first].astype(str) if labelled else map(group_text, values)
    return TableIndex(group, interval, ages, list(labels), values)


def _is_result(df: pd.DataFrame) -> bool:
    """Whether a table is from probabilities(). Its columns tell, as its link may be lost in a CSV."""
    return "group" in df and "conf_high" in df


def _by_columns(result: pd.DataFrame) -> dict[str, Hashable]:
    """A result's `by` variables: its last columns, as far as the labels of its groups name them."""
    last = result.columns[list(result.columns).index("conf_high") + 1 :]
    labels = ", ".join(result["group"].astype(str).unique())
    names = ((name, column) for column in last for name in (str(column).rstrip("_"), column))
    return {name: column for name, column in names if f"{name}=" in labels}


def read_initial_shares(initial: Any, index: TableIndex, states: States) -> list[Array]:
    """[group], from a mapping, or a frame with `state`, `share` and any of the `by` columns."""
    if not isinstance(initial, pd.DataFrame):
        return [read_initial(initial, states)] * len(index.labels)
    state = get(initial, find(initial, "state", "`initial` needs it.")).to_numpy()
    share = complete_numbers(initial, "share", "`initial`")
    named = {name: look_for(initial, name) for name in index.values[0]}
    keys = {
        name: get(initial, c).map(fold).to_numpy() for name, c in named.items() if c is not None
    }
    shares = []
    for label, values in zip(index.labels, index.values, strict=True):
        rows = np.ones(len(initial), dtype=bool)
        for name, key in keys.items():
            rows &= key == fold(values[name])
        if not rows.any() or pd.Index(state[rows]).has_duplicates:
            raise DtmsError(
                f"`initial` has {'a state twice' if rows.any() else 'no rows'} for group {label!r}. "
                "Give each group one row for each state, with the columns named in `by`."
            )
        shares.append(read_initial(dict(zip(state[rows], share[rows], strict=True)), states))
    return shares


def make_edges(ages: Array, exit_age: Any) -> Array:
    """The grid. An `exit_age` among the ages cuts it short."""
    if exit_age is None:
        if len(ages) == 1:
            warn(
                GridWarning,
                "With a single age, the interval is taken to be 1 long. "
                f"Pass exit_age={age_text(ages[0] + 1)} to confirm, or the age at which it ends.",
            )
        return np.append(ages, exact(ages[-1] + (ages[-1] - ages[-2] if len(ages) > 1 else 1)))
    last = finite_number("exit_age", exit_age)
    regular = np.append(ages, exact(2 * ages[-1] - ages[-2]) if len(ages) > 1 else last)
    [place] = locate(regular, last) if len(ages) > 1 else [-1]
    if place > 0:
        return regular[: place + 1]
    if last <= ages[-1]:
        raise DtmsError(
            f"`exit_age` {age_text(last)} must be above the table's last age, {age_text(ages[-1])}, "
            "or be one of its ages after the first."
        )
    return np.append(ages, last)


# A user's table of probabilities or rates, checked.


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
        self.refuse(
            np.isnan(self.value), "is missing", "Fill it in, or leave the row out if it is 0."
        )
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
