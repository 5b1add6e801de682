"""The search among the several maxima that a bridged likelihood can have on thin data.

A move between two observations can be direct or go by a detour, and each story can have a maximum
of its own. Which one a search finds depends on its start and on the shape of its trust region. In
`theta`, both depend on which state is the reference, and on the coding of terms. So this search has
coordinates u that the model and the data alone define, with theta = basis @ u:

- The length of u is a root mean square over all steps: that of the logits of the allowed moves,
  each taken from their mean. No destination is then the reference.
- The axes of u are the eigenvectors of the information at the starting values, and point uphill.

The ridge of the starting values, the trust region and the random further starts are all set in u.
Up to rounding, the search is then the same for any order of the states, the levels or the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._models.solver import Function, LikelihoodValue, Solution, maximise

PASSES_OF_A_SEARCH = 15
"""About the fewest passes over the data in which a further start reaches its maximum."""
_SCATTERS = (1, 0.5, 1, 0.15, 1, 0.5, 1, 0.5)
"""For each further start, the standard deviation of its distance from the first along each axis."""
_COARSE = 1e-2
"""The decrement at which a search shows how high its maximum is, and roughly where."""
_HIGHER = 1e-3
"""The least gain in log-likelihood for which one maximum is preferred to an earlier one."""
_ABOUT_AS_GOOD = 5.0
"""The most by which the log-likelihood of a rival lies below the best."""


@dataclass
class Rebased:
    """A function of theta as one of u, less `ridge` / 2 times the squared length of u."""

    function: Function
    basis: Array
    ridge: float = 0.0
    passes: int = 0
    """The number of evaluations so far."""

    def __call__(self, u: Array, with_information: bool) -> LikelihoodValue:
        self.passes += 1
        loglik, gradient, information = self.function(self.basis @ u, with_information)
        if with_information:
            information = self.basis.T @ information @ self.basis + self.ridge * np.eye(len(u))
        pull = self.ridge * u
        loglik -= float(pull @ u) / 2
        return LikelihoodValue(loglik, gradient @ self.basis - pull, information)

    def maximise(self, u: Array, size: float) -> Solution:
        """Maximise from `u`, and return the solution in terms of theta."""
        found, basis = maximise(self, u, size), self.basis
        return found._replace(
            theta=basis @ found.theta,
            bread=basis @ found.bread @ basis.T if found.converged else found.bread,
            unidentified=basis @ found.unidentified,
        )


def best_of_several(
    function: Function,
    basis: Array,
    start: Array,
    size: float,
    passes: float,
    differ: Callable[[Array, Array], bool],
    first: Solution | None = None,
) -> list[Solution]:
    """Maximise from `start`, and from random starts around it. Return the best, then its rivals.

    `start` is in the coordinates of `basis`, whose lengths must be those of u. A rival is about as
    good as the best, but `differ` says that its theta gives other probabilities. No further start
    is tried that would overrun that many `passes` over the data. `first` is the maximum that
    `start` leads to, if that is known.
    """
    _, gradient, information = Rebased(function, basis)(start, True)
    axes = np.linalg.eigh(information)[1]
    axes *= np.where(gradient @ axes < 0, -1, 1)
    search, start = Rebased(function, basis @ axes), start @ axes

    maxima = [first or search.maximise(start, size)]
    rng = np.random.default_rng(0)
    for scatter in _SCATTERS:
        if search.passes + PASSES_OF_A_SEARCH > passes:
            break
        # A coarse search shows whether this start leads anywhere new. Only then is it finished.
        other = maximise(search, start + scatter * rng.standard_normal(len(start)), size, _COARSE)
        if _is_new(other._replace(theta=search.basis @ other.theta), maxima, differ):
            other = search.maximise(other.theta, size)
            if other.converged:
                maxima.insert(0 if _beats(other, maxima[0]) else len(maxima), other)

    distinct = maxima[:1]
    for other in sorted(maxima[1:], key=lambda found: -found.loglik):
        if _is_new(other, distinct, differ):
            distinct.append(other)
    return distinct


def _beats(found: Solution, best: Solution) -> bool:
    return not best.converged or found.loglik > best.loglik + _HIGHER


def _is_new(
    found: Solution, known: Sequence[Solution], differ: Callable[[Array, Array], bool]
) -> bool:
    """Whether a maximum beats the best, which is the first one `known`, or is one more rival."""
    near = found.loglik > known[0].loglik - _ABOUT_AS_GOOD
    return found.converged and (
        _beats(found, known[0]) or (near and all(differ(found.theta, k.theta) for k in known))
    )


def is_rival(
    found: Solution, known: Sequence[Solution], differ: Callable[[Array, Array], bool]
) -> bool:
    """Whether a maximum from elsewhere beats the best one `known`, with other probabilities."""
    return found.converged and _beats(found, known[0]) and differ(found.theta, known[0].theta)
