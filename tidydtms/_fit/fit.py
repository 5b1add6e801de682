"""A fitted model's inside, and the options that lead to one."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, check_choice
from tidydtms._core.labels import States
from tidydtms._inference.delta import DeltaErrors, Errors
from tidydtms._inference.scores import ClusterScores
from tidydtms._models.protocols import GroupFit, GroupLikelihood
from tidydtms._panel.audit import Audit
from tidydtms._panel.options import PanelOptions, check_options
from tidydtms._sample.covariates import Covariate
from tidydtms._sample.starts import Starts

DEFAULT_FORMULA = "age + I(age**2)"


@dataclass(frozen=True)
class FitOptions:
    formula: str = DEFAULT_FORMULA
    method: str = "logit"
    by: Any = None
    weights: Hashable = None
    cluster: Hashable = None
    strata: Hashable = None
    cov: str = "cluster"
    forbid: Any = None
    panel: PanelOptions = field(default_factory=lambda: PanelOptions())
    grid: Mapping[str, Any] = field(default_factory=dict)
    """The defaults for chains."""

    def check(self) -> None:
        check_options(self.panel)
        check_choice("method", self.method, ("logit", "counts"))
        check_choice("cov", self.cov, ("cluster", "model"))
        for name in ("weights", "cluster", "strata"):
            if self.cov == "model" and getattr(self, name) is not None:
                raise DtmsError(
                    f"cov='model' takes the transitions as a simple random sample, so it would be "
                    f"wrong with `{name}`. Use cov='cluster'; frequencies go in `counts`."
                )
        if self.method == "counts" and self.formula not in (DEFAULT_FORMULA, None):
            raise DtmsError("method='counts' takes no formula. Use `by` to split the sample.")
        if self.method == "counts" and self.panel.get("gaps") == "bridge":
            raise DtmsError(
                "method='counts' needs pairs one step apart, so it cannot bridge gaps. "
                "Use gaps='drop', or fit a formula."
            )


@dataclass(frozen=True)
class Ages:
    """The ages in the transitions that were used."""

    base: float
    """The youngest start age, rounded down if start ages are ragged."""
    youngest: float
    oldest: float
    slack: float
    """How far below a grid age a start age may lie, by rounding, and still count as that age."""


@dataclass(frozen=True)
class Fit:
    options: FitOptions
    formula: str | None
    """As fitted, with `origin`."""
    audit: Audit
    ages: Ages
    covariates: dict[str, Covariate]
    by: tuple[str, ...]
    keys: Array
    """[fit group, `by` variable], as cells hold the values."""
    group_fits: Sequence[GroupFit]
    delta: DeltaErrors
    errors: Errors
    """The delta method again, or a bootstrap."""
    inference: str
    """How the errors were computed, in words."""
    likelihoods: Sequence[GroupLikelihood] | None
    """The parts with their cells, if those are in this process."""
    cluster_scores: ClusterScores | None
    """The clusters, if those are in this process."""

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
        return 2 * self.parameter_count - 2 * self.loglik

    @property
    def bic(self) -> float:
        return float(np.log(self.nobs) * self.parameter_count - 2 * self.loglik)

    def rows(self) -> list[slice]:
        """[fit group]: where its parameters are."""
        ends = np.cumsum(
            [0, *(len(group_fit.unidentified) for group_fit in self.group_fits)]
        ).tolist()
        return [slice(a, b) for a, b in itertools.pairwise(ends)]

    def group_values(self) -> list[dict[str, Any]]:
        """[fit group]: the user's values of the `by` variables."""
        return level_values(self.covariates, self.by, self.keys)


def level_values(
    covariates: Mapping[str, Covariate], by: Sequence[str], keys: Array
) -> list[dict[str, Any]]:
    return [{n: covariates[n].level(v) for n, v in zip(by, key, strict=True)} for key in keys]
