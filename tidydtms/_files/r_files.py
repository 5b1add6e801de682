"""Data frames in R files, with the classes that their columns can have."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._core.errors import DataWarning, needs_extra, warn


class _Labelled(NamedTuple):
    codes: Any
    labels: dict[Any, str]


class RFrame(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]]


def _numbers(values: Any) -> Any:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _labelled(values: Any, attributes: Mapping[str, Any]) -> _Labelled:
    codes, named = pd.Series(values), attributes.get("labels")
    low, high = attributes.get("na_range", (None, None))
    codes = codes.mask(codes.isin(list(attributes.get("na_values", []))))
    codes = codes if low is None else codes.mask(codes.between(low, high))
    if named is None:
        return _Labelled(codes, {})
    names = map(str, named.coords[named.dims[0]].to_numpy())
    return _Labelled(codes, dict(zip(named.to_numpy().tolist(), names, strict=True)))


def _integer64(values: Any, _: Mapping[str, Any]) -> Any:
    """bit64 keeps each integer in the bits of a double, with the lowest for missing."""
    whole = np.ascontiguousarray(np.ma.getdata(values), dtype=float).view(np.int64)
    return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)


def _factor(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A level that is NA, as from addNA(), is missing."""
    levels = pd.Series(list(attributes["levels"]), dtype=object)
    place = np.append(np.where(levels.isna(), 0, levels.notna().cumsum()), 0) - 1
    codes = np.nan_to_num(_numbers(values)).astype(int) - 1
    ordered = "ordered" in attributes["class"]
    return pd.Categorical.from_codes(place[codes], pd.Index(map(str, levels.dropna())), ordered)


def _data_frame(columns: Mapping[str, Any], _: Mapping[str, Any]) -> RFrame:
    plain: dict[str, Any] = {}
    labels = {str(n): c.labels for n, c in columns.items() if isinstance(c, _Labelled)}
    for name, column in columns.items():
        values = column.codes if isinstance(column, _Labelled) else column
        if isinstance(values, RFrame):
            plain |= {f"{name}.{inner}": part for inner, part in values.frame.items()}
        elif getattr(values, "ndim", 1) == 2:  # as from scale() or poly()
            matrix = _numbers(values) if values.dtype.kind in "iufb" else np.asarray(values)
            suffixes = [f".{i + 1}" * (matrix.shape[1] > 1) for i in range(matrix.shape[1])]
            plain |= {
                f"{name}{suffix}": part for suffix, part in zip(suffixes, matrix.T, strict=True)
            }
        else:
            plain[str(name)] = values
    import rdata

    rows = {"row.names": range(len(next(iter(plain.values()), [])))}
    frame = rdata.conversion.dataframe_constructor(plain, rows)
    return RFrame(frame.reset_index(drop=True), labels)


_CLASSES = {
    "data.frame": _data_frame,
    "factor": _factor,
    "ordered": _factor,
    "haven_labelled": _labelled,
    "labelled": _labelled,
    "integer64": _integer64,
    "Date": lambda values, _: pd.to_datetime(_numbers(values), unit="D"),
    "POSIXct": lambda values, _: pd.to_datetime(_numbers(values), unit="s", utc=True),
}


def read_frames(file: Path, encoding: str | None) -> dict[str, RFrame]:
    with needs_extra("io", f"Reading {file.name}"):
        import rdata

        from tidydtms._files.r_parser import Converter, parse

    classes: Any = {**rdata.conversion.DEFAULT_CLASS_MAP, **_CLASSES}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        content = Converter(classes, default_encoding=encoding).convert(parse(file))
    expected = ("Missing constructor", "Unknown file type", "Wrong extension")
    for message in dict.fromkeys(str(one.message) for one in caught):
        if not message.startswith(expected):
            warn(
                DataWarning,
                f"While reading {file.name}: {message} Check its texts, or pass `encoding`.",
            )
    objects = content if isinstance(content, dict) else {file.stem: content}
    return {str(name): value for name, value in objects.items() if isinstance(value, RFrame)}
