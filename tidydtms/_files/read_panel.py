"""Reading a panel from a file in any common format."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import warnings
import zipfile
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from tidydtms._core.errors import DtmsError, check_choice, listing, needs_extra, warn
from tidydtms._core.labels import position, text
from tidydtms._files.delimited import decode, read_cells
from tidydtms._files.parsing import HEAD, find_header, to_frame

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
_STATISTICAL = {
    ".dta": "dta",
    ".sav": "sav",
    ".zsav": "sav",
    ".por": "por",
    ".sas7bdat": "sas7bdat",
    ".xpt": "xport",
}
_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}


def read_panel(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    table: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Stata, SPSS, SAS or R file.

    In text and workbooks, titles above the header and empty rows are passed over, spaces are
    trimmed, and ".", "NA" and blanks are missing; "None" stays a label, and "007" stays text.
    Value labels become categories, in the order of their codes. Formats other than text and
    Parquet need the extra `io`.

    Parameters
    ----------
    path : path
        The file. Text may be compressed.
    encoding, sep, decimal : str, optional
        The code page, the separator and the decimal mark. Each is detected where the file shows it.
    table : str, optional
        The sheet of a workbook, or the object in an R workspace, where there are several.

    Examples
    --------
    >>> import pathlib, tempfile, tidydtms
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "panel.csv")
    ...     _ = path.write_text("My panel\\n\\nid;age;state\\n007;50,5;None\\n007;51,5;Mild\\n")
    ...     tidydtms.read_panel(path)
        id   age state
    0  007  50.5  None
    1  007  51.5  Mild
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    file = Path(path).expanduser()
    try:
        return _read(file, encoding, sep, decimal, table)
    except (DtmsError, Warning, MemoryError):
        raise
    except Exception as error:  # each format's reader has errors of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise DtmsError(
            f"Cannot read {file}: {cause}. Check the path, and that the file is whole and of the "
            "format that its ending says."
        ) from error


def _read(
    file: Path, encoding: str | None, sep: str | None, decimal: str | None, table: str | None
) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if file.is_dir() or suffix in (".parquet", ".pq"):
        return pd.read_parquet(file)
    with file.open("rb") as opened:
        start = opened.read(8)
    if start.startswith(b"PAR1"):
        return pd.read_parquet(file)
    if suffix in _STATISTICAL:
        return _read_statistical(file, _STATISTICAL[suffix], encoding)
    if suffix in (".rds", ".rda", ".rdata"):
        return _read_r(file, encoding, table)
    if suffix in _WORKBOOKS and (suffix != ".xls" or start.startswith(b"\xd0\xcf")):
        return to_frame(_read_sheet(file, table), decimal, ".", file.name)
    cells, sep = read_cells(decode(_unpacked(file), encoding, file.name), sep, file.name)
    return to_frame(cells, decimal, None if sep == ";" else ".", file.name)


def _unpacked(file: Path) -> bytes:
    data = file.read_bytes()
    if data.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise DtmsError(
                    f"{file.name} is an archive of {len(names)} files. Unpack it or, if it is a "
                    "workbook, give it the ending .xlsx."
                )
            return archive.read(names[0])
    module = next((module for magic, module in _COMPRESSED.items() if data.startswith(magic)), None)
    return data if module is None else bytes(module.decompress(data))


def _choose(tables: dict[str, pd.DataFrame], table: str | None, file: Path) -> pd.DataFrame:
    names = list(tables)
    if table is not None:
        return tables[names[position(f"table in {file.name}:", table, names)]]
    likely = [n for n in names if len(tables[n]) > 1 and tables[n].shape[1] > 2] or names
    if len(likely) != 1:
        raise DtmsError(
            f"{file.name} holds {len(likely)} tables: {listing(likely, 20)}. Name one in `table`."
        )
    return tables[likely[0]]


def _read_sheet(file: Path, table: str | None) -> pd.DataFrame:
    with needs_extra("io", f"Reading {file.name}"):
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    cells = _choose(sheets, table, file)
    return cells.iloc[find_header(cells.head(HEAD).to_numpy().tolist(), file.name) :]


def _read_statistical(file: Path, kind: str, encoding: str | None) -> pd.DataFrame:
    with needs_extra("io", f"Reading {file.name}"):
        import pyreadstat
    options = {} if encoding is None else {"encoding": encoding}
    frame, about = getattr(pyreadstat, f"read_{kind}")(str(file), **options)
    for name, labels in about.variable_value_labels.items():
        present = set(frame[name].dropna().unique())
        if present <= labels.keys():
            order = dict.fromkeys(labels[code] for code in sorted(present))
            frame[name] = pd.Categorical(frame[name].map(labels), categories=list(order))
        elif labelled := sorted(present & labels.keys()):
            shown = ", ".join(f"{text(code)} = {labels[code]!r}" for code in labelled[:5])
            warn(
                f"Only some values of column {name!r} in {file.name} have labels ({shown}), so it "
                "keeps its codes. Set those that mean missing to missing."
            )
    return pd.DataFrame(frame)


def _read_r(file: Path, encoding: str | None, table: str | None) -> pd.DataFrame:
    with needs_extra("io", f"Reading {file.name}"):
        import rdata
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor|Unknown file type|Wrong extension")
        parsed = rdata.parser.parse_file(file)
        content = rdata.conversion.convert(parsed, default_encoding=encoding)
    objects = content if isinstance(content, dict) else {file.stem: content}
    frames = {str(name): v for name, v in objects.items() if isinstance(v, pd.DataFrame)}
    return _choose(frames, table, file).rename(columns=str).reset_index(drop=True)
