"""From a grid of cells, as people typed them in a text file or a workbook, to a data frame.

`find_header` finds the row of column names. `to_frame` leaves out empty rows and notes, and gives
each column its type. It works on the distinct cells of a column, which in a panel are few.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, agreeing, listing, warn
from tidydtms._core.labels import text
from tidydtms._files.source import Source

HEADER_ROWS = 300
"""The number of rows that are searched for the header."""
_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "NULL", "<NA>"}
"""Cells that are missing in any column."""
_MISSING_NUMBER = re.compile(r"na|n\.a\.?|nan|null|none|-+|\u2013|\u2014|\.\.+|\.[a-z]", re.I)
"""Cells that are missing only in a column of numbers. Elsewhere, "None" may be a state."""
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_CODE = re.compile(r"0\d+|\d{19,}")
"""Digits that stay text: those with a leading zero, and those that may not fit in 64 bits."""
_IDENTIFIER = re.compile(r"id$|^id|person|subject|patient|psu|cluster|house", re.I)
"""Names of columns that identify people or clusters."""
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.I)
_UNIT = re.compile(
    r"[-=_+:*#%\u2013\u2014 ]+|[(\[<].*[)\]>]|(in )?(years|yrs?|months|weeks|days)|kg|cm|"
    r"number|numeric|count|int(eger)?|float|double|text|str(ing)?|char(acter)?|label|code|"
    r"categor(y|ical)|factor|units?|[dmy]{2,4}([-/.][dmy]{2,4})+",
    re.I,
)
"""Cells that describe a column and do not name it: a rule of dashes, a unit or a type."""
_ROLES = {"id", "age", "state", "origin", "destination"}
"""The default names of a panel's columns."""
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
        r"([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
"""A number under each decimal mark. The other mark, a space or ' may group thousands."""


def clean(cell: Any) -> Any:
    """Return a cell without outer or invisible spaces, or None if it is missing."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    cell = re.sub("[\u00a0\u202f\u2009]", " ", re.sub("[\u200b\ufeff]", "", cell))
    cell = unicodedata.normalize("NFC", cell).strip()
    return None if cell in _MISSING else cell


def _is_number(cell: Any, marks: str = ".,") -> bool:
    """Whether a cell is a number under any of these decimal marks. \\u2212 is a typeset minus."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool)
    return any(_NUMBER[mark].fullmatch(cell.replace("\u2212", "-")) for mark in marks)


def _is_value(cell: Any) -> bool:
    """Whether a filled cell is a number, a date or another typed value, and so not a word."""
    return _is_number(cell) or not isinstance(cell, str) or bool(_DATE.fullmatch(cell))


def _filled(cells: Sequence[Any]) -> list[Any]:
    """Return the cleaned cells that are not missing."""
    return [cell for cell in cells if cell is not None]


def _describes(filled: Sequence[Any]) -> bool:
    """Whether most of a row's filled cells are units, types or dashes."""
    return 2 * sum(bool(_UNIT.fullmatch(str(cell))) for cell in filled) > len(filled)


def find_header(rows: Sequence[Sequence[Any]], name: str) -> int:
    """Return the position of the row of column names.

    The candidates run from the first row that is about as wide as the table, up to the first row
    with a number or a date. A row of units or dashes loses, and otherwise the widest wins. Among
    equals, names are told from the labels that describe them: they have no spaces, are the default
    names, and are not capitalised. If all that is equal, the top row wins.
    """
    rows = [list(map(clean, row)) for row in rows]
    filled = list(map(_filled, rows))
    if max(map(len, filled), default=0) < 2:
        raise DtmsError(f"{name} is empty, or has one column only. A panel needs several columns.")
    top = _below_titles(filled)
    width = max(map(len, filled[top:]))
    first = next(i for i in range(top, len(rows)) if len(filled[i]) >= max(2, 0.6 * width))
    data = next((i for i in range(first, len(rows)) if any(map(_is_value, filled[i]))), first)
    # Column names may be numbers, such as years. But if the first two rows have their numbers in
    # the same places, both are data.
    first_two = [row for row in filled[first:] if row][:2]
    numeric = [list(map(_is_number, row)) for row in first_two]
    if any(numeric[0]) and numeric[1:] == numeric[:1]:
        raise DtmsError(
            f"{name} has no header: its first row is {listing(filled[first])}. Add column names."
        )

    def rank(i: int) -> tuple[int, ...]:
        cells = list(map(str, filled[i]))
        return (
            len(cells) >= 0.6 * width and not _describes(cells),
            len(cells),
            not any(" " in cell for cell in cells),
            sum(cell.lower() in _ROLES for cell in cells),
            -sum(cell[0].isupper() and not cell.isupper() for cell in cells),
            -i,
        )

    candidates = [first, *(i for i in range(first + 1, data) if not _recurs(rows, i))]
    header = max(candidates, key=rank)
    rival = next(i for i in candidates if rank(i)[:4] == rank(header)[:4])
    if rival < header:  # only the capitals speak against it
        warn(
            DataWarning,
            f"The row {listing(filled[rival])} in {name} was left out as labels, and the names "
            f"taken from the row {listing(filled[header])}. Delete the one that is not the header.",
        )
    return header


def _below_titles(filled: list[list[Any]]) -> int:
    """Return the row at which the table starts if a blank row sets it off from titles, or else 0.

    Width alone cannot tell, since a title that is split at the separator may be the widest row.
    """
    widths = [len(row) for row in filled if row]
    usual = max(set(widths), key=widths.count)
    start = next(i for i, row in enumerate(filled) if len(row) == usual)
    titled = start and not filled[start - 1] and not any(map(_is_value, filled[start]))
    return start if titled else 0


def _recurs(rows: Sequence[Sequence[Any]], row: int) -> bool:
    """Whether a cell of this row comes again below it in a row of data, so that it is data too."""
    data = (other for other in rows[row + 1 :] if any(map(_is_value, _filled(other))))
    pairs = (pair for other in data for pair in zip(rows[row], other, strict=False))
    return any(cell is not None and cell == below for cell, below in pairs)


class _Column(NamedTuple):
    """A column as its distinct cells, cleaned, and the position of each row's cell among them."""

    cells: list[Any]
    codes: Array


def to_frame(source: Source, grid: pd.DataFrame, point_is_usual: bool) -> pd.DataFrame:
    """Return the chosen columns of a grid of cells whose first row is the header.

    If `point_is_usual`, a cell such as 1.234 has a decimal point unless the file shows otherwise.
    """
    factorized = (pd.factorize(grid[place], use_na_sentinel=False) for place in grid)
    whole = [_Column(list(map(clean, cells)), codes) for codes, cells in factorized]
    rows = _data_rows(whole, source.name)
    names, columns = [], []
    for place, (cells, codes) in enumerate(whole):
        heading = cells[codes[0]]
        used, codes = np.unique(codes[rows], return_inverse=True)
        cells = [cells[code] for code in used.tolist()]
        if heading is not None or _filled(cells):
            name = f"Unnamed: {place}" if heading is None else " ".join(text(heading).split())
            names.append(name)
            columns.append(_Column(_with_missing_numbers(cells, name), codes))
    if twice := sorted({name for name in names if names.count(name) > 1}):
        raise DtmsError(
            f"{source.name} has several columns called {listing(twice)}. Rename all but one."
        )
    # Some columns can be read with only one decimal mark. If they agree, it holds for all columns.
    possible = [_decimal_marks(column.cells) for column in columns]
    shown = {marks for marks in possible if len(marks) == 1}
    decimal = source.decimal or (shown.pop() if len(shown) == 1 else None)
    frame = {}
    for name, (cells, codes), marks in zip(names, columns, possible, strict=True):
        if marks:
            cells = _read_numbers(cells, marks, decimal, point_is_usual, name, source.name)
        frame[name] = _typed(cells).iloc[codes].reset_index(drop=True)
    return source.narrowed(pd.DataFrame(frame))


def _data_rows(columns: list[_Column], name: str) -> Array:
    """Return the positions of the rows of data.

    That leaves out the header and its repeats, empty rows, units or labels under the header, and
    totals and notes below the table.
    """
    is_filled = [np.array([cell is not None for cell in cells])[codes] for cells, codes in columns]
    as_header = [codes == codes[0] for _, codes in columns]
    rows = np.flatnonzero(np.any(is_filled, axis=0) & ~np.all(as_header, axis=0))
    if not len(rows):
        raise DtmsError(f"{name} has a header but no rows. Check that the file is complete.")
    if len(rows) < 3:  # too few to tell what is usual
        return rows
    middle = rows[len(rows) // 2]
    usual = [cells[codes[middle]] for cells, codes in columns]
    numeric = [cell is not None and _is_value(cell) for cell in usual]
    for end in (0, -1):
        while len(rows) > 1 and _is_note(columns, rows[end], numeric, below=end == -1):
            note = listing(_filled([cells[codes[rows[end]]] for cells, codes in columns]))
            warn(
                DataWarning,
                f"The row {note} in {name} was left out as a note. If it is data, correct it.",
            )
            rows = rows[1:] if end == 0 else rows[:-1]
    return rows


def _is_note(columns: list[_Column], row: int, numeric: list[bool], below: bool) -> bool:
    """Whether a row at the top of the table, or `below` it, is not data.

    A note has no number or date. It has a word in a column that is usually `numeric`, or is a row
    of units or dashes, or a single cell below the table. And it shares no word with another row,
    whereas data repeats its ids and states. A row below the table that begins with "Total" is a
    note in any case.
    """
    cells = [cells[codes[row]] for cells, codes in columns]
    filled = _filled(cells)
    if below and _TOTAL.fullmatch(str(filled[0])):
        return True
    if any(map(_is_value, filled)):
        return False
    words = [i for i, c in enumerate(cells) if c is not None and not _is_missing_number(c)]
    alone = below and len(filled) == 1 and len(cells) > 2
    unusual = alone or _describes(filled) or any(numeric[i] and cells[i] for i in words)
    return unusual and all(np.sum(columns[i].codes == columns[i].codes[row]) == 1 for i in words)


def _is_missing_number(cell: Any) -> bool:
    return _MISSING_NUMBER.fullmatch(str(cell)) is not None


def _with_missing_numbers(cells: list[Any], name: str) -> list[Any]:
    """Set words such as "n.a." to None in a column of numbers. Warn of other stray words."""
    filled = _filled(cells)
    words = [cell for cell in filled if not _is_number(cell)]
    # Beside a few codes, "none" may well be a label. Beside many numbers it is not.
    label = len(filled) <= 10 and any(str(word).lower() == "none" for word in words)
    if len(words) < len(filled) and all(map(_is_missing_number, words)) and not label:
        return [None if cell in words else cell for cell in cells]
    if 0 < len(words) <= 3 and len(filled) > 20:
        warn(
            DataWarning,
            f"Column {name!r} holds numbers but also {listing(words)}, so it was read as text. "
            f"Correct {agreeing(words, 'that value', 'those values')}, or leave the cells empty.",
        )
    return cells


def _decimal_marks(cells: list[Any]) -> str:
    """Return the decimal marks under which every cell is a number. Codes such as 007 have none."""
    filled = _filled(cells)
    if any(isinstance(cell, str) and _CODE.fullmatch(cell) for cell in filled):
        return ""
    return "".join(mark for mark in ".," if all(_is_number(cell, mark) for cell in filled))


def _number(cell: Any, mark: str) -> Any:
    """Return the number that a text stands for under a decimal mark. Other cells are kept."""
    if not isinstance(cell, str):
        return cell
    plain = re.sub(rf"[^\deE+\-{mark}]", "", cell.replace("\u2212", "-")).replace(mark, ".")
    return int(plain) if plain.lstrip("+-").isdigit() else float(plain)


def _read_numbers(
    cells: list[Any], marks: str, decimal: str | None, point_is_usual: bool, name: str, file: str
) -> list[Any]:
    """Return the distinct cells of the column `name` as numbers, unless that would merge ids.

    `marks` are the decimal marks that the column allows. `decimal` is the mark that the user gave
    or the other columns show, which decides if the two marks give different numbers.
    """
    readings = {mark: [_number(cell, mark) for cell in cells] for mark in marks}
    if len(marks) == 2:
        if readings["."] == readings[","]:
            return readings["."]
        cell = next(c for c, a, b in zip(cells, *readings.values(), strict=True) if a != b)
        if decimal is None and not (point_is_usual and "." in cell):
            raise DtmsError(
                f"In column {name!r} of {file}, {cell!r} is ambiguous: its mark may stand for "
                "decimals or for thousands. Pass decimal='.' or decimal=','."
            )
        marks = decimal or "."
    numbers = readings[marks]
    if len(set(numbers)) == len(set(cells)):
        return numbers
    if _IDENTIFIER.search(name):  # the ids 1.1 and 1.10 are two people
        return cells
    fractions = [n for n in numbers if isinstance(n, float) and not n.is_integer()]
    if len(set(fractions)) < len(fractions):
        warn(
            DataWarning,
            f"Column {name!r} of {file} writes one number in two ways, as in 1.1 and 1.10, and was "
            "read as numbers. If those are different people, put 'id' at the end of its name.",
        )
    return numbers


def _typed(cells: list[Any]) -> pd.Series[Any]:
    """Return cells as booleans, dates, text or numbers: the first of these that fits them all."""
    filled = _filled(cells)
    gaps = len(filled) < len(cells)
    if filled and all(str(cell).lower() in ("true", "false") for cell in filled):
        flags = [None if cell is None else str(cell).lower() == "true" for cell in cells]
        return pd.Series(flags, dtype="boolean" if gaps else "bool")
    if filled and all(_DATE.fullmatch(str(cell)) for cell in filled):
        dates = pd.to_datetime(pd.Series(cells, dtype=object), format="ISO8601", errors="coerce")
        return dates if dates.count() == len(filled) else pd.Series(cells)
    if any(isinstance(cell, str) for cell in filled):
        return pd.Series([None if cell is None else text(cell) for cell in cells])
    if gaps and all(map(_is_number, filled)):
        # As floats, distinct ids beyond 2**53 would merge.
        large = any(isinstance(cell, int) and abs(cell) > 2**53 for cell in filled)
        return pd.Series(cells, dtype="Int64" if large else "float64")
    return pd.Series(cells)
