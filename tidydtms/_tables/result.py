"""Result tables: plain DataFrames, with a link to the joint uncertainty of their rows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._core.arrays import Array
from tidydtms._core.codes import distinct
from tidydtms._core.columns import column_names, get
from tidydtms._core.errors import (
    DtmsError,
    agreeing,
    check_choice,
    finite_number,
    listing,
    whole_number,
)
from tidydtms._core.labels import TOTAL, free_name
from tidydtms._core.uncertainty import Uncertainty, new_source
from tidydtms._tables.intervals import (
    CHANCE,
    RATIO,
    Estimates,
    adjusted,
    limits,
    p_values,
    pool,
    row_df,
    warn_of_undefined,
)

STATISTICS = ("estimate", "std_error", "conf_low", "conf_high")
TESTS = ("statistic", "p_value")
AGE_PARTS = ("age_start", "age_end")
NOISE = 1e-11
"""An error below this share of its estimate is rounding, and the estimate is fixed."""
DF = "df"
STATE_KEYS = ("initial_state", "outcome_state", "origin", "destination")
_ATTRIBUTE = "dtms"
_ON_THE_LOGIT_SCALE = ("probabilities", "occupancy", "prevalence", "distribution")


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
    imputed: bool = False
    closing_age: float | None = None
    """The start of an interval in which everyone is made to die."""

    @property
    def by_columns(self) -> dict[str, str]:
        """The column of each `by` variable."""
        ages = AGE_PARTS if "age_range" in self.keys else ()
        taken = {*self.keys, *STATISTICS, *TESTS, *ages, *[DF] * self.imputed}
        return {n: free_name(n, [*taken, *self.by]) if n in taken else n for n in self.by}

    def on_log_scale(self, support: Array) -> Array:
        """[row]: whether it is tested as a log. The error of log x is that of x, over x."""
        return np.asarray((support["kind"] == RATIO) & (self.kind == "odds_ratios"))

    @property
    def null(self) -> float | None:
        """The value that means no difference."""
        if self.contrasts:
            return float(self.contrasts[-1][1] == "ratio")
        return {"coefficients": 0, "odds_ratios": 1}.get(self.kind)


@dataclass(frozen=True)
class Result:
    frame: pd.DataFrame
    uncertainty: Uncertainty
    schema: Schema
    rank: Array
    """[row]: its place in model order."""
    support: Array
    """[row]: what values it can take."""
    imputed: tuple[Estimates, ...] = ()
    """If the estimates are combined from imputed data sets, those of each."""

    @property
    def by_imputation(self) -> tuple[Estimates, ...]:
        """Verbs work on each of these and pool again, so that they commute with combining."""
        return self.imputed or (Estimates(self.estimates, self.uncertainty),)

    @property
    def estimates(self) -> Array:
        return self.frame["estimate"].to_numpy()

    def take(self, rows: Array) -> Result:
        return Result(
            self.frame.iloc[rows].reset_index(drop=True),
            self.uncertainty.with_values(self.uncertainty.values[rows]),
            self.schema,
            self.rank[rows],
            self.support[rows],
            tuple(one.take(rows) for one in self.imputed),
        )

    def in_model_order(self) -> Result:
        return self.take(np.argsort(self.rank, kind="stable"))

    def levels(self, column: str) -> list[Any]:
        """A column's values in model order."""
        values = (
            self.frame[column].iloc[np.argsort(self.rank, kind="stable")].dropna().unique().tolist()
        )
        if column in STATE_KEYS:
            order = {label: i for i, label in enumerate([*self.schema.states, TOTAL])}
            return sorted(values, key=lambda label: order.get(label, len(order) - 1.5))
        numeric = column in self.schema.keys and self.frame[column].dtype.kind in "if"
        return sorted(values) if numeric else list(values)

    def linked(self) -> pd.DataFrame:
        """The table for the user, who may change it without changing ours."""
        table = self.frame.copy()
        link = _Link(f"tidydtms result {new_source()}")
        link.result = self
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
    by_imputation: Sequence[Estimates],
    schema: Schema,
    support: Array,
    adjust: str | None = None,
    rank: Array | None = None,
) -> pd.DataFrame:
    """`labels` holds the keys and their parts. Without imputations, there is one set of estimates."""
    for one in by_imputation:
        warn_of_undefined(one.uncertainty)
    estimate, uncertainty = pool(by_imputation)
    uncertainty = uncertainty.without_noise(NOISE * np.abs(estimate))
    chance = support["kind"] == CHANCE
    estimate = np.where(chance, estimate.clip(0, 1), estimate) + 0.0
    error, df = uncertainty.standard_errors(), row_df(by_imputation, uncertainty)
    logit = chance & (schema.kind in _ON_THE_LOGIT_SCALE)
    logs = schema.on_log_scale(support)
    low, high = limits(estimate, uncertainty, support, df, schema.level, logit | logs)
    columns = {key: labels[key] for key in schema.keys}
    columns |= dict(zip(STATISTICS, (estimate, error, low, high), strict=True))
    if schema.null is not None:
        off = np.where(logs, scipy.special.xlogy(estimate, estimate), estimate - schema.null)
        statistic = off / np.where(error > 0, error, np.nan)
        columns |= {"statistic": statistic} if schema.contrasts else {}
        columns["p_value"] = adjusted(p_values(statistic, df), adjust)
    columns |= {DF: df} if schema.imputed else {}
    columns |= {name: values for name, values in labels.items() if name not in columns}
    rank = np.arange(len(estimate)) if rank is None else rank
    imputed = tuple(by_imputation) if schema.imputed else ()
    return Result(pd.DataFrame(columns), uncertainty, schema, rank, support, imputed).linked()


def with_intervals(table: pd.DataFrame, level: float | None, scale: str) -> pd.DataFrame:
    """The user's table as it is, but for its limits."""
    check_choice("scale", scale, ("linear", "log"))
    result = resolve(table)
    schema = result.schema if level is None else replace(result.schema, level=read_level(level))
    df = row_df(result.by_imputation, result.uncertainty)
    logs = scale == "log" and schema.kind != "coefficients"
    low, high = limits(result.estimates, result.uncertainty, result.support, df, schema.level, logs)
    frame = result.frame.assign(conf_low=low, conf_high=high)
    changed = table.assign(conf_low=low, conf_high=high)
    changed.attrs = table.attrs | replace(result, frame=frame, schema=schema).linked().attrs
    return changed


def _lost(cause: str) -> DtmsError:
    return DtmsError(
        f"This table has lost its link to the covariance of its estimates: {cause}. Use a result as "
        "it came, filtered or sorted; join results with tidydtms.concat(), transform them with "
        "derive(), and keep them with tidydtms.save()."
    )


def is_linked(table: pd.DataFrame) -> bool:
    return isinstance(table.attrs.get(_ATTRIBUTE), _Link)


def origin_of(table: pd.DataFrame) -> str:
    """Equal for tables that were filtered or sorted from one result."""
    return str(table.attrs[_ATTRIBUTE])


def resolve(table: pd.DataFrame) -> Result:
    """The rows of a user's table as they were made, found by their keys and checked."""
    names, link = column_names(table), table.attrs.get(_ATTRIBUTE)
    if not is_linked(table) and "estimate" not in names:
        raise DtmsError(
            f"This frame is no result table: it has no estimates, but {listing(names)}. Call this on what "
            "a verb such as rewards() returns; for a panel, on prevalence(id=, age=, state=)."
        )
    if not isinstance(link, _Link):
        raise _lost("it went through pd.concat, a merge or a file such as CSV")
    whole, schema = link.result, link.result.schema
    absent = [name for name in (*schema.keys, "estimate") if names.count(name) != 1]
    if absent:
        columns, are = agreeing(absent, "column", "columns"), agreeing(absent, "is", "are")
        raise _lost(f"{columns} {listing(absent)} {are} gone")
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
        edited = table.index[rows < 0]
        raise _lost(f"the keys of {agreeing(edited, 'row', 'rows')} {listing(edited)} were edited")
    if len(np.unique(rows)) < len(rows):
        raise _lost("some rows stand in it twice")
    found, given = whole.take(rows), get(table, "estimate")
    if given.dtype.kind != "f" or not np.array_equal(
        given.to_numpy(dtype=float, na_value=np.nan), found.estimates, equal_nan=True
    ):
        raise _lost("its estimates were edited")
    return found


# A result laid out for reading.


_LAYOUTS = [
    ("component", "outcome_state"),
    ("outcome_state", "initial_state"),
    ("origin", "destination"),
    ("term", "destination"),
    ("age_range", "outcome_state"),
]


def _cells(result: Result, show: str, decimals: int) -> Array:
    """[row]: its text for a paper, as in "27.12 (26.53, 27.70)"."""

    def written(estimate: float, *others: float) -> str:
        shown = ", ".join(f"{number:z.{decimals}f}" for number in others)
        beside = "" if np.isnan(others).any() else f" ({shown})"
        return "" if np.isnan(estimate) else f"{estimate:z.{decimals}f}{beside}"

    columns = ["estimate", *(["conf_low", "conf_high"] if show == "interval" else ["std_error"])]
    return np.array([written(*row) for row in result.frame[columns].to_numpy()], dtype=object)


def wide(result: Result, show: str, decimals: int) -> pd.DataFrame:
    check_choice("show", show, ("estimate", "interval", "std_error"))
    decimals = whole_number("decimals", decimals, 0)
    result = result.in_model_order()
    frame, keys = result.frame, result.schema.keys
    layout = next((pair for pair in _LAYOUTS if frame.columns.isin(pair).sum() == 2), None)
    if layout is None or frame[list(layout)].isna().any(axis=None):
        raise DtmsError("wide() needs rows of one kind. Filter the table first.")
    down, across = layout
    varying = [key for key in keys if key not in layout and frame[key].nunique(dropna=False) > 1]
    inner = [key for key in varying if key in ("measure", "value", "band", "term", "contrast")]
    rows = [*(key for key in varying if key not in inner), down, *inner]
    places = [pd.Index(result.levels(key)).get_indexer(pd.Index(frame[key])) for key in rows]
    unique, first, row = np.unique(
        np.column_stack(places), axis=0, return_index=True, return_inverse=True
    )
    columns = pd.Index(result.levels(across), name=across)
    cells = result.estimates if show == "estimate" else _cells(result, show, decimals)
    values = np.full((len(unique), len(columns)), np.nan if show == "estimate" else "", cells.dtype)
    values[row.ravel(), columns.get_indexer(pd.Index(frame[across]))] = cells
    return pd.DataFrame(values, index=frame.iloc[first].set_index(rows).index, columns=columns)
