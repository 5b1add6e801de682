"""A result laid out for reading."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tidydtms._core.errors import DtmsError
from tidydtms._tables.result import Result

_LAYOUTS = [
    ("component", "outcome_state"),
    ("outcome_state", "initial_state"),
    ("origin", "destination"),
    ("term", "destination"),
]


def wide(result: Result) -> pd.DataFrame:
    result = result.in_model_order()
    frame, keys = result.frame, result.schema.keys
    layout = next((pair for pair in _LAYOUTS if frame.columns.isin(pair).sum() == 2), None)
    if layout is None or frame[list(layout)].isna().any(axis=None):
        raise DtmsError("wide() needs rows of one kind. Filter the table first.")
    down, across = layout
    varying = [key for key in keys if key not in layout and frame[key].nunique(dropna=False) > 1]
    inner = [key for key in varying if key in ("measure", "value", "band")]
    rows = [*(key for key in varying if key not in inner), down, *inner]
    places = [pd.Index(result.levels(key)).get_indexer(pd.Index(frame[key])) for key in rows]
    unique, first, row = np.unique(
        np.column_stack(places), axis=0, return_index=True, return_inverse=True
    )
    columns = pd.Index(result.levels(across), name=across)
    values = np.full((len(unique), len(columns)), np.nan)
    values[row.ravel(), columns.get_indexer(pd.Index(frame[across]))] = result.estimates
    return pd.DataFrame(values, index=frame.iloc[first].set_index(rows).index, columns=columns)
