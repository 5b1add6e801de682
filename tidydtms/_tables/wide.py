"""A result laid out for reading."""

from __future__ import annotations

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, check_choice, whole_number
from tidydtms._tables.result import Result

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
