"""The multinomial logit of one group: its estimation, predictions, scores and refits."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from operator import itemgetter

import numpy as np
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.errors import FitWarning, agreeing, listing, progress, warn
from tidydtms._core.shards import Shards
from tidydtms._formula.design import Design
from tidydtms._models.diagnosis import check_collinearity, failure, warn_of_separation
from tidydtms._models.identification import Parametrisation, Whitening
from tidydtms._models.likelihood import CellLikelihood
from tidydtms._models.one_step import Logits
from tidydtms._models.prior import Prior, make_priors
from tidydtms._models.problem import Problem, counting_calls, subsample, summed
from tidydtms._models.protocols import Prediction, Refits, Request
from tidydtms._models.solver import LikelihoodValue, approach, locate_maximum
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import Cells

_REPLICATE_TOLERANCE = 1e-7
"""A squared distance from the replicate's maximum, in standard errors."""
_FEW_CELLS = 20_000


@dataclass(frozen=True)
class LogitFit:
    design: Design
    spacing: Spacing
    problem: Problem
    theta: Array
    loglik: float
    bread: Array
    unidentified: Array
    prior_meat: Array
    """What the pseudo-counts of `penalty` add to the sum of squared scores."""

    @property
    def allowed(self) -> Array:
        return self.problem.parametrisation.allowed

    @property
    def parameter_count(self) -> int:
        return len(self.theta)

    def model_covariance(self) -> Array:
        return self.bread

    def draw(self, shifts: Array) -> Array:
        return shifts

    def bind(self, cells: Cells) -> LogitLikelihood:
        return LogitLikelihood(self, CellLikelihood(cells, self.design, self.spacing, self.allowed))

    def predict(self, request: Request) -> Iterator[Prediction]:
        parametrisation, logits = self.problem.parametrisation, self.problem.logits(self.theta)
        shifts, arbitrary = parametrisation.expand(request.parameter_errors), []
        designs = self.design.on_grid(request.ages, request.settings, len(request.labels))
        for label, design in zip(request.labels, designs, strict=True):
            covered = parametrisation.covers(design)
            z = design @ logits.whiten.T
            probabilities = self._probabilities(z)
            if self.hangs_on_unidentified(z, covered):
                arbitrary.append(label)
            # One group's design has low rank, so few local parameters carry all of its error.
            basis, size, mix = np.linalg.svd(z.reshape(-1, z.shape[-1]), full_matrices=False)
            rank = np.count_nonzero(size > 1e-13 * size[0])
            local = np.einsum("rq,dqc->rdc", size[:rank, None] * mix[:rank], shifts, optimize=True)
            local = local.reshape(rank * probabilities.shape[-1], -1)
            basis = basis[:, :rank].reshape(*z.shape[:2], rank)
            yield Prediction(probabilities, basis, local, None if covered.all() else ~covered)
        warn_of_arbitrary(arbitrary)

    def _probabilities(self, z: Array) -> Array:
        logits = self.problem.logits(self.theta)
        return np.asarray(
            scipy.special.softmax(z @ logits.coefficients.T + logits.logit_offset, -1)
        )

    def hangs_on_unidentified(self, z: Array, covered: Array) -> bool:
        """For a whitened design [age, origin, column], in the rows that the data determines."""
        if not self.unidentified.size:
            return False
        probabilities, z = self._probabilities(z), z * covered[..., None]
        moved = np.einsum(
            "aoq,dqn->naod", z, self.problem.parametrisation.expand(self.unidentified)
        )
        moved = probabilities * (moved - (probabilities * moved).sum(axis=-1, keepdims=True))
        return bool(np.abs(moved).max(initial=0) > 0.02)


def warn_of_arbitrary(labels: list[str]) -> None:
    if labels:
        warn(
            FitWarning,
            f"Results for {agreeing(labels, 'group', 'groups')} {listing(labels)} are arbitrary: "
            "they depend on a coefficient that separation left without a finite estimate. Fit with "
            "penalty=1, set the separated covariate with `by` or `at`, or refit without it.",
        )


@dataclass(frozen=True)
class LogitLikelihood:
    fit: LogitFit
    likelihood: CellLikelihood
    prior: Prior | None = None

    @cached_property
    def _logits(self) -> Logits:
        return self.fit.problem.logits(self.fit.theta)

    @cached_property
    def _bridged_scores(self) -> Array:
        return self.likelihood.bridged_scores(self._logits)

    def scores(self, index: Array | slice) -> Array:
        if self.likelihood.bridges:
            scores = self._bridged_scores[index]
        else:
            scores = self.likelihood.single.take(index).scores(self._logits)
        return self.fit.problem.parametrisation.project(scores)

    @property
    def covariates(self) -> Mapping[str, Array]:
        return {name: self.likelihood.cells[name] for name in self.fit.design.covariates}

    def flows(self, edges: Array, subgroup: Array | None) -> Array:
        subgroup = np.zeros(len(self.likelihood.cells), np.int8) if subgroup is None else subgroup
        return self.likelihood.flows(self._logits, edges, subgroup)

    def refit(self, weights: Array) -> Refits:
        fit, problem = self.fit, self.fit.problem
        shifts = np.full((len(fit.theta), weights.shape[1]), np.nan)
        separated = np.zeros(weights.shape[1], dtype=bool)
        priors = [] if self.prior is None else [self.prior.evaluate]
        costly = bool(self.likelihood.bridges) or len(weights) > _FEW_CELLS
        for i, weight in enumerate(np.ascontiguousarray(weights.T)):
            objective = problem.objective(
                [partial(self.likelihood.evaluate, weight=weight), *priors]
            )
            theta, converged = fit.theta, False
            if not weight.any():  # the whole group is gone
                continue
            if costly and not fit.unidentified.size:
                inverse, start = fit.bread * problem.unit, self._first_step(weight)
                theta, converged = approach(objective, theta, inverse, _REPLICATE_TOLERANCE, start)
            if not converged:
                found = locate_maximum(objective, theta, problem.size)
                separated[i] = (
                    found.converged and found.unidentified.shape[1] > fit.unidentified.shape[1]
                )
                theta = found.theta
                converged = found.converged and not (separated[i] and self._lost_a_cell(weight))
            if converged:
                shifts[:, i] = theta - fit.theta
        return Refits(shifts, separated)

    def _first_step(self, weight: Array) -> LikelihoodValue | None:
        """A replicate's gradient at the estimate, from the scores, which are known."""
        if not self.likelihood.bridges:
            return None
        problem, change = self.fit.problem, weight - self.likelihood.cells.weight
        gradient = problem.parametrisation.project(
            np.einsum("n,np->p", change, self._bridged_scores)
        )
        return LikelihoodValue(-np.inf, gradient / problem.unit, np.zeros(0))

    def _lost_a_cell(self, weight: Array) -> bool:
        """Whether the resample has nothing at all to say on some parameter."""
        problem, likelihood = self.fit.problem, self.likelihood
        even = problem.logits(0 * self.fit.theta)
        spread = likelihood.single.evaluate(even, weight[likelihood.plain]).information
        for index, _ in likelihood.bridges:
            scores = self._bridged_scores[index]
            spread = spread + scores.T @ (scores * weight[index, None])
        project = problem.parametrisation.project
        curvature = np.linalg.eigvalsh(project(project(spread).T))
        lost = int(np.count_nonzero(curvature < 1e-11 * curvature[-1]))
        return bool(lost > self.fit.unidentified.shape[1])


# Fitting the multinomial logit to one group's cells.


def fit_logit(
    cells: Shards[Cells],
    design: Design,
    x: Array | None,
    spacing: Spacing,
    allowed: Array,
    penalty: float,
    where: str,
) -> tuple[LogitFit, Shards[LogitLikelihood]]:
    """The fit, and its likelihood on each piece of the cells."""
    pieces = cells.map(CellLikelihood, design, spacing, allowed, x).keep()
    weight, size = np.sum(cells.collect(lambda c: (c.weight.sum(), c.count.sum())), axis=0)
    some, stride = subsample(pieces)
    whitening = _whiten(some, weight, every_step=False)
    crossed = False
    if not whitening.kept.all():
        whitening = _whiten(pieces, weight, every_step=True)
        check_collinearity(design, whitening, cells, bool(penalty), where)
        crossed = bool(penalty) and not whitening.kept.all()
    if (
        crossed
    ):  # the prior then speaks for a state at the ages and covariates where it was not seen
        whitening = _whiten(pieces, weight, every_step=True, crossed=True)
    products = None
    if not allowed.all():
        products = np.sum(
            pieces.collect(CellLikelihood.products, whitening.matrix, crossed), axis=0
        )
    problem = Problem(Parametrisation.of(whitening, allowed, products), size, weight / size)

    both = make_priors(pieces, problem, penalty, crossed) if penalty else pieces.map(_without_prior)
    terms = [summed(pieces, CellLikelihood.evaluate)]
    terms += [summed(both.map(itemgetter(1)), Prior.evaluate)] if penalty else []
    with progress("fit", "pass") as bar:
        found = problem.solve(
            counting_calls(problem.objective(terms), bar.update), some, stride, bool(penalty)
        )
    if not found.converged:
        logits = problem.logits(0 * found.theta)
        impossible = [
            pair for pairs in pieces.collect(CellLikelihood.impossible, logits) for pair in pairs
        ]
        raise failure(design, problem.parametrisation, found.unidentified, impossible, where)
    if found.unidentified.size:
        warn_of_separation(design, problem.parametrisation, found.unidentified, cells, where)

    loglik, meat = found.loglik, np.zeros_like(found.bread)
    if penalty:
        loglik -= problem.objective(terms[1:])(found.theta, False).loglik
        squares = both.map(itemgetter(1)).collect(Prior.squared_scores, problem.logits(found.theta))
        project = problem.parametrisation.project
        meat = project(project(np.sum(squares, axis=0)).T) * problem.unit
    bread = found.bread / problem.unit
    fit = LogitFit(
        design,
        spacing,
        problem,
        found.theta,
        loglik * problem.unit,
        bread,
        found.unidentified,
        meat,
    )
    return fit, both.map(lambda pair: LogitLikelihood(fit, *pair))


def _without_prior(likelihood: CellLikelihood) -> tuple[CellLikelihood, Prior | None]:
    return likelihood, None


def _whiten(
    pieces: Shards[CellLikelihood], weight: float, every_step: bool, crossed: bool = False
) -> Whitening:
    stacked = np.vstack(pieces.collect(CellLikelihood.triangle, every_step, crossed))
    return Whitening.of(np.asarray(np.linalg.qr(stacked, mode="r")) / np.sqrt(weight))
