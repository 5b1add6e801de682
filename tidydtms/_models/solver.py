"""Newton's method in a trust region, for likelihoods that are not concave or peak at infinity.

With gradient g and observed information H, Newton's step is H^-1 g. The decrement g' H^-1 g is the
squared distance to the maximum, in standard errors (Boyd and Vandenberghe, Convex Optimization,
algorithm 9.5). Near a finite maximum, each step roughly squares it.

Two things go wrong with the plain method. A likelihood that sums over the unseen paths between two
observations is not concave, so H can have negative eigenvalues. And under separation, as when
nobody in some category makes some move, the maximum lies at infinity, where H is singular. So
`maximise` keeps each step within a radius. Where H is not safely positive, or Newton's step is too
long, the step is

    (|H| + m I)^-1 g,

where |H| has the absolute eigenvalues of H, and m >= 0 is the least damping that keeps the step
within the radius. The radius follows the gain in log-likelihood, as a share of the gain that the
quadratic model promised: under a quarter it shrinks to a quarter of the step, and over three
quarters it grows to at least twice the step. A step that lowers the log-likelihood is not taken.

The search has converged when one of these holds:

1. The decrement is below the tolerance.
2. The decrement is below `_NEGLIGIBLE_COUNT`, or below the rounding error, and has fallen less than
   fivefold in the last step. This is separation. There the decrement is the expected count of the
   vanishing moves, and falls only by a factor e with each step.
3. The last `_PATIENCE` steps gained under `_NEGLIGIBLE_GAIN` together, but over a twentieth of
   what as many steps before them gained. The search is then crawling along a ridge whose curvature
   is lost in rounding.

`_conclude` then splits the parameter space into the directions that the data determines and those
that it does not. The inverse of H in the former is called the bread, as in the sandwich estimator.

Two shortcuts serve well-behaved problems, and say when they have failed, so that `maximise` can
take over. `approach` does without H, where H costs many gradients. `maximise_together` takes plain
Newton steps for many replicates at once.

Weights must average 1, so that H is on the scale of a count of transitions. Parameters must be
scaled so that a change of 1 moves the logits by about 1, as a root mean square over transitions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from tidydtms._core.arrays import Array

_ITERATIONS = 400
"""The most steps that `maximise` tries before it reports a failure."""
_TOLERANCE = 1e-14
"""The decrement at which a search stops by default: 1e-7 standard errors from the maximum."""
_NEGLIGIBLE_COUNT = 1e-9
"""An expected number of moves that counts as none, in the second stopping rule."""
_NEGLIGIBLE_GAIN = 1e-3
"""A gain in log-likelihood that counts as none, in the third stopping rule."""
_PATIENCE = 10
"""The number of steps over which the third stopping rule measures the gain."""
_ROUNDING = 1e-13
"""The rounding error that is allowed for in a sum over transitions, relative to their number.
Times that number, it is called `noise` below."""
_FIRST_RADIUS = 6.0
"""The longest first step, in logits."""
_SECANT_STEPS = 20
"""The most steps that `approach` takes before it gives up."""


class LikelihoodValue(NamedTuple):
    """A log-likelihood and its derivatives at one point."""

    loglik: float
    gradient: Array
    information: Array
    """Minus the matrix of second derivatives. It is empty if it was not asked for."""


Function = Callable[[Array, bool], LikelihoodValue]
"""A log-likelihood, called with the parameters and with whether the information is wanted."""


class Solution(NamedTuple):
    """Where a search ended."""

    theta: Array
    loglik: float
    converged: bool
    bread: Array
    """The inverse information, in the directions that the data determines."""
    unidentified: Array
    """The other directions [parameter, direction], each one standard error long. If the search
    failed, this is the one direction in which it was still moving."""


def total(values: Sequence[LikelihoodValue]) -> LikelihoodValue:
    """Return the sum of several log-likelihoods, with the sums of their derivatives."""
    return LikelihoodValue(*(sum(each[1:], each[0]) for each in zip(*values, strict=True)))


def maximise(
    function: Function, theta: Array, size: float, tolerance: float = _TOLERANCE, bread: bool = True
) -> Solution:
    """Maximise the log-likelihood of `size` transitions, starting from `theta`.

    The solution has the log-likelihood and information of the last point that was accepted. Its
    `theta` lies one Newton step further, if that step is safe. A start at which the log-likelihood
    is not finite fails at once.

    `bread=False` is for callers that need only `theta`. The search may then end a step sooner, once
    the next step is sure to reach the tolerance, and leaves `bread` and `unidentified` empty.
    """
    noise = _ROUNDING * size
    point = function(theta, True)
    earlier = None  # the accepted point before `point`
    logliks = [point.loglik]
    radius = _FIRST_RADIUS
    last_decrement = np.inf
    step = np.zeros(len(theta))

    for _ in range(_ITERATIONS if np.isfinite(point.loglik) else 0):
        step, is_newton = _newton_step(point.gradient, point.information, radius, noise)
        decrement = float(step @ point.gradient)
        if not is_newton:
            step, decrement = _damped_step(point, radius, noise)
        elif not bread and _lands_within(tolerance, decrement, last_decrement):
            none = np.empty((len(theta), 0))
            return Solution(theta + step, point.loglik, True, bread=none, unidentified=none)
        separated = last_decrement / 5 < decrement < max(_NEGLIGIBLE_COUNT, noise)
        if decrement < tolerance or separated or _is_crawling(logliks):
            return _conclude(theta + step if is_newton else theta, point, earlier, noise)

        trial = function(theta + step, True)
        length = float(np.sqrt(step @ step))
        promised = float(step @ point.gradient - step @ point.information @ step / 2)
        # The gain includes an allowance for rounding, so that a tiny step is not taken for a loss.
        gained = trial.loglik - point.loglik + _ROUNDING * (abs(point.loglik) + size)
        if not gained >= promised / 4:  # written so that NaN shrinks the radius too
            radius = length / 4
        elif gained > 0.75 * promised:
            radius = max(radius, 2 * length)
        if gained >= 0:
            theta = theta + step
            earlier, point = point, trial
            last_decrement = decrement
            logliks.append(point.loglik)
    return Solution(theta, point.loglik, False, bread=np.empty((0, 0)), unidentified=step[:, None])


def _newton_step(
    gradient: Array, information: Array, radius: float, noise: float
) -> tuple[Array, bool]:
    """Return Newton's step, and whether it is safe to take.

    It is safe if it stays within the radius, and the pivots of the information's Cholesky factor
    are all far above the rounding `noise`.
    """
    if not len(gradient):
        return gradient, False
    # This factors and solves in one call. It reports a failure unless H is positive definite.
    factor, step, failed = scipy.linalg.lapack.dposv(information, gradient)
    firm = not failed and factor.diagonal().min() ** 2 > 1e5 * noise
    return step, bool(firm and step @ step <= radius**2)


def _damped_step(point: LikelihoodValue, radius: float, noise: float) -> tuple[Array, float]:
    """Return the step (|H| + m I)^-1 g that stays within the radius, and the decrement for |H|."""
    signed, direction = np.linalg.eigh(point.information)
    slope = point.gradient @ direction
    curvature = np.abs(signed).clip(noise / 1000)
    if signed.min(initial=0) < -(1e-6 + 100 * noise):
        # The surface curves upwards along the first direction. At a saddle it has no slope there,
        # so it is given a small one, which leads the search away.
        slope[0] = np.copysign(max(abs(slope[0]), 1e-2 * np.sqrt(curvature[0])), slope[0])

    def overshoot(log_damping: float) -> float:
        return float(np.linalg.norm(slope / (curvature + np.exp(log_damping))) - radius)

    damping = 0.0
    lowest = np.log(noise) - 20  # too little to change any curvature
    if overshoot(lowest) > 0:
        highest = np.log(2 * np.linalg.norm(slope) / radius)  # gives at most half the radius
        damping = np.exp(scipy.optimize.brentq(overshoot, lowest, highest, xtol=0.01))
    return direction @ (slope / (curvature + damping)), float(slope**2 @ (1 / curvature))


def _lands_within(tolerance: float, decrement: float, last_decrement: float) -> bool:
    """Return whether one more step will reach the tolerance.

    A hundredfold fall shows quadratic convergence, in which a step squares the decrement.
    """
    return bool(decrement < min(tolerance**0.5, last_decrement / 100))


def _is_crawling(logliks: list[float]) -> bool:
    """Return whether the log-likelihoods of the steps so far meet the third stopping rule."""
    if len(logliks) <= 2 * _PATIENCE:
        return False
    before, lately = np.diff(logliks[-1 - 2 * _PATIENCE :: _PATIENCE])
    return bool(before / 20 < lately < _NEGLIGIBLE_GAIN)


def _conclude(
    theta: Array, point: LikelihoodValue, earlier: LikelihoodValue | None, noise: float
) -> Solution:
    """Split the information into the directions that the data determines, and the rest.

    A direction is unidentified if its curvature is lost in rounding, or fell by 30% since the
    `earlier` point. At a finite maximum the last step leaves the curvature as it was, while under
    separation each step divides it by e.
    """
    curvature, direction = np.linalg.eigh(point.information)
    flat = curvature < 100 * noise
    if earlier is not None:
        flat |= curvature < 0.7 * np.einsum("ij,ij->j", direction, earlier.information @ direction)
    firm = direction[:, ~flat]
    loadings = direction[:, flat] / np.sqrt(np.abs(curvature[flat]).clip(noise))
    bread = firm / curvature[~flat] @ firm.T
    return Solution(theta, point.loglik, True, bread=bread, unidentified=loadings)


def approach(
    function: Function,
    theta: Array,
    inverse: Array,
    tolerance: float,
    start: LikelihoodValue | None = None,
) -> tuple[Array, bool]:
    """Take quasi-Newton steps from `theta`, given a good guess at the `inverse` information.

    After each step, the BFGS update makes `inverse @ change` equal the step, where `change` is the
    fall in the gradient. The search gives up at the first step that lowers the log-likelihood, or
    along which the surface is not concave. `start` is the function's value at `theta`, if known.

    Returns the best point, and whether its decrement is below `tolerance`. After a success, that
    point has not been evaluated. Its decrement is foretold as decrement**2 / last_decrement, which
    continues the last rate of convergence, and must be under a tenth of the tolerance.
    """
    point = function(theta, False) if start is None else start
    last_decrement = 0.0
    for _ in range(_SECANT_STEPS):
        step = inverse @ point.gradient
        decrement = float(step @ point.gradient)
        if decrement <= tolerance or 10 * decrement**2 < tolerance * last_decrement:
            return theta + step, True
        trial = function(theta + step, False)
        change = point.gradient - trial.gradient
        curvature = float(step @ change)
        if not (trial.loglik >= point.loglik - _ROUNDING * abs(point.loglik) and curvature > 0):
            break
        mixed = np.outer(step, inverse @ change) / curvature
        stretch = (1 + change @ inverse @ change / curvature) / curvature
        inverse = inverse - mixed - mixed.T + stretch * np.outer(step, step)
        theta, point, last_decrement = theta + step, trial, decrement
    return theta, False


def maximise_together(
    derivatives: Callable[[Array, Array], tuple[Array, Array]],
    theta: Array,
    weights: Array,
    size: float,
) -> Array:
    """Return the maxima [replicate, parameter] of concave log-likelihoods, by plain Newton steps.

    All replicates start from `theta`, and differ in their `weights` [replicate, cell].
    `derivatives` takes the parameters and weights of some replicates, and returns their gradients
    and informations. The steps and the stopping rule are those of `maximise` without `bread`.

    A replicate is given up, and is NaN, once its step is not safe or its decrement falls less than
    threefold. Under separation it falls by e, so `maximise` gets to judge all such replicates.
    """
    thetas = np.tile(theta, (len(weights), 1))
    last_decrement = np.full(len(weights), np.inf)
    active = list(range(len(weights)))
    while active:
        evaluated = zip(active, *derivatives(thetas[active], weights[active]), strict=True)
        active = []
        for i, gradient, information in evaluated:
            step, safe = _newton_step(gradient, information, _FIRST_RADIUS, _ROUNDING * size)
            decrement = float(step @ gradient)
            thetas[i] += step
            if not (safe and decrement < last_decrement[i] / 3):
                thetas[i] = np.nan
            elif not _lands_within(_TOLERANCE, decrement, last_decrement[i]):
                active.append(i)
            last_decrement[i] = decrement
    return thetas
