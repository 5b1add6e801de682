"""Reading a user's frame: finding its columns, their numbers, and their codes for missing."""

from __future__ import annotations

import json
import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.ages import as_written
from tidydtms._core.arrays import Array
from tidydtms._core.codes import Coded, encode, recode
from tidydtms._core.errors import DataWarning, DtmsError, agreeing, listing, unknown, warn
from tidydtms._core.labels import as_list, fold, free_name, is_number, text

_DATES = {"datetime64", "datetime", "date", "period", "timedelta64", "timedelta", "time"}
_TEXT_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d+|\d\d?/\d{4}|.*[a-zA-Z]{3}.*\d{4}$")


def _conversion(value: object) -> str | None:
    """Return how another library's frame or array becomes a pandas frame, or None if it is none."""
    kind = type(value)
    if isinstance(value, pd.DataFrame | pd.Series):
        return None
    if hasattr(kind, "to_pandas"):  # polars and pyarrow
        return ".to_pandas()"
    if hasattr(kind, "toPandas"):  # Spark
        return ".toPandas()"
    if hasattr(kind, "collect"):
        return ".collect().to_pandas()"
    if hasattr(kind, "compute"):  # Dask
        return ".compute()"
    return "pandas.DataFrame(array, columns=[...])" if isinstance(value, np.ndarray) else None


def check_frame(value: object, what: str = "", *, or_else: bool = False) -> None:
    """Refuse anything that is no pandas frame, and say how to convert it.

    `what` names the argument. With `or_else`, it also takes other things, which the caller checks:
    only the frames and arrays of other libraries are refused.
    """
    way = _conversion(value)
    if isinstance(value, pd.DataFrame) or (or_else and way is None):
        return
    if isinstance(value, pd.Series):
        way = ".reset_index() or .to_frame()"
    elif isinstance(value, Mapping | list | tuple):
        way = "pandas.DataFrame(data)"
    library = type(value).__module__.partition(".")[0]
    kind = type(value).__name__ if library == "builtins" else f"{library}.{type(value).__name__}"
    way_out = f" Convert it with {way}." if way else ""
    if isinstance(value, str | PurePath):
        way_out = " Read a file with tidydtms.read_panel()."
    raise DtmsError(
        f"A pandas DataFrame is needed {f'for {what}' if what else 'here'}, not {kind}.{way_out}"
    )


def column_names(frame: pd.DataFrame) -> list[Hashable]:
    """Return the names of the columns, and then those of the index levels."""
    check_frame(frame)
    levels = [n for n in frame.index.names if n is not None and n not in frame.columns]
    return [*frame.columns, *levels]


def look_for(frame: pd.DataFrame, name: Hashable) -> Hashable | None:
    """Return the column or index level called `name` in any letter case, or else None."""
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
    """Return what `look_for` finds, or raise an error that ends in `hint`."""
    found = look_for(frame, name)
    if found is None:
        raise unknown("column", name, column_names(frame), hint)
    return found


def get(frame: pd.DataFrame, name: Any) -> pd.Series[Any]:
    """Return a column or an index level, by its exact name."""
    column: pd.Series[Any] = (
        frame[name] if name in frame.columns else pd.Series(frame.index.get_level_values(name))
    )
    return column


def get_rows(frame: pd.DataFrame, name: Hashable, rows: Array) -> pd.Series[Any]:
    """Return a column's values at these positions, with a new index."""
    return get(frame, name).iloc[rows].reset_index(drop=True)


def carry_over(
    frame: pd.DataFrame, names: Sequence[Hashable], rows: Array, taken: Collection[Hashable]
) -> dict[Hashable, object]:
    """Return some rows of these columns, by name. A name in `taken` gets an underscore."""
    new_names = [free_name(str(n), [*taken, *names]) if n in taken else n for n in names]
    return {new: get_rows(frame, name, rows) for new, name in zip(new_names, names, strict=True)}


def is_dates(values: pd.Series[Any] | pd.Index[Any]) -> bool:
    return values.dtype.kind in "mM" or pd.api.types.infer_dtype(values) in _DATES


def to_numbers(values: pd.Series[Any] | pd.Index[Any], name: Hashable) -> Array:
    """Return numbers, or numeric text, as floats with NaN for missing. Refuse anything else."""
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
            dated = _TEXT_DATE.match(text(wrong[0]))
            hint = " For ages from dates, name the dates of birth in `birth`." if dated else ""
            raise DtmsError(
                f"Column {name!r} holds values that are not numbers: {listing(wrong)}. "
                f"Correct them, or set them to missing.{hint}"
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
    """Return a numeric column in which nothing may be missing. `what` names the table in errors."""
    values = to_numbers(get(frame, find(frame, name, f"{what} needs it.")), name)
    if np.isnan(values).any():
        rows = frame.index[np.isnan(values)]
        raise DtmsError(
            f"{what} has no {name!r} in {agreeing(rows, 'row', 'rows')} {listing(rows)}. Fill it "
            f"in, or drop {agreeing(rows, 'that row', 'those rows')}."
        )
    return values


_CODE = re.compile(r"-[1-9]|-1\d|-?(9+[5-9]|9{2,}\.9+|7{2,}|8{2,})")
"""Numbers that surveys use for missing: -1 to -19, and such as 97, 998, 99.9, 77 and 888."""
_CODE_LABEL = re.compile(
    r"\.[a-z]?(\W.*)?|\[-\d+\].*|-\d+[.:=]? ?[^\W\d]{2}.*|refus(ed|al)|don.?t know|no answer"
    r"|missing|unknown|dk|n/a|inap(plicable)?|not (applicable|ascertained)",
    re.IGNORECASE,
)
"""Labels that surveys use for missing, such as ".r", "[-9] refused" and "don't know"."""
_LABELLED = "dtms_labelled_codes"
"""The key in a frame's `attrs` for the codes behind labels, as JSON, which is cheap to copy."""


def note_labelled_codes(frame: pd.DataFrame, labels: Mapping[str, Mapping[str, str]]) -> None:
    """Keep each column's {label: code} with the frame, so that `missing` can still name a code."""
    if any(labels.values()):
        frame.attrs[_LABELLED] = json.dumps(labels)


def labelled_codes(frame: pd.DataFrame) -> dict[Any, dict[str, str]]:
    """Return what `note_labelled_codes` kept."""
    return dict(json.loads(getattr(frame, "attrs", {}).get(_LABELLED, "{}")))


def is_confirmed(missing: Any, column: Hashable) -> bool:
    """Return whether the `missing` option settles a column, by naming it or by being empty."""
    if isinstance(missing, Mapping) and missing:
        return fold(column) in map(fold, missing)
    return missing is not None and not as_list(missing)


def outermost(column: pd.Series[Any]) -> Array:
    """Return a column's lowest and highest numbers, enough to tell whether any is a code."""
    if column.dtype.kind not in "iuf":
        return np.empty(0)
    values = np.asarray(column.dropna() if column.hasnans else column)
    ends = np.array([values.min(), values.max()] if len(values) else [], dtype=float)
    if not any(_CODE.fullmatch(text(end)) for end in ends):
        return ends
    some = np.unique(np.append(values[:: len(values) // 1000 + 1], ends))
    if ends[0] >= 0 and np.diff(some).max(initial=0) < (ends[1] - ends[0]) / 20:
        return some  # A sample already shows that no gap is wide, as with ages that reach 99.
    values = np.sort(pd.unique(values).astype(float))
    return np.concatenate([values[:200], values[-200:]])


def outlying_codes(values: Array) -> list[float]:
    """Return the values that look like codes for missing, given distinct and rising numbers.

    A code has a typical form, and stands apart from the usual values at either end. The gap to it
    must be wider than the whole range of the usual values. If those are never negative, a negative
    code need only break their spacing. So -9 or -1 beside 1 to 4 is a code, and so is 999 beside
    ages. But -1 beside 0 and 1 is not, nor is 99 among ages.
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
    """Warn of a column's distinct numbers or labels that look like codes for missing."""
    if not isinstance(values, np.ndarray):
        words = [value for value in values if _CODE_LABEL.fullmatch(text(value))]
        numbers = np.array([float(text(v)) for v in values if is_number(text(v))])
    else:
        words, numbers = [], values
    found = [*words, *(int(c) if c.is_integer() else c for c in outlying_codes(np.unique(numbers)))]
    if found:
        warn(
            DataWarning,
            f"Column {column!r} holds {listing(found)}, which may mean missing but "
            f"{agreeing(found, 'is', 'are')} taken at face value. Pass "
            f"missing={{{column!r}: {found!r}}}, or missing={{{column!r}: []}} if all values are "
            "real. A label that means alive in an unknown state belongs in `unknown`.",
        )
