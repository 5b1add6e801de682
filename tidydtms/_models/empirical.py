"""`method="counts"`: the observed shares of destinations, by interval of age and origin.

A closing pair is one whose subject is known to be alive at its end, but not in which state. It adds
the part of the step that was watched to the exposure, as in an actuarial life table. Within an
interval and origin, let `T[j]` be the weight of the transitions to `j`, `A` that of the transitions
to all living states, and `C` the exposure of the closing pairs. Then

    p[j] = T[j] / (sum of T + C)                   for absorbing j,
    p[j] = T[j] / A * (A + C) / (sum of T + C)     for living j.

These shares are the parameters. A transition's scores are the derivatives of the shares in its
weight, so that the sandwich is the usual linearisation of a ratio.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.ages import Lattice
from tidydtms._core.arrays import Array, Matrix, indicator, ratio
from tidydtms._core.errors import FitWarning, agreeing, check_limit, warn
from tidydtms._core.labels import States, age_text
from tidydtms._core.shards import Shards
from tidydtms._models.protocols import Prediction, Refits, Request
from tidydtms._sample.cells import DESTINATION, Cells, join

_KEYS = ["age", "origin", DESTINATION]
_MOST_SCORES = 1500
"""A model with more parameters has scores only for the free ones; see `EmpiricalFit.only_free`."""


class Intervals(NamedTuple):
    """The intervals of age within which transitions are pooled."""

    grid: Lattice
    mean_start: float | None
    """With ages in completed years, how far into its interval a transition starts on average. The
    shares then hold between the ages of a chain, whose probabilities are interpolated."""

    @classmethod
    def of(cls, grid: Lattice, youngest: float, completed: bool) -> Intervals:
        """Return the intervals of the fit's grid or, for completed years, from the youngest age."""
        if not completed:
            return cls(grid, None)
        # Unless all starts are whole steps apart, an interval holds those 0 to step - 1 years in.
        return cls(grid.through(youngest), 0 if grid.tolerance else max(grid.step - 1, 0) / 2)

    def cells(self, cells: Cells) -> Cells:
        """Return the cells with the number of their interval in place of their age."""
        return replace(cells, columns={**cells.columns, "age": self.grid.interval(cells["age"])})

    def around(self, ages: Array) -> list[tuple[Array, Array]]:
        """Return the one or two intervals that give the probabilities at each age, with weights."""
        if self.mean_start is None:
            return [(self.grid.interval(ages), np.ones(len(ages)))]
        place = self.grid.steps(ages - self.mean_start).round(9)
        below, weight = np.floor(place).astype(np.int64), place % 1
        return [(below, 1 - weight), (below + (weight > 0), weight)]


@dataclass(frozen=True)
class EmpiricalFit:
    """The `GroupFit` of observed shares.

    A *kind* of transition is an observed combination of interval, origin and destination, in that
    order. Closing pairs count as a last destination, and each other kind has a parameter. A *row*
    is all kinds with one interval and origin.
    """

    states: States
    intervals: Intervals
    allowed: Array
    kinds: Cells
    """One cell for each kind. Weights are multiplied by the exposure, and counts by its square."""
    only_free: bool
    """Whether the first parameter of each row has no score. It is 1 less the others, so the errors
    are the same. But where most rows hold nothing but stays, as with steps of a day, the covariance
    to be factored is far smaller. The choice changes which normal draws a seed gives."""
    closing_loglik: float = 0

    def key(self, cells: Cells) -> Array:
        """Number each cell's interval, origin and destination, rising in that order."""
        living, count = self.allowed.shape
        row = cells["age"] * living + cells["origin"]
        return np.asarray(row * (count + 1) + cells[DESTINATION])

    @cached_property
    def _row(self) -> Array:
        """The number of each kind's row."""
        rows = self.key(self.kinds) // (self.allowed.shape[1] + 1)
        return np.unique(rows, return_inverse=True)[1]

    @cached_property
    def _seen(self) -> Array:
        """The kind of each parameter."""
        return np.flatnonzero(self.kinds[DESTINATION] < self.allowed.shape[1])

    @cached_property
    def _together(self) -> Matrix:
        """A sparse array [parameter, kind], with 1 where the two are in one row."""
        member = indicator(self._row, int(self._row.max()) + 1)
        return member[self._seen] @ member.T

    @property
    def _living(self) -> Array:
        """Whether each kind ends in a known living state."""
        return np.asarray(self.kinds[DESTINATION] < len(self.allowed))

    @property
    def _absorbed(self) -> Array:
        """Whether each kind ends in an absorbing state."""
        return np.asarray(~self._living & (self.kinds[DESTINATION] < self.allowed.shape[1]))

    def _factors(self, totals: Array) -> tuple[Array, Array, Array]:
        """Return `sum of T + C`, the share that survives, and `A`, each as [parameter, sample]."""
        exposure = self._together @ totals
        surviving = ratio(self._together @ (totals * ~self._absorbed[:, None]), exposure)
        return exposure, surviving, self._together @ (totals * self._living[:, None])

    @cached_property
    def _among_living(self) -> Array:
        """Each parameter's `T[j] / A`, or 0 for absorption. Where no state was seen, all stay."""
        alive = self._factors(self.kinds.weight[:, None])[2][:, 0]
        share = np.nan_to_num(ratio(self.kinds.weight[self._seen], alive), nan=1)
        return np.where(self._living[self._seen], share, 0)

    def shares(self, totals: Array) -> Array:
        """Return `p` [parameter, sample] for weights [kind, sample]. It is NaN in an empty row."""
        exposure, surviving, alive = self._factors(totals)
        seen = totals[self._seen]
        among_living = np.where(alive > 0, ratio(seen, alive), self._among_living[:, None])
        living = self._living[self._seen, None]
        return np.where(living, surviving * among_living, ratio(seen, exposure))

    @cached_property
    def theta(self) -> Array:
        return self.shares(self.kinds.weight[:, None])[:, 0]

    @cached_property
    def _scored(self) -> Array:
        """Whether each parameter has a score."""
        follows_another = np.diff(self._row[self._seen], prepend=-1) == 0
        return np.asarray(follows_another | (not self.only_free))

    @cached_property
    def influence(self) -> Matrix:
        """The derivatives of the shares in each kind's weight, as a sparse array [kind, score].

        A weight acts on the chances of absorption and survival (`of_survival`), and on how the
        survivors are divided among the living states (`of_state`). Until the last line, all arrays
        are [parameter, kind].
        """
        diagonal, together = scipy.sparse.diags_array, self._together
        exposure, surviving, alive = (f[:, 0] for f in self._factors(self.kinds.weight[:, None]))
        same = indicator(self._seen, len(self.kinds))
        spread = diagonal(self._among_living) @ together
        added = same @ diagonal(self._absorbed * 1.0) + spread @ diagonal(~self._absorbed * 1.0)
        of_survival = diagonal(1 / exposure) @ (added - diagonal(self.theta) @ together)
        of_state = diagonal(np.nan_to_num(ratio(surviving, alive))) @ (same - spread)
        both = of_survival + of_state @ diagonal(self._living * 1.0)
        return both.tocsr()[self._scored].T.tocsr()

    @property
    def loglik(self) -> float:
        return float(self.kinds.weight[self._seen] @ np.log(self.theta)) + self.closing_loglik

    @property
    def parameter_count(self) -> int:
        return len(self.theta) - int(self._row.max()) - 1

    @cached_property
    def bread(self) -> Matrix:
        """A sparse array [parameter, score].

        A share with a score has a 1 there. A share without one has -1 for the other shares of its
        row, since the row adds up to 1.
        """
        same = indicator(np.flatnonzero(self._scored), len(self.theta)).T
        implied = scipy.sparse.diags_array(~self._scored * 1.0) @ self._together[:, self._seen]
        return (same - implied @ same).tocsr()

    @property
    def unidentified(self) -> Array:
        return np.empty((len(self.theta), 0))

    @property
    def prior_meat(self) -> Matrix:
        return scipy.sparse.csr_array((self.bread.shape[1],) * 2)

    def model_covariance(self) -> Matrix:
        """Return the sparse covariance of the scored parameters, for independent transitions."""
        return self.influence.T @ scipy.sparse.diags_array(self.kinds.count) @ self.influence

    def draw(self, errors: Array) -> Array:
        """Apply normal errors on the log scale and rescale each row, so that shares stay shares."""
        shares = self.theta[:, None]
        drawn = shares * np.exp(errors / shares)
        return np.asarray(drawn / (self._together[:, self._seen] @ drawn) - shares)

    def bind(self, cells: Cells) -> EmpiricalLikelihood:
        kind = np.searchsorted(self.key(self.kinds), self.key(self.intervals.cells(cells)))
        return EmpiricalLikelihood(self, kind, cells.exposure(self.allowed.shape[1]))

    def closing_term(self, cells: Cells) -> float:
        """Return what the closing pairs among these cells add to the log-likelihood."""
        closed = cells.take(np.flatnonzero(cells[DESTINATION] == self.allowed.shape[1]))
        bound = self.bind(closed)
        dying = np.bincount(self._row[self._seen], self.theta * self._absorbed[self._seen])
        risk = bound.exposure.clip(0, 1) * dying[self._row[bound.kind]]
        return float(closed.weight @ np.log1p(-risk))

    def predict(self, request: Request) -> Iterator[Prediction]:
        shape = (len(request.ages), *self.allowed.shape)
        mixing: Matrix = 0  # it becomes a sparse array [probability, parameter]
        empty = np.ones(shape[:2], dtype=bool)
        for wanted, weight in self.intervals.around(request.ages):
            parameter, borrowed = self._nearest(wanted)
            part = weight[:, None, None] * (parameter >= 0)
            mixing = mixing + indicator(parameter.clip(0).ravel(), len(self.theta), part.ravel())
            empty &= borrowed
        if empty.any():
            self._warn_of_borrowing(request, empty)
        errors = mixing @ request.parameter_errors
        for _ in request.labels:
            yield Prediction((mixing @ self.theta).reshape(shape), None, errors)

    def _nearest(self, wanted: Array) -> tuple[Array, Array]:
        """Find each origin's row in the wanted intervals, or else in the nearest that has one.

        Return the parameters [interval, origin, destination], with -1 for a move that was not
        seen; and whether each [interval, origin] was borrowed. A tie goes to the younger interval.
        """
        seen = self.kinds.take(self._seen)
        parameter = np.empty((len(wanted), *self.allowed.shape), np.int64)
        borrowed = np.empty(parameter.shape[:2], dtype=bool)
        for origin in range(len(self.allowed)):
            own = np.flatnonzero(seen["origin"] == origin)
            known, row = np.unique(seen["age"][own], return_inverse=True)
            table = np.full((len(known), self.allowed.shape[1]), -1)
            table[row, seen[DESTINATION][own]] = own
            nearest = np.searchsorted((known[1:] + known[:-1]) / 2, wanted)
            parameter[:, origin] = table[nearest]
            borrowed[:, origin] = known[nearest] != wanted
        return parameter, borrowed

    def _warn_of_borrowing(self, request: Request, empty: Array) -> None:
        places = []
        for origin in np.flatnonzero(empty.any(axis=0)):
            ages = np.unique(request.ages[empty[:, origin]])
            shown = ", ".join(map(age_text, ages[:4])) + (", ..." if len(ages) > 4 else "")
            state = self.states.living[origin]
            places.append(f"{state!r} at {agreeing(ages, 'age', 'ages')} {shown}")
        warn(
            FitWarning,
            f"Empty cells in group {request.labels[0]!r} borrow the shares of the nearest age: no "
            f"transition starts in {'; '.join(places)}. Narrow `base_age` and `exit_age`, or "
            "fit a formula.",
        )


@dataclass(frozen=True)
class EmpiricalLikelihood:
    """The `GroupLikelihood` of observed shares: a fit together with some cells."""

    fit: EmpiricalFit
    kind: Array
    """The kind of each cell."""
    exposure: Array
    """The part of the step for which each cell was watched."""

    def scores(self, index: Array | slice) -> Matrix:
        return scipy.sparse.diags_array(self.exposure[index]) @ self.fit.influence[self.kind[index]]

    def refit(self, weights: Array) -> Refits:
        """Compute the shares again with other weights [cell, replicate].

        A row that a replicate lacks keeps its estimate. A replicate that lacks all rows fails.
        """
        fit = self.fit
        totals = indicator(self.kind, len(fit.kinds), self.exposure).T @ weights
        errors = np.nan_to_num(fit.shares(totals) - fit.theta[:, None])
        errors[:, ~weights.any(axis=0)] = np.nan
        return Refits(errors, np.zeros(weights.shape[1], dtype=bool))

    @property
    def covariates(self) -> Mapping[str, Array]:
        return {}

    def flows(self, edges: Array, subgroup: Array | None) -> Array:
        """Return the observed moves twice, since a saturated model expects what was observed."""
        fit = self.fit
        seen = fit.kinds.take(fit._seen)
        band = np.searchsorted(edges, fit.intervals.grid.at(seen["age"]), side="right")
        flows = np.zeros((len(edges) + 1, *fit.allowed.shape))
        moves = fit.theta * (fit._together @ fit.kinds.weight)
        np.add.at(flows, (band, seen["origin"], seen[DESTINATION]), moves)
        return np.stack([flows, flows])[:, None]


def _kinds(cells: Cells, intervals: Intervals, states: int) -> Cells:
    """Return one piece's part of `EmpiricalFit.kinds`."""
    exposure = cells.exposure(states)
    exposed = replace(cells, weight=cells.weight * exposure, count=cells.count * exposure**2)
    return intervals.cells(exposed).margin(_KEYS)


def fit_empirical(
    cells: Shards[Cells], states: States, intervals: Intervals, allowed: Array, groups: int
) -> EmpiricalFit:
    """Return the observed shares of one `by` group. `groups` is the number of such groups."""
    count = len(states.labels)
    kinds = join(cells.collect(_kinds, intervals, count))
    # Where closing pairs are the only survivors, staying needs a parameter all the same.
    row = kinds.regroup(["age", "origin"])[1]
    watched = np.isin(row, row[kinds[DESTINATION] < len(states.living)])
    closed = kinds[DESTINATION] == count
    alone = kinds.take(closed & ~watched)
    stays = Cells(alone.columns | {DESTINATION: alone["origin"]}, 0 * alone.weight, 0 * alone.count)
    kinds = join([kinds, stays]).margin(_KEYS)
    parameters = int(np.sum(kinds[DESTINATION] < count))
    check_limit("parameters", parameters, "Use a longer `step`, or fit a formula.")
    kinds = kinds.take(np.lexsort([kinds[key] for key in _KEYS[::-1]]))
    fit = EmpiricalFit(states, intervals, allowed, kinds, parameters * groups > _MOST_SCORES)
    if closed.any():
        return replace(fit, closing_loglik=sum(cells.collect(fit.closing_term)))
    return fit
