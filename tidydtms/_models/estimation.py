"""Fitting the multinomial logit to one group's cells."""

from __future__ import annotations

from operator import itemgetter

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.errors import progress
from tidydtms._core.shards import Shards
from tidydtms._formula.design import Design
from tidydtms._models.diagnosis import check_collinearity, failure, warn_of_separation
from tidydtms._models.identification import Parametrisation, Whitening
from tidydtms._models.likelihood import CellLikelihood
from tidydtms._models.logit import LogitFit, LogitLikelihood
from tidydtms._models.prior import Prior, make_priors
from tidydtms._models.problem import Problem, counted, subsample, summed
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import Cells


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
            counted(problem.objective(terms), bar.update), some, stride, bool(penalty)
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
