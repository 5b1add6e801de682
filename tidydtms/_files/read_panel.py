"""`read_panel`, which tells a file's format and passes the file to the reader for that format."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tidydtms._core.errors import DtmsError, check_choice, needs_extra
from tidydtms._files.delimited import read_text
from tidydtms._files.parsing import HEADER_ROWS, find_header, to_frame
from tidydtms._files.source import Source
from tidydtms._files.statistical import FORMATS, read_statistical

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


def read_panel(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    table: str | None = None,
    columns: Any = None,
    labels: Any = True,
) -> pd.DataFrame:
    """Read delimited text, or an Excel, Parquet, Feather, Stata, SPSS, SAS or R file.

    In text and workbooks, titles above the header and empty rows are passed over, spaces are
    trimmed, and ".", "NA" and blanks are missing; "None" stays a label, and "007" stays text.
    Value labels become categories, in the order of their codes. Formats other than text,
    Parquet and Feather need the extra `io`.

    Parameters
    ----------
    path : path
        The file. Text, Stata, SPSS and SAS files may be compressed.
    encoding, sep, decimal : str, optional
        The code page, the separator and the decimal mark. Each is detected if the file shows it.
    table : str, optional
        The sheet of a workbook, or the object in an R workspace, where there are several.
    columns : name or list, optional
        Names, or patterns such as "r*agey_e", in any letter case. The other columns are not
        loaded, except in workbooks and R files.
    labels : bool or list
        Whether value labels replace codes, or the columns in which they do.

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
        return _read(Source(file, encoding, sep, decimal, table, columns=columns, labels=labels))
    except (DtmsError, Warning, MemoryError):
        raise
    except Exception as error:  # each format's reader has errors of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise DtmsError(
            f"Cannot read {file}: {cause}. Check the path, and that the file is whole and of the "
            "format that its ending says."
        ) from error


def _read(source: Source) -> pd.DataFrame:
    """Choose the reader by the file's first bytes and its ending. What is not known is text."""
    if source.path.is_dir():
        return _read_columnar(source, "parquet")
    suffix = source.path.suffix.lower()
    with source.path.open("rb") as opened:
        start = opened.read(8)
    if start.startswith(b"ARROW1"):
        return _read_columnar(source, "feather")
    if start.startswith(b"PAR1") or suffix in (".parquet", ".pq"):
        return _read_columnar(source, "parquet")
    if suffix in FORMATS:
        return read_statistical(source, source.path, FORMATS[suffix])
    if suffix in (".rds", ".rda", ".rdata"):
        with needs_extra("io", f"Reading {source.name}"):
            from tidydtms._files.r_files import read_r
        return read_r(source)
    # An .xls file that does not begin like a workbook is text under a wrong name.
    if suffix in _WORKBOOKS and (suffix != ".xls" or start.startswith(b"\xd0\xcf")):
        return _read_workbook(source)
    with source.unpacked() as (stream, inner_name):
        for name in (inner_name, source.path.stem):  # the stem of "a.dta.gz" is "a.dta"
            if kind := FORMATS.get(Path(name).suffix.lower()):
                with tempfile.TemporaryDirectory() as folder:
                    with Path(folder, "unpacked").open("wb") as copy:
                        shutil.copyfileobj(stream, copy)
                    return read_statistical(source, Path(copy.name), kind)
        cells, sep = read_text(source, stream)
    # Semicolons often go with decimal commas, so there a point need not be the decimal mark.
    return to_frame(source, cells, point_is_usual=sep != ";")


def _read_columnar(source: Source, kind: str) -> pd.DataFrame:
    """Read a Parquet or Feather file, or a folder of Parquet files."""
    from pyarrow import dataset

    stored = dataset.dataset(source.path, format=kind, partitioning="hive")
    table = stored.to_table(columns=source.chosen_columns(stored.schema.names))
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        # pandas turns integers with gaps into floats, which would merge distinct ids beyond 2**53.
        gaps = pa.types.is_integer(column.type) and 0 < column.null_count < len(column)
        if gaps and name in frame and max(map(abs, pc.min_max(column).as_py().values())) >= 2**53:
            frame[name] = pd.array(column.to_pylist())
    return frame


def _read_workbook(source: Source) -> pd.DataFrame:
    """Read one sheet as a grid of cells, which are then interpreted like those of a text file."""
    with needs_extra("io", f"Reading {source.name}"):
        sheets = pd.read_excel(
            source.path, None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    cells = sheets[source.chosen_table(sheets)]
    header = find_header(cells.head(HEADER_ROWS).to_numpy().tolist(), source.name)
    return to_frame(source, cells.iloc[header:], point_is_usual=True)
