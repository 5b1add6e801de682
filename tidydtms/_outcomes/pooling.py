"""Outcome states: the model's states, some of them pooled."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import ChainData
from tidydtms._core.ages import locate
from tidydtms._core.arrays import Array
from tidydtms._core.columns import complete_numbers, find, get, look_for
from tidydtms._core.errors import DtmsError, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import TOTAL, States, age_text, as_list, fold, position, text


@dataclass(frozen=True)
class Pools:
    states: States
    labels: tuple[str, ...]
    """The outcomes, each pool in the place of its first member."""
    outcome: Array
    """[state]: its outcome."""

    @property
    def living(self) -> int:
        """The number of outcomes with living members. They come first."""
        return int(self.outcome[: len(self.states.living)].max()) + 1

    @property
    def member(self) -> Array:
        """[state, outcome]"""
        return np.asarray(self.outcome[:, None] == np.arange(len(self.labels)))

    @property
    def same(self) -> Array:
        """[origin, destination]: whether the move stays within one outcome."""
        return np.asarray(self.outcome[: len(self.states.living), None] == self.outcome)

    def index(self, label: Any, option: str) -> int:
        """The outcome with that label."""
        for state, outcome in zip(self.states.labels, self.outcome, strict=True):
            if text(label) == state and state not in self.labels:
                raise DtmsError(
                    f"State {state!r} in `{option}` is pooled into {self.labels[outcome]!r}. "
                    "Name the pool, or ask without `pool`."
                )
        return position(f"state in `{option}`:", label, self.labels)

    def members(self, label: Any, option: str, beside: Collection[Any] = ()) -> Array:
        """[state]: those in the pool with that label, or else the state with it.

        A pool may bear the name of a member. The name then means that member only if another one is
        named `beside` it.
        """
        names = list(dict.fromkeys([*self.states.labels, *self.labels]))
        found = position(f"state in `{option}`:", label, names)
        alone = np.arange(len(self.outcome)) == found
        if names[found] not in self.labels:
            return np.asarray(alone)
        pooled = self.member[:, self.labels.index(names[found])]
        fellows = {fold(self.states.labels[i]) for i in np.flatnonzero(pooled & ~alone)}
        return np.asarray(alone if alone.any() and fellows & set(map(fold, beside)) else pooled)

    def check_unmixed(self) -> None:
        mixed = self.outcome[len(self.states.living) :]
        if (mixed < self.living).any():
            raise DtmsError(
                f"The pool {self.labels[mixed.min()]!r} mixes living and absorbing states, which has "
                "a meaning only for lrsk, mafn and first entries. Ask for those in a call of their own."
            )


def read_pools(pool: Any, states: States) -> Pools:
    if not isinstance(pool, Mapping | None):
        raise DtmsError(
            f"`pool` maps a new name to states, such as {{'impaired': ['mild', 'severe']}}, but is {pool!r}."
        )
    names: dict[int, str] = {}
    for name, members in (pool or {}).items():
        pooled = {states.index(member, "pool") for member in as_list(members)}
        if not pooled or pooled & names.keys():
            raise DtmsError(
                f"The pool {text(name)!r} is empty or shares a state with another. Correct `pool`."
            )
        others = [names.get(i, label) for i, label in enumerate(states.labels) if i not in pooled]
        if fold(name) in map(fold, [TOTAL, *others]):
            raise DtmsError(f"The name of the pool {text(name)!r} is taken. Give it another.")
        names |= dict.fromkeys(pooled, text(name))
    renamed = [names.get(i, label) for i, label in enumerate(states.labels)]
    labels = tuple(dict.fromkeys(renamed))
    return Pools(states, labels, np.array([labels.index(label) for label in renamed]))


# Users' small tables of values by state, move and age, spread over the grid.


def find_rows(
    table: pd.DataFrame, keys: Sequence[str], chain: ChainData, pools: Pools, option: str
) -> Array:
    """[interval, state, ...]: the row of `table` for each place, or -1. One state axis for each key.

    The first key is a living state. Without an `age` column, a row holds at every age.
    """
    ages, states = chain.edges[:-1], chain.states
    found = np.full((len(ages), *[len(states.labels)] * len(keys)), -1)
    columns = [get(table, find(table, key, f"`{option}` needs it.")).tolist() for key in keys]
    named = {label for column in columns for label in column}
    members = {label: np.flatnonzero(pools.members(label, option, named)) for label in named}
    for row, (when, *labels) in enumerate(
        zip(_intervals(table, chain, option), *columns, strict=True)
    ):
        place = np.ix_(when, *(members[label] for label in labels))
        if (found[place] >= 0).any():
            age = "" if len(when) > 1 else f" at age {age_text(ages[when[0]])}"
            raise DtmsError(f"`{option}` has duplicate rows for {listing(labels)}{age}. Keep one.")
        found[place] = row
    return found


def _intervals(table: pd.DataFrame, chain: ChainData, option: str) -> list[Array]:
    """[row]: the intervals at which it holds."""
    edges = chain.edges
    if look_for(table, "age") is None:
        return [np.arange(len(edges) - 1)] * len(table)
    ages = complete_numbers(table, "age", f"`{option}`")
    place = locate(edges, ages)
    off = (place < 0) & (ages > edges[0]) & (ages < edges[-1])
    inside = (place >= 0) & (place < len(edges) - 1)
    if off.any():
        wrong = [age_text(age) for age in np.unique(ages[off])]
        raise DtmsError(
            f"{agreeing(wrong, 'Age', 'Ages')} {listing(wrong)} in `{option}` "
            f"{agreeing(wrong, 'is', 'are')} not on the grid. Give each row the age at which an "
            "interval starts."
        )
    if chain.close == "open" and ((ages > edges[-1]) | (place == len(edges) - 1)).any():
        warn(
            GridWarning,
            f"`{option}` has rows from age {age_text(edges[-1])} on, but an open chain repeats its "
            "last interval there, values included. Raise `exit_age` to use them.",
        )
    return [np.array([i][: int(used)], dtype=int) for i, used in zip(place, inside, strict=True)]
