"""What a calibration aims at: a life table's deaths on the grid, and the groups that share them."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._chain.data import ChainData, Group
from tidydtms._core.ages import NOISE
from tidydtms._core.arrays import Array
from tidydtms._core.columns import complete_numbers, get, look_for
from tidydtms._core.errors import DataWarning, DtmsError, listing, warn
from tidydtms._core.labels import age_text, fold, range_text
from tidydtms._supplied.published import Published, read_age_labels
from tidydtms._supplied.tabular import read_index


class Target(NamedTuple):
    groups: list[int]
    """Those that are matched together."""
    shares: Array
    """[group]: of the cohort at the base age."""
    dying: Array
    """[interval], without one that closes the chain."""


def read_targets(chain: ChainData, table: Any, shares: Any) -> list[Target]:
    if not isinstance(table, pd.DataFrame) or not isinstance(shares, pd.DataFrame | None):
        raise DtmsError(
            "calibrate() takes DataFrames: a life table with `age` and `qx`, `mx` or `lx`, and for "
            "`shares` the `by` columns and `share`."
        )
    picking = _by_columns(chain, table)
    pooled = {} if shares is None else _by_columns(chain, shares)
    together: dict[tuple[str, ...], list[int]] = {}
    for number, group in enumerate(chain.groups):
        apart = [v for name, v in _keys(group).items() if name in picking or name not in pooled]
        together.setdefault(tuple(apart), []).append(number)
    targets, users = [], dict[bytes, list[str]]()
    for numbers in together.values():
        groups = [chain.groups[number] for number in numbers]
        rows = _rows(table, picking, groups[0], "The life table")
        weights = np.ones(len(groups)) if shares is None else _shares(shares, pooled, groups)
        targets.append(
            Target(numbers, weights / weights.sum(), _dying(chain, table[rows], groups[0]))
        )
        users.setdefault(rows.tobytes(), []).append(groups[0].label)
    alike = max(users.values(), key=len)
    if len(alike) > 1:
        warn(
            DataWarning,
            f"Groups {listing(alike)} are each matched to the same rows of the life table, which erases "
            "their difference in survival. To match them together and keep it, pass `shares` "
            f"with the columns {listing(name for name in _keys(chain.groups[0]) if name not in picking)}.",
        )
    return targets


def _keys(group: Group) -> dict[str, str]:
    """A group with no `by` variables has only its label."""
    return {name: fold(value) for name, value in (group.values or {"group": group.label}).items()}


def _by_columns(chain: ChainData, frame: pd.DataFrame) -> dict[str, Hashable]:
    found = {name: look_for(frame, name) for name in _keys(chain.groups[0])}
    return {name: column for name, column in found.items() if column is not None}


def _rows(frame: pd.DataFrame, columns: Mapping[str, Hashable], group: Group, what: str) -> Array:
    rows = np.ones(len(frame), dtype=bool)
    for name, column in columns.items():
        rows &= get(frame, column).astype(object).map(fold).to_numpy() == _keys(group)[name]
        if not rows.any():
            raise DtmsError(
                f"{what} has no rows for group {group.label!r}. Its column {column!r} holds "
                f"{listing(get(frame, column).unique())}: add the group, or use the chain's labels."
            )
    return rows


def _shares(frame: pd.DataFrame, columns: Mapping[str, Hashable], groups: list[Group]) -> Array:
    share = complete_numbers(frame, "share", "`shares`")
    found = [share[_rows(frame, columns, group, "`shares`")] for group in groups]
    if not columns or any(len(one) != 1 for one in found) or share.min() < 0 or not np.any(found):
        raise DtmsError(
            f"`shares` needs one row for each group, with columns from {listing(_keys(groups[0]))} and a "
            "`share` of 0 or more, not all 0."
        )
    return np.concatenate(found)


def _dying(chain: ChainData, rows: pd.DataFrame, group: Group) -> Array:
    rows, end = read_age_labels(rows)
    index = read_index(rows, None)
    if len(index.ages) < len(rows):
        raise DtmsError(
            f"The life table has several rows for one age in group {group.label!r}. Keep one year and "
            f"population, or tell them apart by columns named like `by`: {listing(group.values) or 'none'}."
        )
    ages, log_survival = Published(rows, index).log_survival(end)
    nobody_survives = not group.probabilities[-1, :, : len(group.initial)].any()
    edges = chain.edges[: -1 if chain.close == "exit" or nobody_survives else None]
    if edges[0] < ages[0] - NOISE or edges[-1] > ages[-1] + NOISE:
        raise DtmsError(
            f"The life table gives the survival of group {group.label!r} at ages "
            f"{range_text(ages[0], ages[-1])}, but the chain needs it from {age_text(edges[0])} to "
            f"{age_text(edges[-1])}. Use a longer table, or narrow `base_age` and `exit_age`."
            + " Everyone has died before its last age: are its rates per 1,000?"
            * bool(ages[-1] < index.ages[-1])
        )
    return np.asarray(-np.expm1(np.diff(np.interp(edges, ages, log_survival))))
