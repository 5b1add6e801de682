"""Differences between logits, which odds ratios and the test of the Markov assumption are made of."""

from __future__ import annotations

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError
from tidydtms._fit.fit import Fit
from tidydtms._models.logit import LogitFit


def logit_fits(fit: Fit, verb: str) -> list[LogitFit]:
    fits = [one for one in fit.group_fits if isinstance(one, LogitFit)]
    if not fits:
        raise DtmsError(
            f"{verb} needs a formula, and a model with method='counts' has none. Fit one."
        )
    return fits


def log_odds(logit: LogitFit, change: Array, destinations: Array, against: int) -> Array:
    """[destination, parameter]: how a `change` of the design [column] moves their log odds."""
    parametrisation = logit.problem.parametrisation
    by_destination = (parametrisation.whitening.matrix @ change) @ parametrisation.expand(
        np.eye(len(logit.theta))
    )
    return np.asarray(by_destination[destinations] - by_destination[against])


def infinite(fit: Fit, logit: LogitFit, matrix: Array) -> Array:
    """[row]: whether separation leaves that sum of parameters without a finite estimate."""
    variance = np.einsum("ij,ij->i", matrix @ logit.bread, matrix) * fit.unit_weight
    return np.asarray(np.square(matrix @ logit.unidentified).sum(axis=1) > 9 * variance)
