"""Cells: transitions that the likelihood cannot tell apart, counted together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct, tally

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
