"""Stata, SPSS and SAS files."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.errors import DataWarning, DtmsError, needs_extra, warn
from tidydtms._files.selection import Selection
from tidydtms._files.streams import watched

KINDS = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_DATE_FORMATS = {
    (("dta",), r"%-?t?d"): ("1960-01-01", "D", 1),
    (("dta",), r"%-?t[cC]"): ("1960-01-01", "ms", 1),
    (("dta",), r"%-?tm"): ("1960-01", "M", 1),
    (("dta",), r"%-?tq"): ("1960-01", "M", 3),
    (("sav", "por"), r"MOYR|QYR|WKYR"): ("1582-10-14", "s", 1),
    (("sas7bdat", "xport"), r"MONYY|YYMM|YYQ|YYMON|MMYY|MMDDYY|DDMMYY"): ("1960-01-01", "D", 1),
}
"""For some kinds of file and a format: the origin, a unit, and how many of those one counts for."""


def read_statistical(
    file: Path, kind: str, encoding: str | None, selection: Selection
) -> pd.DataFrame:
    with needs_extra("io", f"Reading {selection.file}"):
        import pyreadstat
    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, object] = {} if encoding is None else {"encoding": _iconv_name(encoding)}
    if selection.columns is not None:
        names = read(str(file), metadataonly=True, **options)[1].column_names
        options["usecols"] = selection.names(names)
    with watched(file, selection.file) as stream:
        frame, about = read(stream, dates_as_pandas_datetime=True, **options)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) in (
            "integer",
            "integer-na",
            "mixed-integer-float",
        ):
            frame[name] = frame[name].astype(float)  # whole numbers with gaps come as objects
    for name in frame.select_dtypes("number"):
        frame[name] = _dated(frame[name], kind, about.original_variable_types.get(name) or "")
    frame = selection.labelled(frame, about.variable_value_labels)
    if encoding is None and _names_no_encoding(file, kind):
        _warn_of_code_page(frame, selection.file)
    return frame


def _dated(values: pd.Series[Any], kind: str, shown_as: str) -> pd.Series[Any]:
    """Dates in the formats that pyreadstat leaves as numbers. A month or a quarter is its first day."""
    for (of_kinds, pattern), (origin, unit, length) in _DATE_FORMATS.items():
        if kind in of_kinds and re.match(pattern, shown_as):
            numbers = values.to_numpy(float, na_value=np.nan) * length
            passed = np.nan_to_num(numbers).astype(np.int64).astype(f"m8[{unit}]")
            dates = (np.datetime64(origin) + passed).astype("M8[ms]")
            return pd.Series(dates, values.index).where(values.notna())
    return values


def _iconv_name(encoding: str) -> str:
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        raise DtmsError(f"Unknown `encoding` {encoding!r}. Use a name such as 'cp1252'.") from None
    special = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "shift_jis": "SHIFT_JIS"}
    return special.get(name, name.replace("iso8859", "iso-8859").replace("_", "-").upper())


def _names_no_encoding(file: Path, kind: str) -> bool:
    """Stata files are UTF-8 from format 118 on. Transport files that are not UTF-8 fail to read."""
    with file.open("rb") as opened:
        release = re.search(rb"<release>(\d+)", opened.read(64))
    return kind == "dta" and (not release or int(release[1]) < 118)


def _warn_of_code_page(frame: pd.DataFrame, name: str) -> None:
    texts = (v for _, column in frame.items() if column.dtype.kind == "O" for v in column.unique())
    example = next((v for v in texts if isinstance(v, str) and not v.isascii()), None)
    if example is not None:
        warn(
            DataWarning,
            f"{name} does not say what its code page is, and one of its texts was read as {example!r}. "
            "Pass encoding='cp1252' to confirm a Western one, or the right code page.",
        )
