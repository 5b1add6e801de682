"""`method="counts"`: the observed shares of destinations by age and origin."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from tidydtms._core.ages import Lattice
from tidydtms._core.arrays import Array, Matrix, dense, ratio
from tidydtms._core.errors import check_limit, warn
from tidydtms._core.labels import States, age_text
from tidydtms._core.shards import Shards
from tidydtms._models.protocols import Prediction, Refits, Request
from tidydtms._sample.cells import DESTINATION, Cells, merge

_KEYS = ["age", "origin", DESTINATION]


def _by_interval(cells: Cells, grid: Lattice) -> Cells:
    """The cells with the number of their interval in place of their age."""
    return replace(cells, columns={**cells.columns, "age": grid.interval(cells["age"])})


@dataclass(frozen=True)
class EmpiricalFit:
    """One parameter for each observed (interval, origin, destination), in that order."""

    states: States
    grid: Lattice
    allowed: Array
    seen: Cells

    def key(self, cells: Cells) -> Array:
        living, count = self.allowed.shape
        return np.asarray((cells["age"] * living + cells["origin"]) * count + cells[DESTINATION])

    @cached_property
    def together(self) -> Matrix:
        """[parameter, parameter]: 1 where two have one age and origin."""
        row = np.unique(self.key(self.seen) // self.allowed.shape[1], return_inverse=True)[1]
        member = scipy.sparse.csr_array((np.ones(len(row)), (np.arange(len(row)), row)))
        return member @ member.T

    @cached_property
    def theta(self) -> Array:
        return ratio(self.seen.weight, self.together @ self.seen.weight)

    @cached_property
    def influence(self) -> Matrix:
        """[parameter, parameter]: how one more transition of each kind moves the shares."""
        diagonal = scipy.sparse.diags_array
        change = scipy.sparse.eye_array(len(self.seen)) - self.together @ diagonal(self.theta)
        return (diagonal(1 / (self.together @ self.seen.weight)) @ change).tocsr()

    @property
    def loglik(self) -> float:
        return float(self.seen.weight @ np.log(self.theta))

    @property
    def parameter_count(self) -> int:
        return len(self.seen) - len(self.seen.margin(["age", "origin"]))

    @property
    def bread(self) -> Array:
        return np.eye(len(self.seen))

    @property
    def unidentified(self) -> Array:
        return np.empty((len(self.seen), 0))

    def model_covariance(self) -> Array:
        return dense(self.influence.T @ scipy.sparse.diags_array(self.seen.count) @ self.influence)

    def draw(self, shifts: Array) -> Array:
        shares = self.theta[:, None]
        drawn = shares * np.exp(shifts / shares)
        return np.asarray(drawn / (self.together @ drawn) - shares)

    def bind(self, cells: Cells) -> EmpiricalLikelihood:
        kind = np.searchsorted(self.key(self.seen), self.key(_by_interval(cells, self.grid)))
        return EmpiricalLikelihood(self, kind)

    def predict(self, request: Request) -> Iterator[Prediction]:
        seen, wanted = self.seen, self.grid.interval(request.ages)
        parameter = np.full((len(wanted), *self.allowed.shape), -1)
        empty = []
        for origin, label in enumerate(self.states.living):
            of_origin = np.flatnonzero(seen["origin"] == origin)
            known = np.unique(seen["age"][of_origin])
            nearest = known[np.abs(known - wanted[:, None]).argmin(axis=1)]
            interval, member = np.nonzero(nearest[:, None] == seen["age"][of_origin])
            parameter[interval, origin, seen[DESTINATION][of_origin[member]]] = of_origin[member]
            ages = np.unique(request.ages[nearest != wanted])
            if len(ages):
                shown = ", ".join(map(age_text, ages[:4])) + (", ..." if len(ages) > 4 else "")
                empty.append(f"{label!r} at age {shown}")
        if empty:
            warn(
                f"Empty cells in group {request.labels[0]!r} borrow the shares of the nearest age: no "
                f"transition starts in {'; '.join(empty)}. Narrow `base_age` and `exit_age`, or "
                "fit a formula."
            )
        shifts = np.vstack([request.shifts, np.zeros(request.shifts.shape[1])])[parameter.ravel()]
        for _ in request.labels:
            yield Prediction(np.append(self.theta, 0)[parameter], None, shifts)


@dataclass(frozen=True)
class EmpiricalLikelihood:
    fit: EmpiricalFit
    kind: Array
    """[cell]: its parameter."""

    def scores(self, index: Array | slice) -> Matrix:
        return self.fit.influence[self.kind[index]]

    def refit(self, weights: Array) -> Refits:
        """An age and origin that a resample lacks keeps its estimate."""
        fit = self.fit
        totals = np.zeros((len(fit.seen), weights.shape[1]))
        np.add.at(totals, self.kind, weights)
        shifts = np.nan_to_num(ratio(totals, fit.together @ totals) - fit.theta[:, None])
        return Refits(shifts, np.zeros(weights.shape[1], dtype=bool))

    def flows(self, edges: Array) -> Array:
        """The model is saturated, so it expects what was observed."""
        seen = self.fit.seen
        band = np.searchsorted(edges, self.fit.grid.at(seen["age"]), side="right")
        flows = np.zeros((len(edges) + 1, *self.fit.allowed.shape))
        np.add.at(flows, (band, seen["origin"], seen[DESTINATION]), seen.weight)
        return np.stack([flows, flows])


def fit_empirical(
    cells: Shards[Cells], states: States, grid: Lattice, allowed: Array
) -> EmpiricalFit:
    seen = merge(cells.collect(lambda piece: _by_interval(piece, grid).margin(_KEYS)))
    check_limit("parameters", len(seen), "Use a longer `step`, or fit a formula.")
    return EmpiricalFit(
        states, grid, allowed, seen.take(np.lexsort([seen[k] for k in _KEYS[::-1]]))
    )
