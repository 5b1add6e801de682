"""Where transitions start, by age and group: the source of observed initial shares."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.ages import Lattice
from tidydtms._core.arrays import Array, Matrix, normalise
from tidydtms._core.codes import distinct
from tidydtms._core.errors import DtmsError
from tidydtms._sample.cells import Cells

ENOUGH = 50
"""Transitions that initial shares should rest on."""


class People(NamedTuple):
    """Where transitions start, told apart by every covariate."""

    cells: Cells
    start: Array | None
    """[cell]: its start cell; None if these are the start cells."""


@dataclass(frozen=True)
class Starts:
    cells: Cells
    """By origin, age, and the covariates that narrow a group."""
    living: int
    lattice: Lattice
    """The fit's default grid."""
    edges: Array | None = None
    """If ages were put into classes, the limits of those."""

    def select(
        self,
        levels: Mapping[str, float],
        low: float,
        high: float | None,
        more: tuple[int, int] = (0, 0),
    ) -> Array:
        """The cells of a group from `low` to `high`; by default, as far as it takes to be enough.

        Or further, for `more`: a number of transitions, as far as a number of intervals holds them.
        """
        self._check_edges([low] if high is None else [low, high])
        ages, slack = self.cells["age"], self.lattice.slack
        chosen = ages >= low - slack
        for name, value in levels.items():
            chosen &= self.cells[name] == value
        members = np.flatnonzero(chosen)
        if high is not None:
            return members[ages[members] < high - slack]
        interval = self.lattice.through(low).interval(ages[members]).clip(0)
        upto = np.cumsum(np.bincount(interval, self.cells.count[members]))
        wider = min(int(np.searchsorted(upto, more[0])), more[1] - 1)
        return members[interval <= max(int(np.searchsorted(upto, ENOUGH)), wider)]

    def _check_edges(self, ages: list[float]) -> None:
        for age in ages:
            if self.edges is not None and np.abs(self.edges - age).min() > self.lattice.slack:
                raise DtmsError(
                    f"A Dask fit keeps ragged ages only in the intervals of its grid, and {age:g} "
                    "is not a limit of such an interval. Pass `base_age` and `initial_ages` to "
                    "fit(), or give `initial`."
                )

    def classes(self) -> Array | None:
        """[start cell]: its class, cut at the grid and at whole ages; None if no two share one."""
        ages = self.cells["age"]
        if self.edges is not None or self.lattice.tolerance:
            return None
        columns = self.cells.columns | {"age": self.lattice.interval(ages)}
        number, example = distinct([*columns.values(), Lattice(0, 1).interval(ages)])
        return number if len(example) < len(number) else None

    def initial_shares(self, members: Array) -> Array:
        origin, weight = self.cells["origin"][members], self.cells.weight[members]
        return normalise(np.bincount(origin, weight, self.living))

    def by_state(self, selections: Sequence[Array]) -> Matrix:
        """[start cell, selection x state]: 1 where the cell counts towards that share."""
        columns = [
            i * self.living + self.cells["origin"][w].astype(int) for i, w in enumerate(selections)
        ]
        place = (np.concatenate(selections), np.concatenate(columns))
        shape = (len(self.cells), len(selections) * self.living)
        return scipy.sparse.csr_array((np.ones(len(place[0])), place), shape=shape)

    def influence(self, selections: Sequence[Array]) -> Matrix:
        """[start cell, selection x state]: how one more unit of weight there moves each share."""
        changes = [
            scipy.sparse.csr_array(
                (np.eye(self.living) - self.initial_shares(w)) / self.cells.weight[w].sum()
            )
            for w in selections
        ]
        return self.by_state(selections) @ scipy.sparse.block_diag(changes, format="csr")
