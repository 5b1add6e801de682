"""Newton's method with step halving, for likelihoods whose maximum may lie at infinity."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array

_ITERATIONS = 200
_LONGEST_STEP = 6.0
"""In parameters scaled to move the logits by 1, as a root mean square over the transitions."""


class LikelihoodValue(NamedTuple):
    loglik: float
    gradient: Array
    information: Array


@dataclass(frozen=True)
class Solution:
    theta: Array
    loglik: float
    converged: bool
    bread: Array
    """The inverse information, in the directions that the data determines."""
    unidentified: Array
    """[parameter, direction]: those that it does not, each one standard error long."""


def total(points: list[LikelihoodValue]) -> LikelihoodValue:
    if len(points) == 1:
        return points[0]
    loglik, gradient, information = (
        sum(values[1:], values[0]) for values in zip(*points, strict=True)
    )
    return LikelihoodValue(loglik, gradient, information)


def maximise(
    objective: Callable[[Array], LikelihoodValue],
    theta: Array,
    size: float,
    tolerance: float = 1e-14,
    with_bread: bool = True,
) -> Solution:
    """Maximise a log-likelihood of `size` transitions whose weights average 1.

    The Newton decrement is the squared distance to the maximum, in standard errors. Near a finite
    maximum it falls quadratically, to `tolerance`. Under separation it falls by a constant factor,
    and the search ends when the expected count of the vanishing cells is negligible.
    """
    floor = 1e-13 * size
    point, earlier = objective(theta), None
    last, converged = np.inf, False
    for _ in range(_ITERATIONS if np.isfinite(point.loglik) else 0):
        step, firm = _newton_step(point, floor)
        decrement = float(step @ point.gradient)
        if not with_bread and firm and decrement < min(tolerance**0.5, last / 100):
            theta, converged = (
                theta + step,
                True,
            )  # this step reaches the tolerance; no need to look
            break
        if decrement < tolerance or last / 5 < decrement < max(1e-9, floor):
            return _conclude(theta, point, earlier, floor)
        step *= min(1.0, _LONGEST_STEP / float(np.sqrt(step @ step)))
        for _ in range(40):
            trial = objective(theta + step)
            if trial.loglik >= point.loglik - 1e-13 * (abs(point.loglik) + size):
                break
            step /= 2
        else:
            break
        theta, point, earlier, last = theta + step, trial, point, decrement
    return Solution(theta, point.loglik, converged, np.empty((0, 0)), np.empty((len(theta), 0)))


def _newton_step(point: LikelihoodValue, floor: float) -> tuple[Array, bool]:
    """The Newton step, and whether the surface is firmly concave. If not, a step that goes uphill."""
    if len(point.gradient):
        factor, step, failed = scipy.linalg.lapack.dposv(point.information, point.gradient)
        if not failed and factor.diagonal().min() ** 2 > 1e5 * floor:
            return step, True
    curvature, direction = np.linalg.eigh(point.information)
    return direction @ (point.gradient @ direction / np.abs(curvature).clip(floor)), False


def _conclude(
    theta: Array, point: LikelihoodValue, earlier: LikelihoodValue | None, floor: float
) -> Solution:
    """Tell the flat directions: they have no curvature, or lost much of it in the last step."""
    curvature, direction = np.linalg.eigh(point.information)
    unidentified = curvature < 100 * floor
    if earlier is not None:
        unidentified |= curvature < 0.7 * np.einsum(
            "ij,ij->j", direction, earlier.information @ direction
        )
    firm = direction[:, ~unidentified]
    return Solution(
        theta,
        point.loglik,
        converged=bool(curvature.min(initial=0) > -1e-6 - 100 * floor),
        bread=firm / curvature[~unidentified] @ firm.T,
        unidentified=direction[:, unidentified] / np.sqrt(curvature[unidentified].clip(floor)),
    )
