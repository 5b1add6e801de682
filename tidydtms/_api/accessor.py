"""`DataFrame.dtms`. It only routes."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Unpack

import pandas as pd

from tidydtms._api.analyses import Analyses
from tidydtms._api.chain import Chain
from tidydtms._api.fitting import (
    Fitting,
    callers_value,
    fit_and_remember,
    options_of,
    read_options,
    recall,
)
from tidydtms._api.model import Model
from tidydtms._chain.data import ChainData
from tidydtms._chain.from_fit import ProfileOptions
from tidydtms._core.errors import DtmsError, FitWarning, needs_extra, warn
from tidydtms._fit.plan import DEFAULT_FORMULA, FitOptions
from tidydtms._formula.formula import Scope
from tidydtms._panel.options import PanelOptions, check_options, looks_like_panel
from tidydtms._panel.reshape import audit_table, transition_table
from tidydtms._reports.goodness import is_goodness, residuals
from tidydtms._reports.markov import markov_test
from tidydtms._reports.prevalence import prevalence
from tidydtms._sample.replicates import ReplicateWeights
from tidydtms._tables import contrast, joint
from tidydtms._tables.result import Result, is_linked, read_level, resolve, wide, with_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@pd.api.extensions.register_dataframe_accessor("dtms")
class Accessor(Fitting, Analyses):
    """Discrete-time multistate models.

    On a panel: `transitions`, `audit`, `prevalence`, `plot`, `fit`, `markov_test`, and the verbs of the
    fitted `model`.
    On a result table: `contrast`, `derive`, `intervals`, `wald`, `cov`, `wide` and `plot`.
    """

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def transitions(self, **panel: Unpack[PanelOptions]) -> pd.DataFrame:
        """One row for each transition that a fit would use.

        The columns are `id`, `age` (at its start), `age_end`, `origin`, `destination`, then the
        others as they were at its start. A pair that closes follow-up has the first `unknown` label
        for its destination, or none.

        Parameters
        ----------
        id, age, state : names of columns or index levels, optional
            By default these names, in any letter case. `id` may be a list of columns.
        birth : column name, optional
            Dates of birth. `age`, `death_age` and `alive_until` may then hold dates.
        missing : codes, or {column: codes}, optional
            Values that mean missing, in every column used but the id. `[]` confirms there are none.
        states : list, optional
            The order of the states; by default the categorical order, else sorted.
        absorbing : label or list, optional
            The final states, `[]` for none. By default those never left, and any labelled dead,
            death, died or deceased.
        step : float, optional
            The length of a model interval; by default inferred from the gaps.
        gaps : {"auto", "drop", "bridge"}
            Keep only pairs one step apart, or keep all and sum over the unseen steps. "auto" drops
            while that keeps 95% of pairs and of deaths, and all of the survivors' follow-up.
        deaths : {"exact", "wave"}, optional
            Whether a death row has the age at death or that of a later wave; by default inferred.
        death_age : column name, optional
            The age at death, for panels without death rows. Deaths enter the state "dead".
        alive_until : column name, optional
            The age to which vital status is known; by default a column of that name. A survivor's
            largest value closes follow-up. Name the age column if that ends at the last row.
        ages : {"exact", "completed"}
            "completed" for whole years at the last birthday. Results are for exact ages either way.
        unknown : label or list, optional
            Labels that mean alive, state unknown.
        origin, destination : column names, optional
            For rows that are transitions already; by default these names, if there is no state
            column. Their length comes from a column `age_end`, else from `step`.
        counts : column name, optional
            How many identical transitions a row stands for.

        Examples
        --------
        >>> import pandas as pd, tidydtms
        >>> df = pd.DataFrame({"id": 1, "age": [70, 71, 72], "state": ["well", "ill", "dead"]})
        >>> df.dtms.transitions()
           id  age  age_end origin destination
        0   1   70       71   well         ill
        1   1   71       72    ill        dead
        """
        return transition_table(self._frame, panel)

    def audit(self, **panel: Unpack[PanelOptions]) -> pd.DataFrame:
        """What becomes of every row, pair and death, and what is inferred: a table (`item`, `count`).

        The options are those of `transitions`.

        Examples
        --------
        >>> import tidydtms
        >>> tidydtms.datasets.cognition().dtms.audit()["item"][0]
        'rows supplied'
        """
        return audit_table(self._frame, panel)

    def prevalence(
        self,
        *,
        by: Any = None,
        age_ranges: Any = None,
        weights: Hashable = None,
        cluster: Hashable = None,
        strata: Hashable = None,
        replicates: ReplicateWeights | None = None,
        level: float = 0.95,
        **panel: Unpack[PanelOptions],
    ) -> pd.DataFrame:
        """The observed shares of the living states, by `group`, `age_range` and `outcome_state`.

        Every observation of a living state counts, with the weight in its own row. No model is fitted.

        Parameters
        ----------
        by : column name or list, optional
        age_ranges : list, optional
            Breakpoints or pairs, each without its upper end; by default, bands of a round width.
        weights, cluster, strata, replicates, **panel
            As for `fit`.
        level : float
            The confidence level. Intervals are computed on the logit scale.

        Examples
        --------
        >>> import tidydtms
        >>> shares = tidydtms.datasets.cognition().dtms.prevalence(by="sex", age_ranges=[50, 70, 110])
        >>> shares.iloc[0, :3].tolist()
        ['sex=female', '50-70', 'none']
        """
        check_options(panel)
        design = {
            "weights": weights,
            "cluster": cluster,
            "strata": strata,
            "replicates": replicates,
        }
        options = read_options(DEFAULT_FORMULA, {"by": by, **design, **panel})
        return prevalence(self._frame, options, age_ranges, read_level(level))

    def markov_test(self, formula: str = DEFAULT_FORMULA, **fit: Any) -> pd.DataFrame:
        """Whether the previous observed state adds to a model: a Wald test for each `origin`, and in total.

        It takes the arguments of `fit`, uses the transitions that have an observation before them, and
        leaves the frame's own fit alone. Rare histories are pooled, and so are rare moves; an origin with
        nothing to test has NaN.

        Examples
        --------
        >>> import tidydtms
        >>> tidydtms.datasets.cognition().dtms.markov_test("origin * age")["origin"].tolist()
        ['none', 'mild', 'severe', 'total']
        """
        return markov_test(self._frame, read_options(formula, fit), callers_value)

    def _fit(self, options: FitOptions, scope: Scope) -> Model:
        return fit_and_remember(self._frame, options, scope)

    @property
    def model(self) -> Model:
        """The model last fitted on this very frame; fitted again if its columns have changed."""
        model = recall(self._frame)
        if model is None:
            raise DtmsError(
                "This frame has no fit. Call df.dtms.fit() first; a copy or a filtered frame does "
                "not inherit one."
            )
        return model

    def _chain(self, profile: ProfileOptions) -> ChainData:
        model = recall(self._frame)
        if model is None:
            model = self.fit()
            warn(
                FitWarning,
                f"This frame had no fit, so the default was fitted: {DEFAULT_FORMULA!r}, with no "
                "covariates. Call df.dtms.fit() to choose the model.",
            )
        return model._chain(profile)

    def chain(self, **profile: Unpack[ProfileOptions]) -> Chain:
        """The chain of this frame's model; see `Model.chain`.

        Examples
        --------
        >>> import tidydtms
        >>> df = tidydtms.datasets.cognition(n=1000)
        >>> model = df.dtms.fit("age + sex")
        >>> isinstance(df.dtms.chain(by="sex"), tidydtms.Chain)
        True
        """
        return Chain(self._chain(profile))

    def contrast(
        self,
        column: str,
        a: Any = None,
        b: Any = None,
        *,
        how: Literal["difference", "ratio"] = "difference",
        pairs: Literal["all", "sequential", "reference"] = "all",
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """Compare the rows of a result that differ in one column and agree in the other keys.

        Parameters
        ----------
        column : str
            A key or a `by` variable. In the result it reads like "female - male".
        a, b : levels, optional
            `a` against `b`. With only one of them, it is compared with every other level.
        how : {"difference", "ratio"}
            `statistic` and `p_value` test against 0 or 1.
        pairs : {"all", "sequential", "reference"}
            Without `a` and `b`: each level against all earlier ones, the one before, or the first,
            in model order. Totals are left out.
        adjust : str, optional
            A method of statsmodels' `multipletests`, such as "holm", for the p-values.

        Examples
        --------
        >>> import tidydtms
        >>> life = tidydtms.datasets.cognition().dtms.fit("age + sex").rewards(by="sex")
        >>> life.dtms.contrast("sex", "female", "male")["group"][0]
        'sex=female - male'
        """
        return contrast.contrast(resolve(self._frame), column, a, b, how, pairs, adjust)

    def derive(self, function: Callable[[pd.Series[float]], Any]) -> pd.DataFrame:
        """Any smooth function of a result's estimates, with its errors.

        `function` gets the estimates as a Series indexed by the keys, and returns a number or a
        Series. Index levels named like keys stay those keys; other labels go into `reward`.

        Examples
        --------
        >>> import tidydtms
        >>> life = tidydtms.datasets.cognition().dtms.fit().rewards()
        >>> years = life.query("initial_state == 'total' and outcome_state != 'total'")
        >>> years.dtms.derive(lambda s: s / s.sum())["outcome_state"].tolist()
        ['none', 'mild', 'severe']
        """
        return joint.derive(resolve(self._frame), function)

    def wald(self, null: Any = None) -> pd.DataFrame:
        """Test jointly that all estimates equal `null`, a number or one for each row.

        By default that is 0, or 1 for ratios. Returns one row: `statistic` (W), `df` (k, the rank of
        the covariance), `p_value` and `df_error`. With d degrees of freedom in the design, the p-value
        is that of `F = W (d - k + 1) / (d k)` on k and `df_error = d - k + 1`.

        Examples
        --------
        >>> import tidydtms
        >>> model = tidydtms.datasets.cognition().dtms.fit("age + sex")
        >>> model.coefficients().query("term == 'sex[T.male]'").dtms.wald()["df"].tolist()
        [3]
        """
        return joint.wald(resolve(self._frame), null)

    def intervals(
        self, level: float | None = None, scale: Literal["linear", "log"] = "linear"
    ) -> pd.DataFrame:
        """The same result with other confidence intervals.

        Parameters
        ----------
        level : float, optional
            By default the table's own.
        scale : {"linear", "log"}
            "log" is the log scale for amounts and ratios, and the logit scale for chances. That suits
            rare states. Differences stay linear, and bootstrap percentiles are the same on any scale.

        Examples
        --------
        >>> import tidydtms
        >>> life = tidydtms.datasets.cognition(n=200).dtms.fit().rewards()
        >>> bool((life.dtms.intervals(0.9, scale="log")["conf_low"] > 0).all())
        True
        """
        return with_intervals(self._frame, level, scale)

    def cov(self) -> pd.DataFrame:
        """The covariance matrix of a result's estimates, labelled by the table's index.

        Examples
        --------
        >>> import tidydtms
        >>> model = tidydtms.datasets.cognition(n=1000).dtms.fit("age + sex")
        >>> model.rewards().dtms.cov().shape
        (16, 16)
        """
        return joint.covariance(resolve(self._frame), self._frame.index)

    def wide(
        self, show: Literal["estimate", "interval", "std_error"] = "estimate", decimals: int = 2
    ) -> pd.DataFrame:
        """A result for reading: outcome states down, initial states across.

        Parameters
        ----------
        show : {"estimate", "interval", "std_error"}
            The estimates as numbers; or text for a paper, with the interval or the error in brackets.
        decimals : int
            Of that text.

        Examples
        --------
        >>> import tidydtms
        >>> life = tidydtms.datasets.cognition().dtms.fit().rewards()
        >>> life.dtms.wide("interval", decimals=1)["total"]["total"]
        '29.8 (29.2, 30.3)'
        """
        return wide(resolve(self._frame), show, decimals)

    def plot(
        self,
        *,
        kind: Literal["points", "lines", "bars", "steps", "stacked"] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """A matplotlib Figure, sized for one journal column. Needs the extra `plot`.

        It draws a result, the residuals of `goodness`, or a panel's `prevalence`, which is read as in the
        frame's fit if it has one.

        Parameters
        ----------
        kind : str, optional
            By default, rewards and contrasts are points with intervals, results by age are lines with
            bands, distributions are bars or steps, and decompositions signed bars. "stacked" suits
            expectancies, occupancy and prevalence.
        ax : matplotlib Axes, optional
            To draw into, for a table that needs one panel. Its figure is returned.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, tidydtms
        >>> figure, (left, right) = plt.subplots(1, 2)
        >>> tidydtms.datasets.cognition().dtms.plot(ax=left) is figure
        True
        >>> plt.close(figure)
        """
        with needs_extra("plot", "plot()"):
            from tidydtms._plots.figure import plot
        return plot(self._drawable(), kind, ax)

    def _drawable(self) -> Result:
        frame = self._frame
        if is_goodness(frame):
            return residuals(frame)
        options = options_of(frame)
        if options is None and (
            is_linked(frame) or "estimate" in frame or not looks_like_panel(frame)
        ):
            return resolve(frame)
        options = replace(options or FitOptions(), formula=DEFAULT_FORMULA, penalty=0)
        return resolve(prevalence(frame, options, None, 0.95))
