"""Turn a survey's own coding into plain columns: codes for missing, dates, and compound ids."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.codes import distinct
from tidydtms._core.columns import find, get, is_dates, labelled_codes
from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import as_list, fold
from tidydtms._core.shards import Shards
from tidydtms._panel.options import Columns, PanelOptions

_YEAR = pd.Timedelta(days=365.25)
_ISO_DATE = r"\d{4}-\d\d-\d\d"
_OLDEST = 130
"""Numbers that are mostly above this are not ages in years."""


def missing_codes(
    schema: pd.DataFrame, missing: Any, columns: Columns, used: Sequence[Hashable]
) -> dict[Hashable, list[Any]]:
    """Return the values that mean missing in each of the `used` columns that has any.

    A plain list applies to every column but the id and its parts, since person 999 is a person. A
    code also stands for the value label that `read_panel` put in its place.
    """
    if isinstance(missing, Mapping):
        codes = {find(schema, name, "Check `missing`."): as_list(v) for name, v in missing.items()}
    else:
        ids = (columns.id, *columns.id_parts)
        codes = {name: as_list(missing) for name in used if name not in ids}
    labelled, found = labelled_codes(schema), {}
    for name, values in codes.items():
        folded = set(map(fold, values))
        if values and name in used:
            labels = [label for label, code in labelled.get(name, {}).items() if code in folded]
            found[name] = values + labels
    return found


def decode(
    frames: Shards[pd.DataFrame],
    columns: Columns,
    codes: Mapping[Hashable, list[Any]],
    options: PanelOptions,
) -> Shards[pd.DataFrame]:
    """Decode every piece of a frame, if there is anything to decode."""
    if not codes and columns.birth is None and not columns.id_parts:
        return frames
    return frames.map(_decode, columns, codes).keep()


def _decode(
    frame: pd.DataFrame, columns: Columns, codes: Mapping[Hashable, list[Any]]
) -> pd.DataFrame:
    """Return the frame with its `codes` made missing, its dates made ages, and its id joined.

    The caller's frame is not changed, and shares its other columns with the result.
    """
    frame = frame.copy(deep=False)
    for name, values in codes.items():
        frame[name] = _masked(get(frame, name), values).array
    if columns.birth is not None:
        birth = _dates(get(frame, columns.birth))
        if birth is None:
            raise DtmsError(
                f"`birth` needs dates, but column {columns.birth!r} holds none. Convert it with "
                "pandas.to_datetime()."
            )
        for name in {columns.age, columns.age_end, columns.death_age, columns.alive_until} - {None}:
            dates = _dates(get(frame, name))
            if dates is not None:
                frame[name] = np.asarray((dates - birth) / _YEAR)
            else:
                _check_ages(get(frame, name))
    if columns.id_parts:
        frame[columns.id] = _joined([get(frame, name) for name in columns.id_parts])
    return frame


def _check_ages(column: pd.Series[Any]) -> None:
    """Refuse calendar years and serial dates. Other numbers beside `birth` are taken as ages."""
    if column.dtype.kind in "iuf" and (column > _OLDEST).sum() > column.count() / 2:
        raise DtmsError(
            f"Column {column.name!r} holds numbers such as {column.max():g}, which are neither "
            "dates nor ages in years. Convert it with pandas.to_datetime() to use it with `birth`."
        )


def _masked(column: pd.Series[Any], codes: list[Any]) -> pd.Series[Any]:
    """Return the column with the codes set to missing.

    Codes match as labels do: -9, -9.0 and "-9" are one code, and it also matches "[-9] refused".
    """
    folded = {fold(code) for code in codes}
    found: Any
    if column.dtype.kind in "iuf":
        found = pd.to_numeric(pd.Series(list(folded), dtype=object), errors="coerce").dropna()
        found = found.astype(column.dtype) if column.dtype.kind == "f" else found
    elif column.dtype.kind == "M":
        found = [pd.Timestamp(code) for code in codes if re.match(_ISO_DATE, str(code))]
    else:
        labels = column.cat.categories if column.dtype == "category" else column.dropna().unique()
        found = [v for v in labels if {fold(v), _leading_code(fold(v))} & folded]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column.cat.categories.drop(found))  # in their order
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        column = column.convert_dtypes()  # as floats, large numbers would merge
    return column.mask(column.isin(found))


def _leading_code(label: str) -> str:
    """Return the code at the start of a label such as "[-9]refused", or else the whole label."""
    match = re.match(r"\[(-?\d+)\]|(-\d+|\.[a-z])[.:=]\D", label)
    return (match[1] or match[2]) if match else label


def _dates(column: pd.Series[Any]) -> pd.DatetimeIndex | None:
    """Return a column of typed dates, or of ISO dates as text, as dates. Otherwise return None.

    Other text is not guessed at, since 03/04 may be in March or in April.
    """
    present = column.dropna()
    if column.dtype.kind in "iufbm" or not (
        is_dates(column) or present.astype(str).str.match(_ISO_DATE).all()
    ):
        return None
    try:
        return pd.DatetimeIndex(pd.to_datetime(column, format="ISO8601")).tz_localize(None)
    except (TypeError, ValueError) as error:
        raise DtmsError(
            f"Column {column.name!r} holds a date that cannot be read. Correct it: {error}"
        ) from error


def _joined(parts: list[pd.Series[Any]]) -> pd.Categorical[str]:
    """Return one id that reads as the tuple of its parts, and is missing where any part is."""
    codes = np.array([pd.factorize(part, sort=True)[0] for part in parts])
    whole = np.flatnonzero((codes >= 0).all(axis=0))
    number = distinct(list(codes[:, whole]))[0]
    first = np.unique(number, return_index=True)[1]
    subject = np.full(codes.shape[1], -1)
    subject[whole] = number
    values = zip(*(part.iloc[whole[first]].tolist() for part in parts), strict=True)
    return pd.Categorical.from_codes(subject, pd.Index([str(v) for v in values]))
