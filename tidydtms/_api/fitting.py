"""`fit`, which the pandas and the Dask accessor share."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, KeysView, Mapping, ValuesView
from typing import Any, Literal, Unpack

import pandas as pd

from tidydtms._api.model import Model
from tidydtms._chain.grid import Grid, GridOptions
from tidydtms._core.errors import caller, check_keywords
from tidydtms._core.shards import Shards
from tidydtms._fit.estimate import estimate
from tidydtms._fit.plan import DEFAULT_FORMULA, FitOptions, FitPlan
from tidydtms._fit.route import Route
from tidydtms._formula.formula import Scope
from tidydtms._panel.options import PanelOptions
from tidydtms._sample.replicates import ReplicateWeights


class PanelAndGrid(PanelOptions, GridOptions, total=False):
    """The further options of `fit`."""


class Fitting(ABC):
    @abstractmethod
    def _fit(self, options: FitOptions, scope: Scope) -> Model:
        """`scope` looks up the names that the formula may use beside the columns."""

    def fit(
        self,
        formula: str = DEFAULT_FORMULA,
        *,
        method: Literal["logit", "counts"] = "logit",
        by: Any = None,
        weights: Hashable = None,
        cluster: Hashable = None,
        strata: Hashable = None,
        cov: Literal["cluster", "model"] = "cluster",
        forbid: Any = None,
        penalty: float = 0,
        replicates: ReplicateWeights | None = None,
        **options: Unpack[PanelAndGrid],
    ) -> Model:
        """Fit a discrete-time multistate model to a panel.

        A pandas frame remembers the fit, so its own `.dtms` has the model's verbs afterwards.

        Parameters
        ----------
        formula : str
            A right-hand side in formulaic's syntax. `age` is the age at the start of an interval
            and `origin` the state left, which is added if absent. Write `origin * (...)` to let
            effects differ by origin. A formula is code: take none from a source that you do not trust.
        method : {"logit", "counts"}
            A multinomial logit, or the observed shares by age and origin, with no formula.
        by : column name or list, optional
            Fit each group apart. Results then come by those groups.
        weights, cluster, strata : column names, optional
            The survey design, read at each transition's start. The cluster defaults to the id.
        cov : {"cluster", "model"}
            The sandwich, or the inverse information for a simple random sample of transitions.
        forbid : list of (origin, destination), optional
            Moves that cannot happen in one step. Those never seen have probability 0 anyway.
        penalty : float
            With 1, pseudo-counts worth about one transition for each coefficient keep all estimates
            finite where the data is thin.
        replicates : optional
            A survey's replicate weights, from `replicate_weights`, in place of `cluster` and `strata`.
        **options
            The panel options of `DataFrame.dtms.transitions`; and `base_age`, `exit_age`, `close`,
            `initial` and `initial_ages`, as defaults for `Model.chain` and the verbs.

        Examples
        --------
        >>> import tidydtms
        >>> df = tidydtms.datasets.cognition()
        >>> model = df.dtms.fit("origin * (age + sex + educ + drinks) + I(age**2)")
        >>> df.dtms.model is model
        True
        """
        design = {
            "weights": weights,
            "cluster": cluster,
            "strata": strata,
            "replicates": replicates,
        }
        model = {"method": method, "by": by, "cov": cov, "forbid": forbid, "penalty": penalty}
        return self._fit(read_options(formula, {**model, **design, **options}), callers_value)


def read_options(formula: str, options: Mapping[str, Any]) -> FitOptions:
    """The options of `fit`, as copies that later changes to the caller's lists cannot reach."""
    own = ["method", "by", "weights", "cluster", "strata", "cov", "forbid", "penalty", "replicates"]
    check_keywords(options, [*own, *PanelAndGrid.__annotations__])
    given = {name: _own(value) for name, value in options.items()}
    grid = {name: given.pop(name) for name in GridOptions.__annotations__ if name in given}
    panel: Any = {name: given.pop(name) for name in PanelOptions.__annotations__ if name in given}
    return FitOptions(formula, panel=panel, grid=grid, **given)


def callers_value(name: str) -> Any:
    """A name as the user's code sees it. Reading `f_locals` keeps those alive, so it is put off."""
    frame = caller()[0]
    return None if frame is None else frame.f_locals.get(name, frame.f_globals.get(name))


def _own(value: Any) -> Any:
    if isinstance(value, Iterator | KeysView | ValuesView):
        value = list(value)
    return copy.deepcopy(value)


def fit_model(frames: Shards[pd.DataFrame], plan: FitPlan, route: Route) -> Model:
    fit = estimate(frames, plan, route)
    if fit.options.grid:
        Grid(fit, {})  # wrong defaults are reported now, not at the first verb
    return Model(fit)
