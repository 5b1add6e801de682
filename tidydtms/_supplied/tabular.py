"""Reading and checking the tables that users supply in place of a fitted model.

Life tables and tables of moves share the first part: each row's group and age, the grid of ages,
and the initial shares. `MovesTable` adds the states, and the probabilities or rates.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import SUM_SLACK, ChainData, initial_rule, plain, read_initial
from tidydtms._chain.stationary import with_stationary_start
from tidydtms._core.ages import NOISE, TOLERANCE, exact, locate, restore
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode
from tidydtms._core.columns import check_frame, complete_numbers, find, get, look_for, to_numbers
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
"""How messages name the user's table."""


@dataclass(frozen=True)
class ChainOptions:
    """The options that `from_probabilities`, `from_rates` and `from_life_table` share, as given."""

    by: Any
    states: Any
    initial: Any
    absorbing: Any
    exit_age: Any
    close: Any
    step: Any = None


@dataclass(frozen=True)
class TableIndex:
    """The groups and age intervals of a table, and the ones that each row belongs to."""

    group: Array
    """The number of each row's group."""
    interval: Array
    """The number of each row's interval."""
    ages: Array
    """The age at which each interval starts, in ascending order."""
    labels: list[str]
    """The label of each group, such as "sex=f"."""
    values: list[dict[str, Any]]
    """For each group, its values of the `by` variables."""

    def place(self, group: int, interval: int) -> str:
        """Return a phrase for messages, such as "at age 60 in group 'sex=f'"."""
        where = "" if self.labels == ["all"] else f" in group {self.labels[group]!r}"
        return f"at age {age_text(self.ages[interval])}{where}"


def _complete_codes(df: pd.DataFrame, name: Hashable) -> Coded:
    """Return a column as codes, and refuse it if a value is missing."""
    coded = encode(get(df, find(df, name, f"{TABLE} needs it.")).astype(object))
    if (coded.codes < 0).any():
        rows = df.index[coded.codes < 0]
        raise DtmsError(
            f"{TABLE} has no {name!r} in {agreeing(rows, 'row', 'rows')} {listing(rows)}. "
            f"Fill it in, or drop {agreeing(rows, 'that row', 'those rows')}."
        )
    return coded


def read_index(df: pd.DataFrame, by: Any) -> TableIndex:
    """Find each row's group and interval. Groups follow their categories, or else their appearance."""
    stored = exact(restore(complete_numbers(df, "age", TABLE)))
    ages, interval = np.unique(stored, return_inverse=True)
    if not len(df):
        raise DtmsError(f"{TABLE} has no rows.")
    check_limit("intervals", len(ages), "Use fewer ages.")
    names = {str(name): find(df, name, "Check `by`.") for name in as_list(by)}
    # A result of probabilities() keeps its own groups. It is known by its columns, as its link to
    # the model is lost in a CSV file.
    is_result = list(names) in ([], ["group"]) and "group" in df and "conf_high" in df
    if is_result:
        names = _by_columns(df)
    keys = [_complete_codes(df, c).codes for c in (["group"] if is_result else names.values())]
    coded = [] if is_result else [encode(get(df, column)) for column in names.values()]
    for number, one in enumerate(coded):
        keys[number] = one.codes if one.ranked else keys[number]
    combined = pd.MultiIndex.from_arrays([np.zeros(len(df), int), *keys])
    group = pd.factorize(combined, sort=any(one.ranked for one in coded))[0]
    first = np.unique(group, return_index=True)[1]
    check_limit("groups", len(first), "Name fewer columns in `by`.")
    values = [{name: plain(get(df, c).iloc[row]) for name, c in names.items()} for row in first]
    labels = df["group"].iloc[first].astype(str) if is_result else map(group_text, values)
    return TableIndex(group, interval, ages, list(labels), values)


def _by_columns(result: pd.DataFrame) -> dict[str, Hashable]:
    """Return the column of each `by` variable of a result.

    These columns come after `conf_high`, and their variables occur in the groups' labels, as "sex"
    does in "sex=f". A column that was renamed to avoid a clash has an underscore at its end.
    """
    last = result.columns[list(result.columns).index("conf_high") + 1 :]
    labels = ", ".join(result["group"].astype(str).unique())
    names = ((name, column) for column in last for name in (str(column).rstrip("_"), column))
    return {name: column for name, column in names if f"{name}=" in labels}


def read_initial_shares(initial: Any, index: TableIndex, states: States) -> list[Array]:
    """Return each group's initial shares of the living states.

    `initial` holds for all groups, unless it is a frame with `state`, `share` and any `by` columns.
    """
    check_frame(initial, "`initial`", or_else=True)
    if not isinstance(initial, pd.DataFrame):
        return [read_initial(initial, states)] * len(index.labels)
    state = get(initial, find(initial, "state", "`initial` needs it.")).to_numpy()
    share = complete_numbers(initial, "share", "`initial`")
    found = {name: look_for(initial, name) for name in index.values[0]}
    keys = {n: get(initial, c).map(fold).to_numpy() for n, c in found.items() if c is not None}
    shares = []
    for label, values in zip(index.labels, index.values, strict=True):
        rows = np.ones(len(initial), dtype=bool)
        for name, key in keys.items():
            rows &= key == fold(values[name])
        if not rows.any() or pd.Index(state[rows]).has_duplicates:
            problem = "a state twice" if rows.any() else "no rows"
            way_out = "Give each group one row for each state, with the columns named in `by`."
            raise DtmsError(f"`initial` has {problem} for group {label!r}. {way_out}")
        shares.append(read_initial(dict(zip(state[rows], share[rows], strict=True)), states))
    return shares


def with_start(chain: ChainData, initial: Any) -> ChainData:
    """Work out stationary shares if `initial` asks for them, and note the source of the shares."""
    if initial_rule(initial, chain.states) == "stationary":
        return with_stationary_start(chain)
    return replace(chain, start="fixed")


def make_edges(ages: Array, exit_age: Any) -> Array:
    """Return the limits of the intervals that start at `ages`.

    The last interval ends at `exit_age`, or else is as long as the one before. An `exit_age` that
    is one of the `ages` cuts the table short.
    """
    length = ages[-1] - ages[-2] if len(ages) > 1 else 1
    regular = np.append(ages, exact(ages[-1] + length))
    if exit_age is None:
        if len(ages) == 1:
            warn(
                GridWarning,
                "With a single age, the interval is taken to be 1 long. "
                f"Pass exit_age={age_text(ages[0] + 1)} to confirm, or the age at which it ends.",
            )
        return regular
    last = finite_number("exit_age", exit_age)
    [place] = locate(regular, last) if len(ages) > 1 else [-1]
    if place > 0:
        return regular[: place + 1]
    if last <= ages[-1]:
        raise DtmsError(
            f"`exit_age` {age_text(last)} must be above the table's last age, "
            f"{age_text(ages[-1])}, or be one of its ages after the first."
        )
    return np.append(ages, last)


class MovesTable:
    """A checked table of probabilities or rates, by group, age, origin and destination.

    `what` is "probability" or "rate". `value`, `origin` and `destination` have an entry for each
    row, the last two as positions in `states`. `edges` are the limits of the table's intervals.
    `rows` has each group's row numbers, without moves from absorbing states or from `exit_age` on.
    """

    def __init__(self, df: pd.DataFrame, what: str, options: ChainOptions) -> None:
        df = _as_rows(df, what)
        self.what = what
        self.index = read_index(df, options.by)
        name = look_for(df, what) or look_for(df, "estimate")
        name = name or find(df, what, f"{TABLE} needs it.")
        self.value = to_numbers(get(df, name), name)
        self.states, self.origin, self.destination = _read_states(df, self.value, options)
        self.step = None if options.step is None else check_step(options.step)
        self.edges = _table_edges(self.index.ages, self.step, options)
        stay = self.origin == self.destination
        living = self.origin < len(self.states.living)
        way_out = "Fill it in, or leave the row out if it is 0."
        self.refuse(np.isnan(self.value), "is missing", way_out)
        # The diagonal of a matrix of rates is negative.
        self.refuse((self.value < 0) & ~(stay & (what == "rate")), "is negative", "Correct it.")
        keys = [self.index.group, self.index.interval, self.origin, self.destination]
        way_out = "Keep one row for each, or name the group columns in `by`."
        self.refuse(pd.MultiIndex.from_arrays(keys).duplicated(), "has duplicate rows", way_out)
        leaves = ~living & ~stay & (self.value > 0)
        self.refuse(leaves, "leaves an absorbing state", "Correct it, or pass `absorbing`.")
        used = living & (self.index.interval < len(self.edges) - 1)
        if what == "rate":
            leaving = pd.Series(self.value * ~stay).groupby(keys[:3]).transform("sum").to_numpy()
            off = (self.value != 0) & (np.abs(self.value + leaving) > SUM_SLACK * leaving)
            way_out = "Leave out the rows for staying."
            self.refuse(used & stay & off, "is not minus the sum of the others", way_out)
        self.rows = [np.flatnonzero(used & (keys[0] == g)) for g in range(len(self.index.labels))]

    def refuse(self, wrong: Array, problem: str, way_out: str) -> None:
        """Raise an error that names the first of the rows that are `wrong`, if there is any."""
        if wrong.any():
            row = int(wrong.argmax())
            move = self.states.move_text(self.origin[row], self.destination[row])
            place = self.index.place(self.index.group[row], self.index.interval[row])
            raise DtmsError(f"The {self.what} of {move} {place} {problem}. {way_out}")

    def arrange(self, group: int, values: Array) -> Array:
        """Lay out a group's part of `values` [row, ...] as [interval, origin, destination, ...].

        Moves that have no row are 0.
        """
        rows = self.rows[group]
        shape = (len(self.edges) - 1, len(self.states.living), len(self.states.labels))
        array = np.zeros(shape + values.shape[1:], dtype=values.dtype)
        array[self.index.interval[rows], self.origin[rows], self.destination[rows]] = values[rows]
        return array

    def supplied(self, group: int) -> Array:
        """Return whether a group has any row for each [interval, origin]."""
        return np.asarray(self.arrange(group, np.ones(len(self.value), bool)).any(axis=-1))

    def subdivide(self) -> tuple[Array, Array]:
        """Return the edges of the chain's grid, and the table's interval for each of its own.

        Each interval of the table is divided into the fewest equal parts no longer than `step`.
        """
        lengths = np.diff(self.edges)
        if self.step is None:
            return self.edges, np.arange(len(lengths))
        parts = np.ceil(lengths / self.step - TOLERANCE).clip(1)
        check_limit("intervals", parts.sum(), "Use a longer `step`, or a lower `exit_age`.")
        uneven = np.abs(lengths / self.step - parts) > TOLERANCE
        if self.what == "probability" and uneven.any():
            first = int(uneven.argmax())
            raise DtmsError(
                f"The interval {range_text(*self.edges[first : first + 2])} is not a whole number "
                f"of steps of {self.step:g}, so its matrix cannot repeat. "
                "Check `step` and `exit_age`."
            )
        source = np.repeat(np.arange(len(lengths)), parts.astype(int))
        earlier_parts = np.arange(len(source)) - np.searchsorted(source, source)
        starts = self.edges[source] + earlier_parts * (lengths / parts)[source]
        return np.append(exact(starts), self.edges[-1]), source

    def no_row(self, group: int, interval: int, origin: int, note: str = "") -> DtmsError:
        """Return the error for a state that can be reached, but has no moves in the table."""
        return DtmsError(
            f"State {self.states.living[origin]!r} can be reached "
            f"{self.index.place(group, interval)}, but has no row there{note}. "
            f"Add its {self.what} of each move, or name it in `absorbing`."
        )


def _as_rows(df: pd.DataFrame, what: str) -> pd.DataFrame:
    """Turn a matrix into a table at age 0, in row-major order. Any other frame is returned as is.

    A matrix has destinations across, and origins down in its index or its first column.
    """
    if look_for(df, "destination") is not None or df.empty:
        return df
    across = set(map(fold, df.columns))
    if not set(map(fold, df.index)) <= across:
        if not set(map(fold, df.iloc[:, 0])) <= across:
            return df
        df = df.set_index(df.columns[0])
    origin, destination = np.indices(df.shape).reshape(2, -1)
    moves = {"origin": df.index[origin], "destination": df.columns[destination]}
    return pd.DataFrame({"age": 0, **moves, what: df.to_numpy().ravel()})


def _table_edges(ages: Array, step: float | None, options: ChainOptions) -> Array:
    """Return the limits of a table's intervals, and warn if a single age leaves them unclear."""
    if len(ages) == 1 and step is not None and options.exit_age is None:
        if options.close != "open":
            warn(
                GridWarning,
                "With a single age and no `exit_age`, counting stops after one step. Pass the "
                "horizon in `exit_age`, or close='open'.",
            )
        return np.append(ages, exact(ages + step))
    edges = make_edges(ages, options.exit_age)
    if len(ages) == 1 and step is None and edges[1] - edges[0] > 1 + NOISE:
        length = age_text(edges[1] - edges[0])
        warn(
            GridWarning,
            f"The table has one age, so it is taken as one interval, {length} long. To repeat it "
            "until `exit_age`, pass the length of a cycle, such as step=1; "
            f"or step={length} to confirm.",
        )
    return edges


def _read_states(
    df: pd.DataFrame, value: Array, options: ChainOptions
) -> tuple[States, Array, Array]:
    """Return the states, and the position among them of each row's origin and destination."""
    ends = [_complete_codes(df, name) for name in ("origin", "destination")]
    check_state_count(max(len(set(map(fold, end.values))) for end in ends), "origin")
    both = pd.Series(np.concatenate([end.values.map(text).to_numpy()[end.codes] for end in ends]))
    spelling = merge_spellings(both.value_counts().to_dict(), "origin")
    check_state_count(len(spelling), "origin")
    both = both.map({label: spelling[fold(label)] for label in both.unique()})
    origin, destination = np.split(both.to_numpy(), 2)
    # A state that is never left is absorbing by default, unless no state is ever left.
    left = set(origin[(origin != destination) & (value != 0)]) or set(origin)
    states = settle_states(both.unique().tolist(), left, options.states, options.absorbing)
    codes = pd.Index(states.labels).get_indexer(pd.Index(both))
    return states, codes[: len(df)], codes[len(df) :]
