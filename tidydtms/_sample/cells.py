"""Cells: transitions that the likelihood cannot tell apart, counted together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct, tally
from tidydtms._core.errors import DtmsError, counted, listing
from tidydtms._core.labels import States, as_list
from tidydtms._core.shards import Shards

DESTINATION, STEPS = "<destination>", "<steps>"
"""Names that no covariate has."""
END = "<end>"
SINCE, UNTIL = "<since>", "<until>"
"""The window of `Pairs.windows`. Cells lack these columns where all are plain steps."""


@dataclass(frozen=True)
class Cells:
    columns: dict[str, Array]
    """`age`, `origin`, the covariates (categories as codes), `DESTINATION` and `STEPS`."""
    weight: Array
    """The sum of sampling weights; without those, the count."""
    count: Array

    def __len__(self) -> int:
        return len(self.count)

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]

    def exposure(self, states: int) -> Array:
        """[cell], for cells of one step: the part of it that was watched."""
        closed = self[DESTINATION] == states
        return np.where(closed, self[SINCE], 1) if closed.any() else np.ones(len(self))

    def take(self, index: Array | slice) -> Cells:
        columns = {name: values[index] for name, values in self.columns.items()}
        return Cells(columns, self.weight[index], self.count[index])

    def regroup(self, names: Sequence[str], keep_others: bool = False) -> tuple[Cells, Array]:
        """Coarser cells, told apart by `names` alone, and the one that each of these joins.

        With `keep_others`, the other columns hold the values of some member.
        """
        number, example = distinct([self[name] for name in names] or [np.zeros(len(self), np.int8)])
        columns = {name: self[name][example] for name in (self.columns if keep_others else names)}
        weight, count = (tally(number, len(example), a) for a in (self.weight, self.count))
        return Cells(columns, weight, count), number

    def extent(self, names: Sequence[str], step: float) -> Cells:
        """The margin, with the youngest `age` and the oldest `END` of each of its cells."""
        margin, number = self.regroup(names)
        youngest, oldest = np.full(len(margin), np.inf), np.full(len(margin), -np.inf)
        np.minimum.at(youngest, number, self["age"])
        np.maximum.at(oldest, number, self["age"] + self[STEPS] * step)
        return Cells(margin.columns | {"age": youngest, END: oldest}, margin.weight, margin.count)

    def margin(self, names: Sequence[str], keep_others: bool = False) -> Cells:
        return self.regroup(names, keep_others)[0]


def join(pieces: Sequence[Cells]) -> Cells:
    columns = {name: np.concatenate([p[name] for p in pieces]) for name in pieces[0].columns}
    weight = np.concatenate([piece.weight for piece in pieces])
    return Cells(columns, weight, np.concatenate([piece.count for piece in pieces]))


def merge(pieces: Sequence[Cells], names: Sequence[str] | None = None) -> Cells:
    """The cells of several pieces of data as one set, told apart by `names` or by every column."""
    if len(pieces) == 1:
        return pieces[0]
    return join(pieces).margin(list(pieces[0].columns) if names is None else names, True)


# Which moves can happen in one step.


def read_forbidden(forbid: Any, states: States) -> Array:
    """[origin, destination]"""
    forbidden = np.zeros((len(states.living), len(states.labels)), dtype=bool)
    for move in as_list(forbid):
        ends = as_list(move)
        if len(ends) != 2:
            raise DtmsError(
                f"`forbid` takes a list of (origin, destination) pairs, not {forbid!r}."
            )
        origin, destination = (states.index(end, "forbid") for end in ends)
        if origin < len(states.living):
            forbidden[origin, destination] = True
    return forbidden


def _count_moves(cells: Cells, states: States) -> Array:
    """[one step or several, origin, destination or unknown]"""
    shape = (2, len(states.living), len(states.labels) + 1)
    key = ((cells[STEPS] > 1).astype(np.int16) * shape[1] + cells["origin"]) * shape[2]
    return tally(key + cells[DESTINATION], np.prod(shape).item(), cells.count).reshape(shape)


def allowed_moves(cells: Shards[Cells], states: States, forbidden: Array, where: str) -> Array:
    """[origin, destination]: the moves seen across any gap, less those that are forbidden."""
    single, several = np.sum(cells.collect(_count_moves, states), axis=0)
    clash = np.argwhere(forbidden & (single[:, :-1] > 0))
    if len(clash):
        found = (f"{states.move_text(a, b)} ({counted(single[a, b], 'time')})" for a, b in clash)
        raise DtmsError(
            f"`forbid` names moves that the data holds as single steps{where}: {', '.join(found)}. "
            "Correct the data, or take them out of `forbid`."
        )
    allowed: Array = (single + several)[:, :-1] > 0
    unseen_path = np.flatnonzero(several.sum(axis=1) + single[:, -1])
    allowed[unseen_path, unseen_path] = True  # whoever is not watched may have stayed
    allowed &= ~forbidden
    stuck = np.flatnonzero(~allowed.any(axis=1))
    if len(stuck):
        raise DtmsError(
            f"No usable transition starts in {listing(states.living[i] for i in stuck)}{where}, so "
            "the model cannot say what follows. Name such a state in `absorbing`, merge it with "
            "another state, or see audit() for what was left out."
        )
    return allowed
