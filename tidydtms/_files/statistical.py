"""Stata, SPSS and SAS files, read with pyreadstat."""

from __future__ import annotations

import codecs
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.errors import DataWarning, DtmsError, needs_extra, warn
from tidydtms._files.source import Source

FORMATS = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
"""For each file ending, pyreadstat's name for the format."""
_DATE_FORMATS = [
    (("dta",), r"%-?t?d", "1960-01-01", "D"),
    (("dta",), r"%-?t[cC]", "1960-01-01", "ms"),
    (("dta",), r"%-?tm", "1960-01", "M"),
    (("dta",), r"%-?tq", "1960-01", "3M"),
    (("sav", "por"), r"MOYR|QYR|WKYR", "1582-10-14", "s"),
    (("sas7bdat", "xport"), r"MONYY|YYMM|YYQ|YYMON|MMYY|MMDDYY|DDMMYY", "1960-01-01", "D"),
]
"""Dates that pyreadstat may leave as numbers. Each entry has the file formats, a pattern for the
column's display format, the date that 0 stands for, and numpy's name for the unit of time."""
_NUMBERS_WITH_GAPS = ("integer", "integer-na", "mixed-integer-float")
"""What pandas infers for whole numbers with missing values, which pyreadstat gives as objects."""


def read_statistical(source: Source, file: Path, kind: str) -> pd.DataFrame:
    """Read `file`, which is the source's own or an unpacked copy, in the format `kind`."""
    with needs_extra("io", f"Reading {source.name}"):
        import pyreadstat
    read = getattr(pyreadstat, f"read_{kind}")
    options: dict[str, object] = {}
    if source.encoding is not None:
        options["encoding"] = _iconv_name(source.encoding)
    if source.columns is not None:
        _, metadata = read(str(file), metadataonly=True, **options)
        options["usecols"] = source.chosen_columns(metadata.column_names)
    with source.opened(file) as stream:
        frame, metadata = read(stream, dates_as_pandas_datetime=True, **options)
    for name in frame.columns[frame.dtypes == "object"]:
        if pd.api.types.infer_dtype(frame[name]) in _NUMBERS_WITH_GAPS:
            frame[name] = frame[name].astype(float)
    for name in frame.select_dtypes("number"):
        frame[name] = _as_dates(frame[name], kind, metadata.original_variable_types.get(name) or "")
    frame = source.labelled(frame, metadata.variable_value_labels)
    if source.encoding is None and kind == "dta":
        _warn_of_code_page(frame, file, source.name)
    return frame


def _as_dates(values: pd.Series[Any], kind: str, display_format: str) -> pd.Series[Any]:
    """Convert numbers that are displayed as dates. A month or quarter becomes its first day."""
    for kinds, pattern, origin, unit in _DATE_FORMATS:
        if kind in kinds and re.match(pattern, display_format):
            units = np.nan_to_num(values.to_numpy(float, na_value=np.nan)).astype(np.int64)
            dates = (np.datetime64(origin) + units.astype(f"m8[{unit}]")).astype("M8[ms]")
            return pd.Series(dates, values.index).where(values.notna())
    return values


def _iconv_name(encoding: str) -> str:
    """Translate any of Python's names for an encoding to that of iconv, which pyreadstat uses."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        raise DtmsError(f"Unknown `encoding` {encoding!r}. Use a name such as 'cp1252'.") from None
    special = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8", "shift_jis": "SHIFT_JIS"}
    return special.get(name, name.replace("iso8859", "iso-8859").replace("_", "-").upper())


def _warn_of_code_page(frame: pd.DataFrame, file: Path, name: str) -> None:
    """Warn of text beyond ASCII in a Stata file before format 118, the first to be UTF-8."""
    with file.open("rb") as opened:
        release = re.search(rb"<release>(\d+)", opened.read(64))
    if release and int(release[1]) >= 118:
        return
    texts = (v for _, column in frame.items() if column.dtype.kind == "O" for v in column.unique())
    example = next((v for v in texts if isinstance(v, str) and not v.isascii()), None)
    if example is not None:
        warn(
            DataWarning,
            f"{name} does not say what its code page is, and one of its texts was read as "
            f"{example!r}. Pass encoding='cp1252' to confirm a Western one, "
            "or the right code page.",
        )
