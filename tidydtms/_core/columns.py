"""Finding columns in a user's frame, and reading numbers from them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode, recode
from tidydtms._core.errors import DtmsError, listing, unknown
from tidydtms._core.labels import fold, free_name

_DATES = {"datetime64", "datetime", "date", "period", "timedelta64", "timedelta", "time"}


def column_names(frame: pd.DataFrame) -> list[Hashable]:
    """The columns, then the named index levels."""
    if not isinstance(frame, pd.DataFrame):
        raise DtmsError(f"A pandas DataFrame is needed here, not {type(frame).__name__}.")
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    return [*frame.columns, *levels]


def look_for(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """The column or index level called `name`, in any letter case, if there is one."""
    if not isinstance(name, Hashable) or isinstance(name, pd.Series | pd.Index):
        raise DtmsError(
            f"Columns are given by name, not as {type(name).__name__}. "
            "Put the values in the frame and pass that column's name."
        )
    names = column_names(frame)
    found = [n for n in names if n == name] or [n for n in names if fold(n) == fold(name)]
    if len(found) > 1:
        raise DtmsError(
            f"Several columns could be {name!r}: {listing(found)}. Rename or drop all but one."
        )
    return found[0] if found else None


def find(frame: pd.DataFrame, name: Hashable, hint: str = "") -> Hashable:
    found = look_for(frame, name)
    if found is None:
        raise unknown("column", name, column_names(frame), hint)
    return found


def get(frame: pd.DataFrame, name: Any) -> pd.Series[Any]:
    """A column or an index level, by its exact name."""
    column: pd.Series[Any] = (
        frame[name] if name in frame.columns else pd.Series(frame.index.get_level_values(name))
    )
    return column


def get_rows(frame: pd.DataFrame, name: Hashable, rows: Array) -> pd.Series[Any]:
    return get(frame, name).iloc[rows].reset_index(drop=True)


def carry_over(
    frame: pd.DataFrame, names: Sequence[Hashable], rows: Array, taken: Collection[Hashable]
) -> dict[Hashable, object]:
    """Some rows of these columns, for a new frame. A name that is `taken` there is changed."""
    return {
        free_name(str(name), [*taken, *names]) if name in taken else name: get_rows(
            frame, name, rows
        )
        for name in names
    }


def is_dates(values: pd.Series[Any] | pd.Index[Any]) -> bool:
    return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in _DATES


def to_numbers(values: pd.Series[Any] | pd.Index[Any], name: Hashable) -> Array:
    """Numbers, or numeric text, as floats with NaN for missing."""
    if values.dtype.kind in "iufb":
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
    elif is_dates(values):
        raise DtmsError(
            f"Column {name!r} holds dates or durations, not numbers. For ages, name the dates "
            "of birth in `birth`; or convert it, as with (date - birth_date).dt.days / 365.25."
        )
    else:
        cells = pd.Series(np.asarray(values, dtype=object), dtype=object)
        numbers = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
        wrong = [v for v in cells[np.isnan(numbers)].dropna().unique() if fold(v)]
        if wrong:
            raise DtmsError(
                f"Column {name!r} holds values that are not numbers: {listing(wrong)}. "
                "Correct them, or set them to missing."
            )
    if np.isinf(numbers).any():
        raise DtmsError(f"Column {name!r} holds infinite values. Set them to missing.")
    return np.asarray(numbers)


def encode_ages(column: pd.Series[Any], name: Hashable) -> Coded:
    """Code a column of ages so that the codes rise with age."""
    coded = encode(column)
    if coded.values.dtype.kind == "b":
        raise DtmsError(f"Column {name!r} holds true and false, not numbers. Name the age column.")
    numbers = as_written(to_numbers(coded.values, name))
    if (np.diff(numbers) > 0).all():
        return Coded(coded.codes, pd.Index(numbers))
    ages, table = np.unique(numbers, return_inverse=True)
    return Coded(recode(coded.codes, table), pd.Index(ages))


def complete_numbers(frame: pd.DataFrame, name: Hashable, what: str) -> Array:
    """A numeric column of a small table, in which nothing may be missing."""
    values = to_numbers(get(frame, find(frame, name, f"{what} needs it.")), name)
    if np.isnan(values).any():
        rows = listing(frame.index[np.isnan(values)])
        raise DtmsError(f"{what} has no {name!r} in rows {rows}. Fill it in, or drop those rows.")
    return values
