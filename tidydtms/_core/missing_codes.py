"""Values that look like a survey's codes for missing."""

from __future__ import annotations

import json
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, listing, warn
from tidydtms._core.labels import as_list, fold, is_number, text

_CODE = re.compile(r"-[1-9]|-1\d|-?(9+[5-9]|9{2,}\.9+|7{2,}|8{2,})")
_CODE_LABEL = re.compile(
    r"\.[a-z]?(\W.*)?|\[-\d+\].*|-\d+[.:=]? ?[^\W\d]{2}.*|refus(ed|al)|don.?t know|no answer"
    r"|missing|unknown|dk|n/a|inap(plicable)?|not (applicable|ascertained)",
    re.IGNORECASE,
)
_LABELLED = "dtms_labelled_codes"
"""An entry of `attrs`. It is JSON text, which pandas copies at no cost."""


def note_labelled_codes(frame: pd.DataFrame, labels: Mapping[str, Mapping[str, str]]) -> None:
    """Keep each column's {label: code}, so that `missing` can still name the code."""
    if any(labels.values()):
        frame.attrs[_LABELLED] = json.dumps(labels)


def labelled_codes(frame: pd.DataFrame) -> dict[Any, dict[str, str]]:
    return dict(json.loads(getattr(frame, "attrs", {}).get(_LABELLED, "{}")))


def is_confirmed(missing: Any, column: Hashable) -> bool:
    """Whether `missing` has said all there is to say of a column: it is empty, or names the column."""
    if isinstance(missing, Mapping) and missing:
        return fold(column) in map(fold, missing)
    return missing is not None and not as_list(missing)


def outermost(column: pd.Series[Any]) -> Array:
    """Enough of a column's lowest and highest numbers to tell a code among them."""
    if column.dtype.kind not in "iuf" or not column.count():
        return np.empty(0)
    ends = np.array([column.min(), column.max()], dtype=float)
    if not any(_CODE.fullmatch(text(end)) for end in ends):
        return ends
    values = np.sort(np.asarray(column.dropna().unique(), dtype=float))
    return np.concatenate([values[:200], values[-200:]])


def outlying_codes(values: Array) -> list[float]:
    """Of some distinct numbers in rising order, the typical codes that stand apart at either end.

    -9 or -1 among 1 to 4 do, and so does 999 among ages. -1 among 0 and 1, or 99 among ages, do not.
    """

    def codes_at_start(some: Array) -> int:
        return next((i for i, v in enumerate(some) if not _CODE.fullmatch(text(v))), len(some))

    low = min(codes_at_start(values), int((values < 0).sum()))
    high = len(values) - min(codes_at_start(values[::-1]), int((values > 0).sum()))
    usual = values[low:high]
    if len(usual) < 2:
        return []
    spread = usual[-1] - usual[0]
    below = spread if usual[0] < 0 else max(1, 1.5 * float(np.median(np.diff(usual))))
    gaps = np.diff(values)
    last = max((i + 1 for i in range(low) if gaps[i] > below), default=0)
    first = min((i for i in range(high, len(values)) if gaps[i - 1] > spread), default=len(values))
    return [*values[:last].tolist(), *values[first:].tolist()]


def warn_of_codes(column: Hashable, values: Sequence[Any] | Array) -> None:
    """`values` are the column's distinct numbers or labels."""
    if not isinstance(values, np.ndarray):
        words = [value for value in values if _CODE_LABEL.fullmatch(text(value))]
        numbers = np.array([float(text(v)) for v in values if is_number(text(v))])
    else:
        words, numbers = [], values
    found = [*words, *(int(c) if c.is_integer() else c for c in outlying_codes(np.unique(numbers)))]
    if found:
        warn(
            DataWarning,
            f"Column {column!r} holds {listing(found)}, which may mean missing but is taken at face "
            f"value. Pass missing={{{column!r}: {found!r}}}, or missing={{{column!r}: []}} if it is real. "
            "A state that means alive, but not known how, belongs in `unknown`.",
        )
