"""What supplied tables share: their groups, their grid of ages, and their initial shares."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import plain, read_initial
from tidydtms._core.ages import exact, locate, restore
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode
from tidydtms._core.columns import complete_numbers, find, get, look_for
from tidydtms._core.errors import DtmsError, GridWarning, check_limit, finite_number, listing, warn
from tidydtms._core.labels import States, age_text, as_list, fold, group_text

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
        rows = listing(df.index[coded.codes < 0])
        raise DtmsError(f"{TABLE} has no {name!r} in rows {rows}. Fill it in, or drop those rows.")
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
