"""The parameters of a logit fit, and the way from a start to their maximum."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.shards import Shards
from tidydtms._models.identification import Parametrisation
from tidydtms._models.likelihood import CellLikelihood
from tidydtms._models.one_step import Logits, OneStep
from tidydtms._models.solver import (
    LikelihoodValue,
    Objective,
    Solution,
    approach,
    locate_maximum,
    maximise,
    total,
)
from tidydtms._sample.cells import STEPS

Evaluate = Callable[[Logits, bool], LikelihoodValue]
"""A sum over cells, in the whitened coefficients."""
_RIDGE = 0.01
"""Keeps starting values finite. It is no part of the fit itself."""
_LEAST_ROWS = 4000
_LEAST_PAIRS = 8000
_SCATTERS, _SEARCH_BUDGET = (1, 0.5, 1, 0.15, 1, 0.5), 4e9
"""How far each further start of a thin fit lies; and the work for all of them, in passes times
steps times parameters squared."""
_NEAR = 1e-8
"""A decrement at which the information is that of the maximum to six digits."""


@dataclass(frozen=True)
class Problem:
    """The parameters of a fit, and its likelihood scaled as the solver wants it."""

    parametrisation: Parametrisation
    size: float
    """The number of transitions."""
    unit: float
    """Their mean weight."""

    @cached_property
    def logit_offset(self) -> Array:
        return np.where(self.parametrisation.allowed, 0.0, -np.inf)

    def logits(self, theta: Array) -> Logits:
        parametrisation = self.parametrisation
        return Logits(
            parametrisation.expand(theta), parametrisation.whitening.matrix, self.logit_offset
        )

    def objective(self, terms: Sequence[Evaluate], ridge: float = 0) -> Objective:
        project = self.parametrisation.project

        def scaled(theta: Array, with_information: bool) -> LikelihoodValue:
            logits = self.logits(theta)
            loglik, gradient, information = total(
                [term(logits, with_information) for term in terms]
            )
            loglik, gradient = loglik / self.unit, project(gradient) / self.unit
            if with_information:
                information = project(project(information).T) / self.unit
            if ridge:
                loglik, gradient = (
                    loglik - ridge * float(theta @ theta) / 2,
                    gradient - ridge * theta,
                )
                information = information + ridge * np.eye(len(information))
            return LikelihoodValue(loglik, gradient, information)

        return scaled

    def solve(
        self, objective: Objective, subsample: Shards[CellLikelihood], stride: int, penalised: bool
    ) -> Solution:
        """Start from one-step stand-ins, then from a subsample, so that all data is seen seldom."""
        cells, bridged = np.sum(subsample.collect(_extent), axis=0)
        theta = np.zeros(self.parametrisation.size)
        strides = [11**power for power in (4, 3, 2, 1) if cells / 11**power > _LEAST_ROWS]
        for every in strides or [1] * bool(bridged):
            rough = summed(subsample.map(CellLikelihood.rough, every).keep(), evaluate_rough)
            ridged = self.objective([rough], _RIDGE * every * stride)
            theta = locate_maximum(ridged, theta, self.size, (every * stride) ** 2).theta
        if stride > 1:
            thinned = self.objective([summed(subsample, CellLikelihood.evaluate)], _RIDGE * stride)
            found = maximise(thinned, theta, self.size, 10 * stride)
            inverse = found.bread + found.unidentified @ found.unidentified.T
            if found.converged:
                theta, near = approach(objective, found.theta, inverse, _NEAR / 10)
                if near:
                    return maximise(objective, theta, self.size, _NEAR)
        # Random starts would let a penalised result depend on the coding of terms.
        if not bridged or penalised:
            return maximise(objective, theta, self.size)
        steps = sum(subsample.collect(lambda piece: piece.cells[STEPS].sum())) * stride
        return self._best_of_several(
            objective, theta, _SEARCH_BUDGET / (steps * len(theta) ** 2 + 1)
        )

    def _best_of_several(self, objective: Objective, theta: Array, passes: float) -> Solution:
        """A bridged likelihood on thin data has several maxima: a move can be direct, or by a detour.

        So further starts are tried there, until that many `passes` over the data are spent.
        """
        spent: list[None] = []
        objective, rng = (
            counting_calls(objective, lambda: spent.append(None)),
            np.random.default_rng(0),
        )
        found = maximise(objective, theta, self.size)
        for scatter in _SCATTERS * _is_thin(found):
            if len(spent) > passes:
                break
            start = theta + scatter * rng.standard_normal(len(theta))
            other = maximise(objective, start, self.size, 1e-2)
            if other.converged and (not found.converged or other.loglik > found.loglik + 1e-3):
                other = maximise(objective, other.theta, self.size)
                found = other if other.converged else found
        return found


def counting_calls(objective: Objective, count: Callable[[], object]) -> Objective:
    def counting(theta: Array, with_information: bool) -> LikelihoodValue:
        count()
        return objective(theta, with_information)

    return counting


def _is_thin(found: Solution) -> bool:
    """Whether some logits, as a root mean square over the transitions, have an error over 1."""
    if not np.isfinite(found.loglik):
        return False
    return bool(found.unidentified.size or np.linalg.eigvalsh(found.bread).max(initial=0) > 1)


def subsample(pieces: Shards[CellLikelihood]) -> tuple[Shards[CellLikelihood], int]:
    """Where there are many bridged pairs, every so many cells; and that stride."""
    bridged = sum(count for _, count in pieces.collect(_extent))
    # Primes are unlikely to keep time with a pattern in the cells. A fifth pays even if it is small.
    primes = [p for p in (11, 23, 47, 97, 199, 401) if bridged / p >= _LEAST_PAIRS]
    stride = max([5 if bridged >= _LEAST_PAIRS else 1, *primes])
    return pieces.map(CellLikelihood.thinned, stride).keep() if stride > 1 else pieces, stride


def summed(pieces: Shards[object], method: Callable[..., LikelihoodValue]) -> Evaluate:
    return lambda logits, with_information: total(pieces.collect(method, logits, with_information))


def evaluate_rough(
    rough: tuple[OneStep, Array], logits: Logits, with_information: bool
) -> LikelihoodValue:
    return rough[0].evaluate(logits, rough[1], with_information)


def _extent(likelihood: CellLikelihood) -> tuple[int, int]:
    return len(likelihood.cells), len(likelihood.cells) - len(likelihood.single)
