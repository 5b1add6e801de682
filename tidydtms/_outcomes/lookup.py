"""Users' small tables of values by state, move and age, spread over the grid."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tidydtms._chain.data import ChainData
from tidydtms._core.ages import locate
from tidydtms._core.arrays import Array
from tidydtms._core.columns import complete_numbers, find, get, look_for
from tidydtms._core.errors import DtmsError, GridWarning, listing, warn
from tidydtms._core.labels import age_text
from tidydtms._outcomes.pooling import Pools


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
        raise DtmsError(
            f"Age {listing(map(age_text, np.unique(ages[off])))} in `{option}` is not on the grid. "
            "Give each row the age at which an interval starts."
        )
    if chain.close == "open" and ((ages > edges[-1]) | (place == len(edges) - 1)).any():
        warn(
            GridWarning,
            f"`{option}` has rows from age {age_text(edges[-1])} on, but an open chain repeats its "
            "last interval there, values included. Raise `exit_age` to use them.",
        )
    return [np.array([i][: int(used)], dtype=int) for i, used in zip(place, inside, strict=True)]
