"""Result tables: plain DataFrames, with a link to the joint uncertainty of their rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct
from tidydtms._core.columns import column_names, get
from tidydtms._core.errors import DtmsError, finite_number, listing, unknown, warn
from tidydtms._core.labels import TOTAL, free_name
from tidydtms._core.uncertainty import Uncertainty, new_source

STATISTICS = ("estimate", "std_error", "conf_low", "conf_high")
TESTS = ("statistic", "p_value")
AGE_PARTS = ("age_start", "age_end")
NOISE = 1e-11
"""An error below this share of its estimate is rounding, and the estimate is fixed."""
_ATTRIBUTE = "dtms"


@dataclass(frozen=True)
class Schema:
    """What a table's columns mean."""

    kind: str
    """The verb that made it."""
    keys: tuple[str, ...]
    by: tuple[str, ...] = ()
    level: float = 0.95
    states: tuple[str, ...] = ()
    """The model's order of states and pools."""
    contrasts: tuple[tuple[str, str], ...] = ()
    """Each column that has been contrasted, and how."""

    @property
    def by_columns(self) -> dict[str, str]:
        """The column of each `by` variable."""
        ages = AGE_PARTS if "age_range" in self.keys else ()
        taken = {*self.keys, *STATISTICS, *TESTS, *ages}
        return {n: free_name(n, [*taken, *self.by]) if n in taken else n for n in self.by}

    @property
    def null(self) -> float | None:
        """The value that means no difference."""
        if self.contrasts:
            return float(self.contrasts[-1][1] == "ratio")
        return 0 if self.kind == "coefficients" else None


@dataclass(frozen=True)
class Result:
    frame: pd.DataFrame
    uncertainty: Uncertainty
    schema: Schema
    rank: Array = field(default_factory=lambda: np.empty(0))
    """[row]: its place in model order."""

    @property
    def estimates(self) -> Array:
        return self.frame["estimate"].to_numpy()

    def take(self, rows: Array) -> Result:
        frame = self.frame.iloc[rows].reset_index(drop=True)
        return Result(
            frame,
            self.uncertainty.with_values(self.uncertainty.values[rows]),
            self.schema,
            self.rank[rows],
        )

    def in_model_order(self) -> Result:
        return self.take(np.argsort(self.rank))

    def levels(self, column: str) -> list[Any]:
        """A column's values in model order."""
        values = self.frame[column].iloc[np.argsort(self.rank)].dropna().unique().tolist()
        if column in ("initial_state", "outcome_state", "origin", "destination"):
            order = {label: i for i, label in enumerate([*self.schema.states, TOTAL])}
            return sorted(values, key=lambda label: order.get(label, len(order) - 1.5))
        numeric = column in self.schema.keys and self.frame[column].dtype.kind in "if"
        return sorted(values) if numeric else list(values)

    def linked(self) -> pd.DataFrame:
        """The table for the user, who may change it without changing ours."""
        table = self.frame.copy()
        link = _Link(f"tidydtms result {new_source()}")
        link.result = self if len(self.rank) else replace(self, rank=np.arange(len(table)))
        table.attrs[_ATTRIBUTE] = link
        return table


class _Link(str):
    """pandas deep-copies `attrs` at each selection, and exports it as JSON. So this is text."""

    result: Result

    def __deepcopy__(self, memo: Any) -> _Link:
        return self


def read_level(level: Any) -> float:
    if not 0 < finite_number("level", level) < 1:
        raise DtmsError(
            f"`level` is a confidence level between 0 and 1, such as 0.95, not {level}."
        )
    return float(level)


def make_table(
    labels: Mapping[str, Any],
    estimate: Array,
    uncertainty: Uncertainty,
    schema: Schema,
    bounded: bool = False,
    adjust: str | None = None,
) -> pd.DataFrame:
    """`labels` holds the keys and their parts. With `bounded`, the estimates are probabilities."""
    uncertainty = uncertainty.without_noise(NOISE * np.abs(estimate))
    error = uncertainty.errors()
    if uncertainty.replicated:
        low, high = _percentiles(estimate, uncertainty, schema.level)
    else:
        low, high = _wald(estimate, scipy.special.ndtri((1 + schema.level) / 2) * error, bounded)
    if bounded:
        estimate, low, high = (values.clip(0, 1) for values in (estimate, low, high))
    columns = {key: labels[key] for key in schema.keys}
    columns |= dict(zip(STATISTICS, (estimate + 0.0, error, low + 0.0, high + 0.0), strict=True))
    if schema.null is not None:
        statistic = (estimate - schema.null) / np.where(error > 0, error, np.nan)
        columns |= {"statistic": statistic} if schema.contrasts else {}
        columns["p_value"] = _adjusted(2 * scipy.special.ndtr(-np.abs(statistic)), adjust)
    columns |= {name: values for name, values in labels.items() if name not in columns}
    return Result(pd.DataFrame(columns), uncertainty, schema).linked()


def _wald(estimate: Array, margin: Array, bounded: bool) -> tuple[Array, Array]:
    if not bounded:
        return estimate - margin, estimate + margin
    inside = (estimate > 0) & (estimate < 1)
    share = np.where(inside, estimate, 0.5)
    logit, reach = scipy.special.logit(share), margin / (share * (1 - share))
    # At 0 or 1 but for separation or rounding, the logit scale would span all of 0 to 1.
    inside &= (reach < 100) & (margin > 0)
    low, high = (
        np.where(inside, scipy.special.expit(logit + sign * reach), estimate + sign * margin)
        for sign in (-1, 1)
    )
    return low, high


def _percentiles(estimate: Array, uncertainty: Uncertainty, level: float) -> tuple[Array, Array]:
    tails = [(1 - level) / 2, (1 + level) / 2]
    limits = np.quantile(uncertainty.values, tails, axis=1)
    undefined = np.isnan(uncertainty.values)
    patchy = undefined.any(axis=1) & ~undefined.all(axis=1)
    if patchy.any():
        limits[:, patchy] = np.nanquantile(uncertainty.values[patchy], tails, axis=1)
        warn(
            f"{patchy.sum():,} estimates are undefined in up to {undefined[patchy].sum(axis=1).max():,} "
            "bootstrap replicates. Their errors and intervals rest on the other replicates."
        )
    return estimate + limits[0], estimate + limits[1]


def _adjusted(p_values: Array, method: str | None) -> Array:
    if method is None:
        return p_values
    from statsmodels.stats.multitest import multipletests, multitest_alias

    if not isinstance(method, str) or method.lower() not in multitest_alias:
        raise unknown("`adjust` value", method, [name for name in multitest_alias if len(name) > 2])
    known = ~np.isnan(p_values)
    if known.any():
        with np.errstate(divide="ignore"):
            p_values[known] = multipletests(p_values[known], method=method)[1]
    return p_values


def _lost(cause: str) -> DtmsError:
    return DtmsError(
        f"This table has lost its link to the covariance of its estimates: {cause}. Use a result as "
        "it came, filtered or sorted; join results with tidydtms.concat(), transform them with "
        "derive(), and keep them with tidydtms.save()."
    )


def resolve(table: pd.DataFrame) -> Result:
    """The rows of a user's table as they were made, found by their keys and checked."""
    names, link = column_names(table), table.attrs.get(_ATTRIBUTE)
    if not isinstance(link, _Link):
        raise _lost("it is no result, or went through pd.concat, a merge or a file such as CSV")
    whole, schema = link.result, link.result.schema
    absent = [name for name in (*schema.keys, "estimate") if names.count(name) != 1]
    if absent:
        raise _lost(f"column {listing(absent)} is gone")
    if not len(table):
        raise DtmsError("This table has no rows. Check the filter that made it.")
    checked = [name for name in (*schema.keys, *schema.by_columns.values()) if name in names]
    both = [
        np.concatenate([whole.frame[name].to_numpy(object), get(table, name).to_numpy(object)])
        for name in checked
    ]
    number, size = distinct(both)[0], len(whole.frame)
    row_of = np.full(len(number), -1)
    row_of[number[:size]] = np.arange(size)
    rows = row_of[number[size:]]
    if (rows < 0).any():
        raise _lost(f"the keys of rows {listing(table.index[rows < 0])} were edited")
    if len(np.unique(rows)) < len(rows):
        raise _lost("some rows stand in it twice")
    found, given = whole.take(rows), get(table, "estimate")
    if given.dtype.kind != "f" or not np.array_equal(
        given.to_numpy(dtype=float, na_value=np.nan), found.estimates, equal_nan=True
    ):
        raise _lost("its estimates were edited")
    return found
