"""Newton's method in a trust region, for likelihoods that may be convex in places, or peak at infinity.

With gradient g and observed information H, Newton's step is H^-1 g. The decrement g' H^-1 g is the
squared distance to the maximum, in standard errors (Boyd and Vandenberghe, Convex Optimization,
algorithm 9.5). Where H is not positive, or the step is too long, it is (|H| + m)^-1 g, with m such
that it just fits the region. That region grows while the quadratic model holds, so a maximum at
infinity is approached in ever longer steps. The search stops when

- the decrement is below `_TOLERANCE`: near a finite maximum it falls quadratically; or
- it is below 1e-9 and has fallen less than fivefold. Under separation it falls by a factor e a step,
  and is the expected count of the vanishing moves, which is then negligible; or
- `_PATIENCE` steps together have gained under `_NEGLIGIBLE`, and over a twentieth of those before: the
  search is crawling along a ridge whose curvature is lost in rounding.

Where H costs many gradients, `approach` does most of the way without it.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array

_ITERATIONS = 400
_TOLERANCE = 1e-14
_PATIENCE, _NEGLIGIBLE = 10, 1e-3
_FIRST_RADIUS = 6.0
"""In parameters scaled to move the logits by 1, as a root mean square over the transitions."""
_SECANT_STEPS = 20


class LikelihoodValue(NamedTuple):
    loglik: float
    gradient: Array
    information: Array
    """Empty if it was not asked for."""


Objective = Callable[[Array, bool], LikelihoodValue]
"""Of the parameters, and of whether the information is wanted. Weights average 1."""


@dataclass(frozen=True)
class Solution:
    theta: Array
    loglik: float
    converged: bool
    bread: Array
    """The inverse information, in the directions that the data determines."""
    unidentified: Array
    """[parameter, direction]: those that it does not, each one standard error long. If the search
    failed, the direction in which it was still moving."""


def total(points: list[LikelihoodValue]) -> LikelihoodValue:
    if len(points) == 1:
        return points[0]
    loglik, gradient, information = (
        sum(values[1:], values[0]) for values in zip(*points, strict=True)
    )
    return LikelihoodValue(loglik, gradient, information)


def maximise(
    objective: Objective, theta: Array, size: float, tolerance: float = _TOLERANCE
) -> Solution:
    """Maximise a log-likelihood of `size` transitions.

    The information is that of the last point evaluated, from which one more Newton step is taken.
    """
    return _search(objective, theta, size, tolerance, 0)


def locate_maximum(
    objective: Objective, theta: Array, size: float, tolerance: float = _TOLERANCE
) -> Solution:
    """`maximise` for starts and replicates, which need no `bread`.

    One step squares a small decrement, so the last step is taken without a look at where it lands.
    """
    return _search(objective, theta, size, tolerance, tolerance**0.5)


def approach(
    objective: Objective,
    theta: Array,
    inverse: Array,
    tolerance: float,
    start: LikelihoodValue | None = None,
) -> tuple[Array, bool]:
    """Quasi-Newton steps from a good guess at the `inverse` information, updated by BFGS.

    Returns the best point, and whether its decrement is below `tolerance`. That of the last point is
    foretold by the rate of convergence, so it is not evaluated. `start` is the value at `theta`.
    """
    point, last = objective(theta, False) if start is None else start, 0.0
    for _ in range(_SECANT_STEPS):
        step = inverse @ point.gradient
        decrement = float(step @ point.gradient)
        if decrement <= tolerance or 10 * decrement**2 < tolerance * last:
            return theta + step, True
        trial = objective(theta + step, False)
        change = point.gradient - trial.gradient
        curvature = float(step @ change)
        if not (trial.loglik >= point.loglik - 1e-13 * abs(point.loglik) and curvature > 0):
            break
        mixed = np.outer(step, inverse @ change) / curvature
        stretch = (1 + change @ inverse @ change / curvature) / curvature
        inverse = inverse - mixed - mixed.T + stretch * np.outer(step, step)
        theta, point, last = theta + step, trial, decrement
    return theta, False


def _search(
    objective: Objective, theta: Array, size: float, tolerance: float, blind_below: float
) -> Solution:
    floor = 1e-13 * size  # the rounding error of a sum over all transitions
    point, earlier = objective(theta, True), None
    path, radius, last = [point.loglik], _FIRST_RADIUS, np.inf
    step, nothing = np.zeros(len(theta)), np.empty((0, 0))

    for _ in range(_ITERATIONS if np.isfinite(point.loglik) else 0):
        step, decrement, newton = _step(point, radius, floor)
        if newton and decrement < min(blind_below, last / 100):
            return Solution(theta + step, point.loglik, True, nothing, np.empty((len(theta), 0)))
        if _stalled(path) or decrement < tolerance or last / 5 < decrement < max(1e-9, floor):
            return _conclude(theta + step * newton, point, earlier, floor)

        trial = objective(theta + step, True)
        length = float(np.sqrt(step @ step))
        promised = float(step @ point.gradient - step @ point.information @ step / 2)
        gained = trial.loglik - point.loglik + 1e-13 * (abs(point.loglik) + size)
        if not gained >= promised / 4:
            radius = length / 4
        elif gained > 0.75 * promised:
            radius = max(radius, 2 * length)
        if gained >= 0:
            theta, point, earlier, last = theta + step, trial, point, decrement
            path.append(point.loglik)
    return Solution(theta, point.loglik, False, nothing, step[:, None])


def _stalled(path: list[float]) -> bool:
    """Whether the log-likelihoods so far have long risen by little, and not ever less."""
    if len(path) <= 2 * _PATIENCE:
        return False
    before, lately = np.diff(path[-1 - 2 * _PATIENCE :: _PATIENCE])
    return bool(before / 20 < lately < _NEGLIGIBLE)


def _step(point: LikelihoodValue, radius: float, floor: float) -> tuple[Array, float, bool]:
    """The step, the decrement, and whether it is Newton's own on a firmly concave surface."""
    gradient = point.gradient
    if len(gradient):
        factor, step, failed = scipy.linalg.lapack.dposv(point.information, gradient)
        if not failed and factor.diagonal().min() ** 2 > 1e5 * floor and step @ step <= radius**2:
            return step, float(step @ gradient), True
    signed, direction = np.linalg.eigh(point.information)
    slope, curvature = gradient @ direction, np.abs(signed).clip(floor / 1000)
    if signed.min(initial=0) < -_convex(floor):  # at a saddle there is no slope to follow
        slope[0] = np.copysign(max(abs(slope[0]), 1e-2 * np.sqrt(curvature[0])), slope[0])

    def excess(log_damping: float) -> float:
        return float(np.linalg.norm(slope / (curvature + np.exp(log_damping))) - radius)

    damping = 0.0
    if excess(np.log(floor) - 20) > 0:
        highest = np.log(2 * np.linalg.norm(slope) / radius)
        damping = np.exp(scipy.optimize.brentq(excess, np.log(floor) - 20, highest, xtol=0.01))
    return direction @ (slope / (curvature + damping)), float(slope**2 @ (1 / curvature)), False


def _convex(floor: float) -> float:
    """Negative curvature beyond this is no rounding error."""
    return 1e-6 + 100 * floor


def _conclude(
    theta: Array, point: LikelihoodValue, earlier: LikelihoodValue | None, floor: float
) -> Solution:
    """Tell the unidentified directions: they have no curvature, or lost much of it in the last step."""
    curvature, direction = np.linalg.eigh(point.information)
    unidentified = curvature < 100 * floor
    if earlier is not None:
        before = np.einsum("ij,ij->j", direction, earlier.information @ direction)
        unidentified |= curvature < 0.7 * before
    firm = direction[:, ~unidentified]
    loadings = direction[:, unidentified] / np.sqrt(np.abs(curvature[unidentified]).clip(floor))
    return Solution(theta, point.loglik, True, firm / curvature[~unidentified] @ firm.T, loadings)
