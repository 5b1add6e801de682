"""Fitting the multinomial logit to one group's cells, and predicting from it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tidydtms._core.arrays import Array, softmax
from tidydtms._core.errors import DtmsError, listing, warn
from tidydtms._core.shards import Local, Shards
from tidydtms._formula.design import Design
from tidydtms._models.diagnosis import check_collinearity, warn_of_separation
from tidydtms._models.identification import Freedom, Whitening
from tidydtms._models.likelihood import Likelihood
from tidydtms._models.one_step import Logits
from tidydtms._models.protocols import Prediction, Refits, Request
from tidydtms._models.solver import Point, maximise, total
from tidydtms._panel.spacing import Spacing
from tidydtms._sample.cells import Cells

_RIDGE = 0.01
"""Keeps starting values finite. The fit itself has no penalty."""
_LEAST_SUBSAMPLE = 4000


@dataclass(frozen=True)
class Problem:
    """The parameters of a fit, and its likelihood scaled as the solver wants it."""

    freedom: Freedom
    size: float
    """The number of transitions."""
    unit: float
    """Their mean weight."""

    @cached_property
    def ban(self) -> Array:
        return np.where(self.freedom.allowed, 0.0, -np.inf)

    def logits(self, theta: Array) -> Logits:
        return Logits(self.freedom.expand(theta), self.freedom.whitening.matrix, self.ban)

    def objective(
        self, evaluate: Callable[[Logits], Point], ridge: float = 0
    ) -> Callable[[Array], Point]:
        project, penalty = self.freedom.project, ridge * np.eye(self.freedom.size) if ridge else 0

        def scaled(theta: Array) -> Point:
            loglik, gradient, information = evaluate(self.logits(theta))
            return Point(
                loglik / self.unit - ridge * float(theta @ theta) / 2,
                project(gradient) / self.unit - ridge * theta,
                project(project(information).T) / self.unit + penalty,
            )

        return scaled


@dataclass(frozen=True)
class LogitPart:
    design: Design
    spacing: Spacing
    problem: Problem
    theta: Array
    loglik: float
    bread: Array
    flat: Array

    @property
    def allowed(self) -> Array:
        return self.problem.freedom.allowed

    @property
    def freedom_count(self) -> int:
        return len(self.theta)

    def model_covariance(self) -> Array:
        return self.bread

    def draw(self, shifts: Array) -> Array:
        return shifts

    def bind(self, cells: Cells) -> BoundLogit:
        return BoundLogit(self, Likelihood(cells, self.design, self.spacing, self.allowed))

    def predict(self, request: Request) -> Iterator[Prediction]:
        freedom, logits = self.problem.freedom, self.problem.logits(self.theta)
        shifts, arbitrary = freedom.expand(request.shifts), []
        designs = self.design.on_grid(request.ages, request.settings, len(request.labels))
        for label, design in zip(request.labels, designs, strict=True):
            if not freedom.covers(design):
                raise DtmsError(
                    f"The probabilities of group {label!r} cannot be estimated: they need a cell "
                    "that is empty in the data. Use `by` and `at` to choose combinations that "
                    "occur, or fit a formula without that interaction."
                )
            z = design @ logits.whiten.T
            chances = softmax(z @ logits.coefficients.T + logits.ban)
            if self._hangs_on_flat(z, chances):
                arbitrary.append(label)
            # One group's design has low rank, so few local parameters carry all of its error.
            basis, size, mix = np.linalg.svd(z.reshape(-1, z.shape[-1]), full_matrices=False)
            rank = np.count_nonzero(size > 1e-13 * size[0])
            local = np.einsum("rq,dqc->rdc", size[:rank, None] * mix[:rank], shifts, optimize=True)
            local = local.reshape(rank * chances.shape[-1], -1)
            yield Prediction(chances, basis[:, :rank].reshape(*z.shape[:2], rank), local)
        if arbitrary:
            warn(
                f"Results for group {listing(arbitrary)} are arbitrary: they hang on a coefficient "
                "that separation left without a finite estimate. Set the separated covariate with "
                "`by` or `at`, or refit without it."
            )

    def _hangs_on_flat(self, z: Array, chances: Array) -> bool:
        moved = np.einsum("aoq,dqn->naod", z, self.problem.freedom.expand(self.flat))
        moved = chances * (moved - (chances * moved).sum(axis=-1, keepdims=True))
        return bool(np.abs(moved).max(initial=0) > 0.02)


@dataclass(frozen=True)
class BoundLogit:
    part: LogitPart
    likelihood: Likelihood

    @cached_property
    def _logits(self) -> Logits:
        return self.part.problem.logits(self.part.theta)

    @cached_property
    def _bridged_scores(self) -> Array:
        return self.likelihood.bridged_scores(self._logits)

    def scores(self, index: Array | slice) -> Array:
        if self.likelihood.bridges:
            scores = self._bridged_scores[index]
        else:
            scores = self.likelihood.single.take(index).scores(self._logits)
        return self.part.problem.freedom.project(scores)

    def flows(self, edges: Array) -> Array:
        return self.likelihood.flows(self._logits, edges)

    def refit(self, weights: Array) -> Refits:
        part, likelihood = self.part, self.likelihood
        shifts = np.full((len(part.theta), weights.shape[1]), np.nan)
        separated = np.zeros(weights.shape[1], dtype=bool)
        for i, weight in enumerate(np.ascontiguousarray(weights.T)):
            objective = part.problem.objective(partial(likelihood.evaluate, weight=weight))
            found = maximise(objective, part.theta, part.problem.size, with_bread=False)
            separated[i] = found.flat.shape[1] > part.flat.shape[1]
            if found.converged and not (separated[i] and self._lost_a_cell(weight)):
                shifts[:, i] = found.theta - part.theta
        return Refits(shifts, separated)

    def _lost_a_cell(self, weight: Array) -> bool:
        """Whether the resample has nothing at all to say on some parameter."""
        freedom, even = self.part.problem.freedom, self.part.problem.logits(0 * self.part.theta)
        likelihood = self.likelihood
        plain = likelihood.single.evaluate(even, weight[likelihood.plain]).information
        for index, bridge in likelihood.bridges:
            scores = bridge.scores(self._logits)
            plain = plain + scores.T @ (scores * weight[index, None])
        curvature = np.linalg.eigvalsh(freedom.project(freedom.project(plain).T))
        return bool(np.count_nonzero(curvature < 1e-11 * curvature[-1]) > self.part.flat.shape[1])


def fit_logit(
    cells: Shards[Cells],
    design: Design,
    x: Array | None,
    spacing: Spacing,
    allowed: Array,
    where: str,
) -> tuple[LogitPart, BoundLogit | None]:
    """Fit, and return the cells' likelihood too if it is in this process."""
    pieces = cells.map(Likelihood, design, spacing, allowed, x).keep()
    weight, size, rows, bridged = np.sum(pieces.collect(_extent), axis=0)
    triangle = np.linalg.qr(np.vstack(pieces.collect(Likelihood.triangle)), mode="r")
    whitening = Whitening.of(triangle / np.sqrt(weight))
    check_collinearity(design, whitening, cells, where)
    products = None
    if not allowed.all():
        products = np.sum(pieces.collect(Likelihood.products, whitening.matrix), axis=0)
    problem = Problem(Freedom.of(whitening, allowed, products), size, weight / size)

    theta = np.zeros(problem.freedom.size)
    strides = [11**power for power in (4, 3, 2, 1) if rows / 11**power > _LEAST_SUBSAMPLE]
    for stride in strides or [1] * bool(bridged):
        rough = problem.objective(_summed(pieces, Likelihood.approximate, stride), _RIDGE)
        theta = maximise(rough, theta, size, tolerance=1, with_bread=False).theta
    found = maximise(problem.objective(_summed(pieces, Likelihood.evaluate)), theta, size)
    if not found.converged:
        pairs = [
            p for ps in pieces.collect(Likelihood.impossible, problem.logits(theta)) for p in ps
        ]
        raise _failure(pairs, where)
    if found.flat.size:
        warn_of_separation(design, problem.freedom, found.flat, cells, where)
    part = LogitPart(
        design,
        spacing,
        problem,
        found.theta,
        found.loglik * problem.unit,
        found.bread / problem.unit,
        found.flat,
    )
    return part, BoundLogit(part, pieces.piece) if isinstance(pieces, Local) else None


def _extent(likelihood: Likelihood) -> tuple[float, float, int, int]:
    cells, rows = likelihood.cells, sum(len(rows) for rows, _ in likelihood.rough)
    return cells.weight.sum(), cells.count.sum(), rows, len(likelihood.bridges)


def _summed(
    pieces: Shards[Likelihood], method: Callable[..., Point], *args: int
) -> Callable[[Logits], Point]:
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
