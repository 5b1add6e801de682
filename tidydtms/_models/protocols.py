"""What the two methods of estimation have in common. A model has a fit for each `by` group."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from tidydtms._core.arrays import Array, Matrix
from tidydtms._sample.cells import Cells


@dataclass(frozen=True)
class Request:
    """The groups and ages for which probabilities are wanted."""

    ages: Array
    """[interval]: its start."""
    settings: Mapping[str, Array]
    """Covariates as [group or 1, interval or 1]."""
    labels: list[str]
    """[group]"""
    parameter_errors: Array
    """[parameter, column]: the `Uncertainty` values of the fit's parameters."""


class Prediction(NamedTuple):
    """One group's probabilities; `Variation` and `Group` explain the rest."""

    probabilities: Array
    basis: Array | None
    local_errors: Array
    undetermined: Array | None = None


class Refits(NamedTuple):
    parameter_errors: Array
    """[parameter, replicate]: each refit less the estimate; NaN where it failed."""
    separated: Array
    """[replicate]: whether it has an infinite coefficient that the estimate does not."""


class GroupLikelihood(Protocol):
    """A fit together with cells."""

    def scores(self, index: Array | slice) -> Matrix:
        """[cell, parameter], for one transition of each chosen cell."""

    def refit(self, weights: Array) -> Refits:
        """Estimate again with other weights [cell, replicate]."""

    @property
    def covariates(self) -> Mapping[str, Array]:
        """[cell]: those of the formula, as cells hold them."""

    def flows(self, edges: Array, subgroup: Array | None) -> Array:
        """[observed or expected, subgroup, age band, origin, destination], with a band beyond each end."""


class GroupFit(Protocol):
    @property
    def allowed(self) -> Array:
        """[origin, destination]"""

    @property
    def theta(self) -> Array:
        """[parameter]"""

    @property
    def loglik(self) -> float: ...

    @property
    def parameter_count(self) -> int:
        """The number of free parameters."""

    @property
    def bread(self) -> Array:
        """The matrix that turns summed scores into a change of the parameters."""

    @property
    def unidentified(self) -> Array:
        """[parameter, direction]: loadings in the directions that the data does not determine."""

    @property
    def prior_meat(self) -> Array:
        """[parameter, parameter]: what a penalty adds to the sum of squared scores."""

    def model_covariance(self) -> Array: ...

    def draw(self, shifts: Array) -> Array:
        """Make normal shifts [parameter, replicate] lead to valid parameters."""

    def bind(self, cells: Cells) -> GroupLikelihood: ...

    def predict(self, request: Request) -> Iterator[Prediction]: ...


def parameter_rows(fits: Sequence[GroupFit]) -> list[slice]:
    """[fit group]: where its parameters are among those of the whole model."""
    ends = itertools.accumulate((len(fit.theta) for fit in fits), initial=0)
    return [slice(start, end) for start, end in itertools.pairwise(ends)]
