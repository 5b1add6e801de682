"""A fitted model's inside. Nothing in it changes once it is made."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tidydtms._core.ages import Lattice
from tidydtms._core.labels import States
from tidydtms._fit.plan import FitOptions
from tidydtms._inference.delta import DeltaErrors, Errors
from tidydtms._inference.scores import ClusterScores
from tidydtms._models.protocols import GroupFit, GroupLikelihood
from tidydtms._panel.audit import Audit
from tidydtms._sample.cells import END, Cells
from tidydtms._sample.covariates import Covariate
from tidydtms._sample.groups import FitGroups
from tidydtms._sample.starts import People, Starts


@dataclass(frozen=True)
class Ages:
    """The ages in the transitions that were used."""

    observed: Lattice
    """From the youngest start age, rounded down if start ages are ragged."""
    grid: Lattice
    """The same, or from the `base_age` given to the fit."""
    youngest: float
    oldest: float
    by_category: Cells | None = None
    """The youngest `age` and the oldest `END` in each combination of the covariates that narrow a group."""

    def of_group(self, levels: Mapping[str, float]) -> tuple[float, float]:
        """Those of the transitions with these values, or of all if there are none."""
        if self.by_category is None or not levels:
            return self.youngest, self.oldest
        chosen = np.logical_and.reduce([self.by_category[n] == v for n, v in levels.items()])
        if not chosen.any():
            return self.youngest, self.oldest
        return self.by_category["age"][chosen].min(), self.by_category[END][chosen].max()


@dataclass(frozen=True)
class Fit:
    options: FitOptions
    formula: str | None
    """As fitted, with `origin`."""
    audit: Audit
    ages: Ages
    covariates: dict[str, Covariate]
    groups: FitGroups
    group_fits: Sequence[GroupFit]
    delta: DeltaErrors
    errors: Errors
    """The delta method again, or a bootstrap."""
    inference: str
    """How the errors were computed, in words."""
    likelihoods: Sequence[GroupLikelihood] | None
    """The fits with their cells, if those are in this process."""
    cluster_scores: ClusterScores | None
    """The clusters, if those are in this process."""
    in_one_cluster: Sequence[Mapping[str, float]] = ()
    """Values of covariates, as cells hold them, whose error the design cannot tell."""
    people: People | None = None
    """For averages, if they are in this process."""

    def has_error(self, levels: Mapping[str, float]) -> bool:
        return not any(lonely.items() <= levels.items() for lonely in self.in_one_cluster)

    @property
    def states(self) -> States:
        return self.audit.states

    @property
    def starts(self) -> Starts:
        return self.delta.starts

    @property
    def nobs(self) -> int:
        return self.audit.used("pairs")

    @property
    def unit_weight(self) -> float:
        """The mean weight of a transition."""
        return float(self.starts.cells.weight.sum() / self.nobs)

    @property
    def loglik(self) -> float:
        return sum(group_fit.loglik for group_fit in self.group_fits)

    @property
    def parameter_count(self) -> int:
        return sum(group_fit.parameter_count for group_fit in self.group_fits)

    @property
    def aic(self) -> float:
        return 2 * self.parameter_count - 2 * self.loglik / self.unit_weight

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs) * self.parameter_count - 2 * self.loglik / self.unit_weight)
