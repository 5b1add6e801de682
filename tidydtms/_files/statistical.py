"""Stata, SPSS and SAS files."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

import pandas as pd

from tidydtms._core.errors import DtmsError, needs_extra, warn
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
    frame = selection.labelled(frame, about.variable_value_labels)
    if encoding is None and _names_no_encoding(file, kind):
        _warn_of_code_page(frame, selection.file)
    return frame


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
            f"{name} does not say what its code page is, and one of its texts was read as {example!r}. "
            "Pass encoding='cp1252' to confirm a Western one, or the right code page."
        )
