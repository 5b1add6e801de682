"""Newton's method with step halving, for likelihoods whose maximum may lie at infinity.

With gradient g and observed information H, the step is H^-1 g. The Newton decrement g' H^-1 g is
the squared distance to the maximum, in standard errors (Boyd and Vandenberghe, Convex Optimization,
algorithm 9.5). The search stops when the decrement

- is below the tolerance: near a finite maximum it falls quadratically; or
- is below 1e-9 and has fallen less than fivefold. Under separation it falls by a factor e a step,
  and is the expected count of the vanishing moves, which is then negligible.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array

_ITERATIONS = 200
_TOLERANCE = 1e-14
_LONGEST_STEP = 6.0
"""In parameters scaled to move the logits by 1, as a root mean square over the transitions."""


class LikelihoodValue(NamedTuple):
    loglik: float
    gradient: Array
    information: Array


Objective = Callable[[Array], LikelihoodValue]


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


def maximise(objective: Objective, theta: Array, size: float) -> Solution:
    """Maximise a log-likelihood of `size` transitions whose weights average 1."""
    return _search(objective, theta, size, _TOLERANCE, 0)


def locate_maximum(
    objective: Objective, theta: Array, size: float, tolerance: float = _TOLERANCE
) -> Solution:
    """`maximise` for starts and replicates, which need no `bread`.

    One step squares a small decrement, so the last step is taken without a look at where it lands.
    """
    return _search(objective, theta, size, tolerance, tolerance**0.5)


def _search(
    objective: Objective, theta: Array, size: float, tolerance: float, blind_below: float
) -> Solution:
    floor = 1e-13 * size  # the rounding error of a sum over all transitions
    point, earlier = objective(theta), None
    last, converged = np.inf, False
    for _ in range(_ITERATIONS if np.isfinite(point.loglik) else 0):
        step, concave = _newton_step(point, floor)
        decrement = float(step @ point.gradient)
        if concave and decrement < min(blind_below, last / 100):
            theta, converged = theta + step, True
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
    """Tell the unidentified directions: they have no curvature, or lost much of it in the last step."""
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
