"""`method="counts"`: the observed shares of destinations by age and origin.

A closing pair adds the part of the step that was watched to the exposure, as in an actuarial life
table. With weights `T[j]` of the destinations, `A` of all living ones, and `C` of that exposure,

    p[j] = T[j] / (sum of T + C)      for absorbing j,
    p[j] = T[j] / A * (A + C) / (sum of T + C)     for living j,

since a closing pair tells that its subject lived, but not in which state.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.ages import Lattice
from tidydtms._core.arrays import Array, Matrix, dense, indicator, ratio
from tidydtms._core.errors import FitWarning, agreeing, check_limit, warn
from tidydtms._core.labels import States, age_text
from tidydtms._core.shards import Shards
from tidydtms._models.protocols import Prediction, Refits, Request
from tidydtms._sample.cells import DESTINATION, Cells, join

_KEYS = ["age", "origin", DESTINATION]


class Intervals(NamedTuple):
    grid: Lattice
    mean_start: float | None
    """With completed years, how far into its interval a transition starts on average. These lie
    between the ages of a chain, whose probabilities are then interpolated."""

    def cells(self, cells: Cells) -> Cells:
        """The cells with the number of their interval in place of their age."""
        return replace(cells, columns={**cells.columns, "age": self.grid.interval(cells["age"])})

    def around(self, ages: Array) -> list[tuple[Array, Array]]:
        """The intervals that give the probabilities at these ages, each with its weights."""
        if self.mean_start is None:
            return [(self.grid.interval(ages), np.ones(len(ages)))]
        place = self.grid.steps(ages - self.mean_start).round(9)
        below, weight = np.floor(place).astype(np.int64), place % 1
        return [(below, 1 - weight), (below + (weight > 0), weight)]


@dataclass(frozen=True)
class EmpiricalFit:
    """A parameter for each observed (interval, origin, destination), in that order."""

    states: States
    intervals: Intervals
    allowed: Array
    kinds: Cells
    """Those, and the closing pairs of each interval and origin. The weight is times the exposure,
    and the count times its square."""
    closing_loglik: float = 0

    def key(self, cells: Cells) -> Array:
        living, count = self.allowed.shape
        return np.asarray(
            (cells["age"] * living + cells["origin"]) * (count + 1) + cells[DESTINATION]
        )

    @cached_property
    def _row(self) -> Array:
        """[kind]: the number of its interval and origin."""
        rows = self.key(self.kinds) // (self.allowed.shape[1] + 1)
        return np.unique(rows, return_inverse=True)[1]

    @cached_property
    def _seen(self) -> Array:
        """[parameter]: its kind."""
        return np.flatnonzero(self.kinds[DESTINATION] < self.allowed.shape[1])

    @cached_property
    def _together(self) -> Matrix:
        """[parameter, kind]: 1 where the two have one interval and origin."""
        member = indicator(self._row, int(self._row.max()) + 1)
        return member[self._seen] @ member.T

    @property
    def _living(self) -> Array:
        """[kind]"""
        return np.asarray(self.kinds[DESTINATION] < len(self.allowed))

    @property
    def _absorbed(self) -> Array:
        """[kind]"""
        return np.asarray(~self._living & (self.kinds[DESTINATION] < self.allowed.shape[1]))

    def _factors(self, totals: Array) -> tuple[Array, Array, Array]:
        """[parameter, sample]: the exposure, the share that survives, and `A`."""
        exposure = self._together @ totals
        surviving = ratio(self._together @ (totals * ~self._absorbed[:, None]), exposure)
        return exposure, surviving, self._together @ (totals * self._living[:, None])

    @cached_property
    def _among_living(self) -> Array:
        """[parameter]: `T[j] / A`, or 0 for absorption. Where no state was seen, all stay."""
        seen, alive = self.kinds.weight[self._seen], self._factors(self.kinds.weight[:, None])[2]
        return np.where(self._living[self._seen], np.nan_to_num(ratio(seen, alive[:, 0]), nan=1), 0)

    def shares(self, totals: Array) -> Array:
        """[parameter, sample], from the weights [kind, sample]; NaN where there are none."""
        exposure, surviving, alive = self._factors(totals)
        seen = totals[self._seen]
        among_living = np.where(alive > 0, ratio(seen, alive), self._among_living[:, None])
        living = self._living[self._seen, None]
        return np.where(living, surviving * among_living, ratio(seen, exposure))

    @cached_property
    def theta(self) -> Array:
        return self.shares(self.kinds.weight[:, None])[:, 0]

    @cached_property
    def influence(self) -> Matrix:
        """[kind, parameter]: the derivative of the shares in each kind's weight."""
        diagonal, together = scipy.sparse.diags_array, self._together
        exposure, surviving, alive = (f[:, 0] for f in self._factors(self.kinds.weight[:, None]))
        same = indicator(self._seen, len(self.kinds))
        spread = diagonal(self._among_living) @ together
        added = same @ diagonal(self._absorbed * 1.0) + spread @ diagonal(~self._absorbed * 1.0)
        of_survival = diagonal(1 / exposure) @ (added - diagonal(self.theta) @ together)
        of_state = diagonal(np.nan_to_num(ratio(surviving, alive))) @ (same - spread)
        return (of_survival + of_state @ diagonal(self._living * 1.0)).T.tocsr()

    @property
    def loglik(self) -> float:
        return float(self.kinds.weight[self._seen] @ np.log(self.theta)) + self.closing_loglik

    @property
    def parameter_count(self) -> int:
        return len(self.theta) - int(self._row.max()) - 1

    @property
    def bread(self) -> Array:
        return np.eye(len(self.theta))

    @property
    def unidentified(self) -> Array:
        return np.empty((len(self.theta), 0))

    @property
    def prior_meat(self) -> Array:
        return np.zeros((len(self.theta),) * 2)

    def model_covariance(self) -> Array:
        return dense(self.influence.T @ scipy.sparse.diags_array(self.kinds.count) @ self.influence)

    def draw(self, shifts: Array) -> Array:
        shares = self.theta[:, None]
        drawn = shares * np.exp(shifts / shares)
        return np.asarray(drawn / (self._together[:, self._seen] @ drawn) - shares)

    def bind(self, cells: Cells) -> EmpiricalLikelihood:
        kind = np.searchsorted(self.key(self.kinds), self.key(self.intervals.cells(cells)))
        return EmpiricalLikelihood(self, kind, cells.exposure(self.allowed.shape[1]))

    def closing_term(self, cells: Cells) -> float:
        """What the closing pairs among these cells add to the log-likelihood."""
        closed = cells.take(np.flatnonzero(cells[DESTINATION] == self.allowed.shape[1]))
        bound = self.bind(closed)
        dying = np.bincount(self._row[self._seen], self.theta * self._absorbed[self._seen])
        return float(
            closed.weight @ np.log1p(-bound.exposure.clip(0, 1) * dying[self._row[bound.kind]])
        )

    def predict(self, request: Request) -> Iterator[Prediction]:
        values = np.column_stack([self.theta, request.parameter_errors])
        values = np.vstack([values, np.zeros(values.shape[1])])  # for moves that were not seen
        mixed = np.zeros((len(request.ages), *self.allowed.shape, values.shape[1]))
        empty = np.ones(mixed.shape[:2], dtype=bool)
        for wanted, weight in self.intervals.around(request.ages):
            parameter, borrowed = self._nearest(wanted)
            mixed += weight[:, None, None, None] * values[parameter]
            empty &= borrowed
        if empty.any():
            self._warn_of_borrowing(request, empty)
        shifts = mixed[..., 1:].reshape(mixed[..., 0].size, -1)
        for _ in request.labels:
            yield Prediction(mixed[..., 0].copy(), None, shifts)

    def _nearest(self, wanted: Array) -> tuple[Array, Array]:
        """[interval, origin, destination]: the parameter, or -1; and which rows are another age's."""
        seen = self.kinds.take(self._seen)
        parameter = np.full((len(wanted), *self.allowed.shape), -1)
        borrowed = np.empty(parameter.shape[:2], dtype=bool)
        for origin in range(len(self.allowed)):
            of_origin = np.flatnonzero(seen["origin"] == origin)
            known = np.unique(seen["age"][of_origin])
            nearest = known[np.abs(known - wanted[:, None]).argmin(axis=1)]
            interval, member = np.nonzero(nearest[:, None] == seen["age"][of_origin])
            parameter[interval, origin, seen[DESTINATION][of_origin[member]]] = of_origin[member]
            borrowed[:, origin] = nearest != wanted
        return parameter, borrowed

    def _warn_of_borrowing(self, request: Request, empty: Array) -> None:
        places = []
        for origin in np.flatnonzero(empty.any(axis=0)):
            ages = np.unique(request.ages[empty[:, origin]])
            shown = ", ".join(map(age_text, ages[:4])) + (", ..." if len(ages) > 4 else "")
            places.append(
                f"{self.states.living[origin]!r} at {agreeing(ages, 'age', 'ages')} {shown}"
            )
        warn(
            FitWarning,
            f"Empty cells in group {request.labels[0]!r} borrow the shares of the nearest age: no "
            f"transition starts in {'; '.join(places)}. Narrow `base_age` and `exit_age`, or "
            "fit a formula.",
        )


@dataclass(frozen=True)
class EmpiricalLikelihood:
    fit: EmpiricalFit
    kind: Array
    """[cell]"""
    exposure: Array
    """[cell]"""

    def scores(self, index: Array | slice) -> Matrix:
        return scipy.sparse.diags_array(self.exposure[index]) @ self.fit.influence[self.kind[index]]

    def refit(self, weights: Array) -> Refits:
        """An age and origin that a resample lacks keeps its estimate, unless it lacks them all."""
        fit = self.fit
        totals = indicator(self.kind, len(fit.kinds), self.exposure).T @ weights
        shifts = np.nan_to_num(fit.shares(totals) - fit.theta[:, None])
        shifts[:, ~weights.any(axis=0)] = np.nan
        return Refits(shifts, np.zeros(weights.shape[1], dtype=bool))

    @property
    def covariates(self) -> Mapping[str, Array]:
        return {}

    def flows(self, edges: Array, subgroup: Array | None) -> Array:
        """The model is saturated, so it expects what was observed."""
        fit = self.fit
        seen = fit.kinds.take(fit._seen)
        band = np.searchsorted(edges, fit.intervals.grid.at(seen["age"]), side="right")
        flows = np.zeros((len(edges) + 1, *fit.allowed.shape))
        moves = fit.theta * (fit._together @ fit.kinds.weight)
        np.add.at(flows, (band, seen["origin"], seen[DESTINATION]), moves)
        return np.stack([flows, flows])[:, None]


def _kinds(cells: Cells, intervals: Intervals, states: int) -> Cells:
    exposure = cells.exposure(states)
    exposed = replace(cells, weight=cells.weight * exposure, count=cells.count * exposure**2)
    return intervals.cells(exposed).margin(_KEYS)


def fit_empirical(
    cells: Shards[Cells], states: States, intervals: Intervals, allowed: Array
) -> EmpiricalFit:
    count = len(states.labels)
    kinds = join(cells.collect(_kinds, intervals, count))
    # Where closing pairs are the only survivors, staying needs a parameter all the same.
    row = kinds.regroup(["age", "origin"])[1]
    watched = np.isin(row, row[kinds[DESTINATION] < len(states.living)])
    closed = kinds[DESTINATION] == count
    alone = kinds.take(closed & ~watched)
    stays = Cells(alone.columns | {DESTINATION: alone["origin"]}, 0 * alone.weight, 0 * alone.count)
    kinds = join([kinds, stays]).margin(_KEYS)
    check_limit(
        "parameters",
        int(np.sum(kinds[DESTINATION] < count)),
        "Use a longer `step`, or fit a formula.",
    )
    order = np.lexsort([kinds[key] for key in _KEYS[::-1]])
    fit = EmpiricalFit(states, intervals, allowed, kinds.take(order))
    return (
        replace(fit, closing_loglik=sum(cells.collect(fit.closing_term))) if closed.any() else fit
    )
