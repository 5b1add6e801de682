"""Fitting the multinomial logit to one group's cells, and predicting from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, listing, warn
from tidydtms._core.shards import Shards
from tidydtms._formula.design import Design
from tidydtms._models.diagnosis import check_collinearity, warn_of_separation
from tidydtms._models.identification import Parametrisation, Whitening
from tidydtms._models.likelihood import CellLikelihood
from tidydtms._models.one_step import Logits
from tidydtms._models.protocols import Prediction, Refits, Request
from tidydtms._models.solver import LikelihoodValue, locate_maximum, maximise, total
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import Cells

_RIDGE = 0.01
"""Keeps starting values finite. The fit itself has no penalty."""
_LEAST_SUBSAMPLE = 4000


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
        return Logits(
            self.parametrisation.expand(theta),
            self.parametrisation.whitening.matrix,
            self.logit_offset,
        )

    def objective(
        self, evaluate: Callable[[Logits], LikelihoodValue], ridge: float = 0
    ) -> Callable[[Array], LikelihoodValue]:
        project, penalty = (
            self.parametrisation.project,
            ridge * np.eye(self.parametrisation.size) if ridge else 0,
        )

        def scaled(theta: Array) -> LikelihoodValue:
            loglik, gradient, information = evaluate(self.logits(theta))
            return LikelihoodValue(
                loglik / self.unit - ridge * float(theta @ theta) / 2,
                project(gradient) / self.unit - ridge * theta,
                project(project(information).T) / self.unit + penalty,
            )

        return scaled


@dataclass(frozen=True)
class LogitFit:
    design: Design
    spacing: Spacing
    problem: Problem
    theta: Array
    loglik: float
    bread: Array
    unidentified: Array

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
        shifts, arbitrary = parametrisation.expand(request.shifts), []
        designs = self.design.on_grid(request.ages, request.settings, len(request.labels))
        for label, design in zip(request.labels, designs, strict=True):
            if not parametrisation.covers(design):
                raise DtmsError(
                    f"The probabilities of group {label!r} cannot be estimated: they need a cell "
                    "that is empty in the data. Use `by` and `at` to choose combinations that "
                    "occur, or fit a formula without that interaction."
                )
            z = design @ logits.whiten.T
            probabilities = scipy.special.softmax(
                z @ logits.coefficients.T + logits.logit_offset, axis=-1
            )
            if self._hangs_on_unidentified(z, probabilities):
                arbitrary.append(label)
            # One group's design has low rank, so few local parameters carry all of its error.
            basis, size, mix = np.linalg.svd(z.reshape(-1, z.shape[-1]), full_matrices=False)
            rank = np.count_nonzero(size > 1e-13 * size[0])
            local = np.einsum("rq,dqc->rdc", size[:rank, None] * mix[:rank], shifts, optimize=True)
            local = local.reshape(rank * probabilities.shape[-1], -1)
            yield Prediction(probabilities, basis[:, :rank].reshape(*z.shape[:2], rank), local)
        if arbitrary:
            warn(
                f"Results for group {listing(arbitrary)} are arbitrary: they hang on a coefficient "
                "that separation left without a finite estimate. Set the separated covariate with "
                "`by` or `at`, or refit without it."
            )

    def _hangs_on_unidentified(self, z: Array, probabilities: Array) -> bool:
        moved = np.einsum(
            "aoq,dqn->naod", z, self.problem.parametrisation.expand(self.unidentified)
        )
        moved = probabilities * (moved - (probabilities * moved).sum(axis=-1, keepdims=True))
        return bool(np.abs(moved).max(initial=0) > 0.02)


@dataclass(frozen=True)
class LogitLikelihood:
    fit: LogitFit
    likelihood: CellLikelihood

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

    def flows(self, edges: Array) -> Array:
        return self.likelihood.flows(self._logits, edges)

    def refit(self, weights: Array) -> Refits:
        fit, likelihood = self.fit, self.likelihood
        shifts = np.full((len(fit.theta), weights.shape[1]), np.nan)
        separated = np.zeros(weights.shape[1], dtype=bool)
        for i, weight in enumerate(np.ascontiguousarray(weights.T)):
            objective = fit.problem.objective(partial(likelihood.evaluate, weight=weight))
            found = locate_maximum(objective, fit.theta, fit.problem.size)
            separated[i] = found.unidentified.shape[1] > fit.unidentified.shape[1]
            if found.converged and not (separated[i] and self._lost_a_cell(weight)):
                shifts[:, i] = found.theta - fit.theta
        return Refits(shifts, separated)

    def _lost_a_cell(self, weight: Array) -> bool:
        """Whether the resample has nothing at all to say on some parameter."""
        parametrisation, even = (
            self.fit.problem.parametrisation,
            self.fit.problem.logits(0 * self.fit.theta),
        )
        likelihood = self.likelihood
        plain = likelihood.single.evaluate(even, weight[likelihood.plain]).information
        for index, bridge in likelihood.bridges:
            scores = bridge.scores(self._logits)
            plain = plain + scores.T @ (scores * weight[index, None])
        curvature = np.linalg.eigvalsh(parametrisation.project(parametrisation.project(plain).T))
        return bool(
            np.count_nonzero(curvature < 1e-11 * curvature[-1]) > self.fit.unidentified.shape[1]
        )


def fit_logit(
    cells: Shards[Cells],
    design: Design,
    x: Array | None,
    spacing: Spacing,
    allowed: Array,
    where: str,
) -> tuple[LogitFit, Shards[LogitLikelihood]]:
    """The fit, and its likelihood on each piece of the cells."""
    pieces = cells.map(CellLikelihood, design, spacing, allowed, x).keep()
    weight, size, rows, bridged = np.sum(pieces.collect(_extent), axis=0)
    triangle = np.linalg.qr(np.vstack(pieces.collect(CellLikelihood.triangle)), mode="r")
    whitening = Whitening.of(triangle / np.sqrt(weight))
    check_collinearity(design, whitening, cells, where)
    products = None
    if not allowed.all():
        products = np.sum(pieces.collect(CellLikelihood.products, whitening.matrix), axis=0)
    problem = Problem(Parametrisation.of(whitening, allowed, products), size, weight / size)

    theta = np.zeros(problem.parametrisation.size)
    strides = [11**power for power in (4, 3, 2, 1) if rows / 11**power > _LEAST_SUBSAMPLE]
    for stride in strides or [1] * bool(bridged):
        rough = problem.objective(_summed(pieces, CellLikelihood.approximate, stride), _RIDGE)
        theta = locate_maximum(rough, theta, size, tolerance=1).theta
    found = maximise(problem.objective(_summed(pieces, CellLikelihood.evaluate)), theta, size)
    if not found.converged:
        pairs = [
            p for ps in pieces.collect(CellLikelihood.impossible, problem.logits(theta)) for p in ps
        ]
        raise _failure(pairs, where)
    if found.unidentified.size:
        warn_of_separation(design, problem.parametrisation, found.unidentified, cells, where)
    fit = LogitFit(
        design,
        spacing,
        problem,
        found.theta,
        found.loglik * problem.unit,
        found.bread / problem.unit,
        found.unidentified,
    )
    return fit, pieces.map(partial(LogitLikelihood, fit))


def _extent(likelihood: CellLikelihood) -> tuple[float, float, int, int]:
    cells, rows = likelihood.cells, sum(len(rows) for rows, _ in likelihood.rough)
    return cells.weight.sum(), cells.count.sum(), rows, len(likelihood.bridges)


def _summed(
    pieces: Shards[CellLikelihood], method: Callable[..., LikelihoodValue], *args: int
) -> Callable[[Logits], LikelihoodValue]:
    return lambda logits: total(pieces.collect(method, logits, *args))


def _failure(impossible: list[str], where: str) -> DtmsError:
    if impossible:
        return DtmsError(
            f"No sequence of allowed moves explains these pairs{where}: {'; '.join(impossible[:3])}. "
            "Take moves out of `forbid`, use a shorter `step`, or correct the data."
        )
    return DtmsError(
        f"The fit did not converge{where}. The data is probably too thin for the formula: use "
        "fewer terms, merge rare levels or states, or use a longer `step`."
    )
