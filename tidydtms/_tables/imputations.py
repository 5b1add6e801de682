"""One result from several imputed data sets."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.codes import distinct
from tidydtms._core.errors import DtmsError, InferenceWarning, warn
from tidydtms._core.labels import text
from tidydtms._tables.result import STATISTICS, TESTS, Result, make_table, resolve
from tidydtms._tables.rubin import Estimates


def combine_imputations(
    tables: Iterable[pd.DataFrame] | Mapping[Any, pd.DataFrame],
) -> pd.DataFrame:
    """Combine the same result from each imputed data set, by Rubin's rules.

    The result has a further column `df`, after Barnard and Rubin where the design's degrees of
    freedom are finite. Contrasting it equals combining the contrasts, and so for `derive`.

    Parameters
    ----------
    tables : list of DataFrames
        Two or more results with the same rows, in any order.

    Examples
    --------
    >>> import tidydtms
    >>> df = tidydtms.datasets.cognition(n=1000)
    >>> imputed = [df.assign(drinks=df["drinks"].mask(df["id"] < 99, k)) for k in (0, 3, 9)]
    >>> life = tidydtms.combine_imputations([d.dtms.fit("age + drinks").rewards() for d in imputed])
    >>> list(life.columns[5:10])
    ['estimate', 'std_error', 'conf_low', 'conf_high', 'df']
    """
    listed = [tables] if isinstance(tables, pd.DataFrame) else tables
    results = [
        resolve(table) for table in (listed.values() if isinstance(listed, Mapping) else listed)
    ]
    if len(results) < 2 or any(result.imputed for result in results):
        raise DtmsError(
            "combine_imputations() takes a list of two or more results, one from each imputed data "
            "set, that are not combined already."
        )
    first = results[0]
    estimates = [_aligned(first, result, number) for number, result in enumerate(results, 1)]
    schema = replace(first.schema, imputed=True)
    renamed = {column: schema.by_columns[name] for name, column in first.schema.by_columns.items()}
    labels = first.frame.drop(columns=[*STATISTICS, *TESTS], errors="ignore").rename(
        columns=renamed
    )
    columns = {str(name): values for name, values in labels.items()}
    plain = make_table(
        {key: first.frame[key] for key in first.schema.keys},
        first.by_imputation,
        first.schema,
        first.support,
    )
    shown = plain.columns.intersection(["conf_low", "conf_high", "p_value"])
    if not np.allclose(plain[shown], first.frame[shown], rtol=1e-5, equal_nan=True):
        warn(
            InferenceWarning,
            "Adjusted p-values and the scale of intervals do not carry over to the combined table. "
            "Combine first, and then use `adjust` or intervals().",
        )
    return make_table(columns, estimates, schema, first.support, rank=first.rank)


def _aligned(first: Result, other: Result, number: int) -> Estimates:
    """Another table's estimates, in the order of the first's rows."""
    way_out = (
        "Make the same call on each data set, with the same `base_age` and `exit_age`, and filter "
        "each result alike."
    )
    for field in ("kind", "keys", "level", "contrasts"):
        ours, theirs = getattr(first.schema, field), getattr(other.schema, field)
        if ours != theirs:
            raise DtmsError(
                f"Tables 1 and {number} differ in their {field}: {ours} and {theirs}. {way_out}"
            )
    keys, size = first.schema.keys, len(first.frame)
    both = pd.concat([first.frame[list(keys)], other.frame[list(keys)]], ignore_index=True)
    row = distinct([both[key] for key in keys])[0]
    alone = np.flatnonzero(np.bincount(row)[row] == 1)
    if len(alone):
        example = ", ".join(f"{key}={text(both[key].iloc[alone[0]])}" for key in keys)
        raise DtmsError(
            f"The rows of tables 1 and {number} differ: only table {1 if alone[0] < size else number} "
            f"has {example}. {way_out}"
        )
    return other.by_imputation[0].take(np.argsort(row[size:])[row[:size]])
