"""Where transitions start, by state, age and category: the source of observed initial shares."""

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
"""The number of transitions that initial shares should rest on."""


class People(NamedTuple):
    """The cells over which totals are summed: the start cells, or else all cells of the fit.

    An average needs the latter if it is over a numeric covariate, which the start cells lack.
    """

    cells: Cells
    start: Array | None
    """The start cell of each cell, or None if these are the start cells."""

    def of_cells(self, values: Matrix, start: Array) -> Matrix:
        """Return `values` with a row for each of the fit's cells, whose start cells are `start`."""
        return values[start] if self.start is None else values


@dataclass(frozen=True)
class Starts:
    """The start cells of a fit. A *selection* is an array of positions among them."""

    cells: Cells
    """The transitions, told apart only by origin, age and the covariates that narrow a group."""
    living: int
    """The number of living states."""
    lattice: Lattice
    """The fit's default grid."""
    edges: Array | None = None
    """If a Dask fit put the ages into classes, the limits of those classes."""

    def select(
        self,
        levels: Mapping[str, float],
        low: float,
        high: float | None,
        more: tuple[int, int] = (0, 0),
    ) -> Array:
        """Return the start cells with these values of covariates, from age `low` to below `high`.

        Without `high`, the window has as many whole intervals as it takes to hold `ENOUGH`
        transitions. With `more=(n, k)` it widens further until it holds n transitions, but that
        widening stops at k intervals.
        """
        ages, slack = self.cells["age"], self.lattice.slack
        for age in [low] if high is None else [low, high]:
            if self.edges is not None and np.abs(self.edges - age).min() > slack:
                raise DtmsError(
                    f"A Dask fit keeps ragged ages only in the intervals of its grid, and {age:g} "
                    "is not a limit of such an interval. Pass `base_age` and `initial_ages` to "
                    "fit(), or give `initial`."
                )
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

    def classes(self) -> Array | None:
        """Return the class of each start cell, or None if no two cells would share a class.

        Classes are cut at the grid and at whole ages. They serve `Overlap.pooled` where ages are
        so ragged that a start cell may be one person's.
        """
        ages = self.cells["age"]
        if self.edges is not None or self.lattice.tolerance:
            return None
        columns = self.cells.columns | {"age": self.lattice.interval(ages)}
        number, example = distinct([*columns.values(), Lattice(0, 1).interval(ages)])
        return number if len(example) < len(number) else None

    def initial_shares(self, selection: Array) -> Array:
        """Return the share of a selection's weight that starts in each living state."""
        origin, weight = self.cells["origin"][selection], self.cells.weight[selection]
        return normalise(np.bincount(origin, weight, self.living))

    def by_state(self, selections: Sequence[Array]) -> Matrix:
        """Return [start cell, selection x state]: 1 where a cell counts towards that share."""
        return self._by_origin(selections, [np.eye(self.living)] * len(selections))

    def influence(self, selections: Sequence[Array]) -> Matrix:
        """Return [start cell, selection x state]: the derivative of each share in a cell's weight.

        For a selection of weight W in which state s has the share p, that is (1 - p) / W for its
        cells that start in s, and -p / W for its other cells.
        """
        tables = [
            (np.eye(self.living) - self.initial_shares(one)) / self.cells.weight[one].sum()
            for one in selections
        ]
        return self._by_origin(selections, tables)

    def _by_origin(self, selections: Sequence[Array], tables: Sequence[Array]) -> Matrix:
        """Give each selected cell its origin's row of the selection's table [origin, state]."""
        entries = []
        for number, (selection, table) in enumerate(zip(selections, tables, strict=True)):
            values = table[self.cells["origin"][selection]]
            cell, state = np.nonzero(values)
            entries.append((values[cell, state], selection[cell], number * self.living + state))
        data, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = (len(self.cells), len(selections) * self.living)
        return scipy.sparse.csr_array((data, (rows, columns)), shape=shape)
