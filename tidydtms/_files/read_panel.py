"""Reading a panel from a file in any common format."""

from __future__ import annotations

import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tidydtms._core.errors import DtmsError, check_choice, listing, needs_extra
from tidydtms._core.labels import position
from tidydtms._files.delimited import read_cells
from tidydtms._files.parsing import HEAD, find_header, to_frame
from tidydtms._files.r_files import read_frames
from tidydtms._files.selection import Selection
from tidydtms._files.statistical import KINDS, read_statistical
from tidydtms._files.streams import unpacked

# Parquet and Feather files, and folders of Parquet.


def read_columnar(file: Path, kind: str, selection: Selection) -> pd.DataFrame:
    from pyarrow import dataset

    source = dataset.dataset(file, format=kind, partitioning="hive")
    table = source.to_table(columns=selection.names(source.schema.names))
    frame: pd.DataFrame = table.to_pandas(date_as_object=False)
    for name, column in zip(table.column_names, table.columns, strict=True):
        gaps = (
            name in frame
            and pa.types.is_integer(column.type)
            and 0 < column.null_count < len(column)
        )
        # As floats, ids beyond 2**53 would merge.
        if gaps and max(abs(limit) for limit in pc.min_max(column).as_py().values()) >= 2**53:
            frame[name] = pd.array(column.to_pylist())
    return frame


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
        The code page, the separator and the decimal mark. Each is detected where the file shows it.
    table : str, optional
        The sheet of a workbook, or the object in an R workspace, where there are several.
    columns : name or list, optional
        Names, or patterns such as "r*agey_e", in any letter case. Nothing else is loaded, except
        of workbooks and R files.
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
        return _read(file, encoding, sep, decimal, table, Selection(file.name, columns, labels))
    except (DtmsError, Warning, MemoryError):
        raise
    except Exception as error:  # each format's reader has errors of its own
        cause = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise DtmsError(
            f"Cannot read {file}: {cause}. Check the path, and that the file is whole and of the "
            "format that its ending says."
        ) from error


def _read(
    file: Path,
    encoding: str | None,
    sep: str | None,
    decimal: str | None,
    table: str | None,
    selection: Selection,
) -> pd.DataFrame:
    suffix = file.suffix.lower()
    if file.is_dir():
        return read_columnar(file, "parquet", selection)
    with file.open("rb") as opened:
        start = opened.read(8)
    if start.startswith((b"PAR1", b"ARROW1")) or suffix in (".parquet", ".pq"):
        return read_columnar(
            file, "feather" if start.startswith(b"ARROW1") else "parquet", selection
        )
    if suffix in KINDS:
        return read_statistical(file, KINDS[suffix], encoding, selection)
    if suffix in (".rds", ".rda", ".rdata"):
        found = read_frames(file, encoding)
        frame, labels = found[_choose({name: r.frame for name, r in found.items()}, table, file)]
        return selection.labelled(selection.of(frame).copy(), labels)
    if suffix in _WORKBOOKS and (suffix != ".xls" or start.startswith(b"\xd0\xcf")):
        return selection.of(to_frame(_read_sheet(file, table), decimal, ".", file.name))
    with unpacked(file) as (stream, inner):
        kinds = [KINDS.get(Path(name).suffix.lower()) for name in (inner, file.stem)]
        if kind := kinds[0] or kinds[1]:
            with tempfile.TemporaryDirectory() as folder:
                with Path(folder, "unpacked").open("wb") as plain:
                    shutil.copyfileobj(stream, plain)
                return read_statistical(Path(plain.name), kind, encoding, selection)
        cells, sep = read_cells(stream, encoding, sep, selection)
    return selection.of(to_frame(cells, decimal, None if sep == ";" else ".", file.name))


def _choose(tables: dict[str, pd.DataFrame], table: str | None, file: Path) -> str:
    names = list(tables)
    if table is not None:
        return names[position(f"table in {file.name}:", table, names)]
    likely = [n for n in names if len(tables[n]) > 1 and tables[n].shape[1] > 2] or names
    if not likely:
        raise DtmsError(f"{file.name} holds no table. In R, save the panel as a data frame.")
    if len(likely) > 1:
        raise DtmsError(
            f"{file.name} holds {len(likely)} tables: {listing(likely, 20)}. Name one in `table`."
        )
    return likely[0]


def _read_sheet(file: Path, table: str | None) -> pd.DataFrame:
    with needs_extra("io", f"Reading {file.name}"):
        sheets = pd.read_excel(
            file, None, header=None, dtype=object, na_filter=False, engine="calamine"
        )
    cells = sheets[_choose(sheets, table, file)]
    return cells.iloc[find_header(cells.head(HEAD).to_numpy().tolist(), file.name) :]
