"""From a grid of cells, as typed, to a frame: the header, missing values and numbers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DataWarning, DtmsError, agreeing, listing, warn
from tidydtms._core.labels import text

HEAD = 300
"""The rows that are searched for the header."""
_MISSING = {"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "NULL", "<NA>"}
_MISSING_NUMBER = re.compile(
    r"na|n\.a\.?|nan|null|none|-+|\u2013|\u2014|\.\.+|\.[a-z]", re.IGNORECASE
)
"""Words that cannot be numbers. Among labels they are labels: "None" may be a state."""
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?)?")
_IDENTIFIER = re.compile(r"id$|^id|person|subject|patient|psu|cluster|house", re.I)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{other} ']\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


def clean(cell: Any) -> Any:
    """Text without outer or odd spaces; None for what is missing."""
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    cell = re.sub("[\u00a0\u202f\u2009]", " ", re.sub("[\u200b\ufeff]", "", cell))
    cell = unicodedata.normalize("NFC", cell).strip()
    return None if cell in _MISSING else cell


def _numeric(cell: Any, marks: str = ".,") -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool)
    return any(_NUMBER[mark].fullmatch(cell.replace("\u2212", "-")) for mark in marks)


def find_header(rows: Sequence[Sequence[Any]], name: str) -> int:
    """The row of column names: about as wide as the data, and of pure text, unlike the rows below."""
    filled = [[cell for cell in map(clean, row) if cell is not None] for row in rows]
    width = max(map(len, filled), default=0)
    if width < 2:
        raise DtmsError(f"{name} is empty, or has one column only. A panel needs several columns.")
    top = _below_titles(filled)
    width = max(map(len, filled[top:]))
    first = next(i for i in range(top, len(rows)) if len(filled[i]) >= max(2, 0.6 * width))
    data = next((i for i in range(first, len(rows)) if any(map(_is_value, filled[i]))), first)
    if data == first and sum(map(_numeric, filled[first])) and not _has_names(filled[first:]):
        raise DtmsError(
            f"{name} has no header: its first row is {listing(filled[first])}. Add column names."
        )
    later = [i for i in range(first + 1, data) if not _recurs(rows, i)]

    def rank(i: int) -> tuple[int, bool, int]:
        """Names have no spaces where the labels that describe them do."""
        return len(filled[i]), not any(" " in str(cell) for cell in filled[i]), i

    return max([first, *later], key=rank)


def _is_value(cell: Any) -> bool:
    return _numeric(cell) or not isinstance(cell, str) or bool(_DATE.fullmatch(cell))


def _below_titles(filled: list[list[Any]]) -> int:
    """A title may be wider than the table. A blank row sets it off from names as wide as the data."""
    widths = [len(row) for row in filled if row]
    usual = max(set(widths), key=widths.count)
    start = next(i for i, row in enumerate(filled) if len(row) == usual)
    titled = start and not filled[start - 1] and not any(map(_is_value, filled[start]))
    return start if titled else 0


def _recurs(rows: Sequence[Sequence[Any]], row: int) -> bool:
    """Whether a cell comes again in its column, in a row with values: then this row is data too."""
    cells = set(enumerate(map(clean, rows[row])))
    below = ([*enumerate(map(clean, other))] for other in rows[row + 1 :])
    return any(
        cell in cells and cell[1] is not None
        for other in below
        if any(v is not None and _is_value(v) for _, v in other)
        for cell in other
    )


def _has_names(rows: list[list[Any]]) -> bool:
    """Whether a first row with numbers in it, such as years, is still unlike the rows below."""
    kinds = [list(map(_numeric, row)) for row in rows if row]
    return len(kinds) < 2 or kinds[0] != kinds[1]


@dataclass
class _Column:
    name: str
    codes: Array
    values: list[Any]
    """The distinct cells, cleaned."""

    def __post_init__(self) -> None:
        present = [v for v in self.values if v is not None]
        words = [v for v in present if not _numeric(v)]
        plausible = len(words) < len(present) and all(
            _MISSING_NUMBER.fullmatch(str(w)) for w in words
        )
        # "none" beside a few codes may well be a label; beside many numbers it is not.
        if plausible and (len(present) > 10 or not any(str(w).lower() == "none" for w in words)):
            self.values = [None if v in words else v for v in self.values]
        elif 0 < len(words) <= 3 and len(present) > 20:
            warn(
                DataWarning,
                f"Column {self.name!r} holds numbers but also {listing(words)}, so it was read as "
                f"text. Correct {agreeing(words, 'that value', 'those values')}, or leave the cells empty.",
            )

    @property
    def marks(self) -> str:
        """The decimal marks under which every cell is a number; none for codes such as 007."""
        present = [v for v in self.values if v is not None]
        if any(isinstance(v, str) and re.fullmatch(r"0\d+|\d{19,}", v) for v in present):
            return ""
        return "".join(m for m in ".," if all(_numeric(v, m) for v in present))

    def numbers(self, mark: str) -> list[Any]:
        def parse(cell: str) -> int | float:
            plain = re.sub(rf"[^\deE+\-{mark}]", "", cell.replace("\u2212", "-")).replace(mark, ".")
            return int(plain) if plain.lstrip("+-").isdigit() else float(plain)

        return [parse(v) if isinstance(v, str) else v for v in self.values]

    def series(self, values: list[Any]) -> pd.Series[Any]:
        present = [v for v in values if v is not None]
        gaps = len(present) < len(values)
        dtype: Any = None
        if present and all(str(v).lower() in ("true", "false") for v in present):
            values, dtype = (
                [v if v is None else str(v).lower() == "true" for v in values],
                "boolean",
            )
            dtype = dtype if gaps else bool
        elif present and all(_DATE.fullmatch(str(v)) for v in present):
            dates = pd.to_datetime(
                pd.Series(values, dtype=object), format="ISO8601", errors="coerce"
            )
            if dates.count() == len(present):
                return dates.iloc[self.codes].reset_index(drop=True)
        elif any(isinstance(v, str) for v in present):
            values = [v if v is None else text(v) for v in values]
        elif gaps and all(map(_numeric, present)):
            dtype = (
                "Int64" if any(abs(v) > 2**53 and isinstance(v, int) for v in present) else float
            )
        return pd.Series(values, dtype=dtype).iloc[self.codes].reset_index(drop=True)


def _without_notes(columns: list[tuple[Array, Array]], rows: Array, name: str) -> Array:
    """Leave out units or labels under the header, and totals and notes below the table.

    Each column is given as its distinct cells, and each row's place among them.
    """

    def cells_of(row: int) -> list[Any]:
        return [cells[codes[row]] for cells, codes in columns]

    def shares_a_word(row: int) -> bool:
        """Data repeats its ids and states. A note is like no other row."""
        return any(
            np.count_nonzero(codes == codes[row]) > 1
            for (_, codes), cell in zip(columns, cells_of(row), strict=True)
            if cell is not None and not _MISSING_NUMBER.fullmatch(str(cell))
        )

    if len(rows) < 3:
        return rows
    usual = [_numeric(cell) for cell in cells_of(rows[len(rows) // 2])]

    def is_note(row: int, last: bool) -> bool:
        cells = cells_of(row)
        filled = [cell for cell in cells if cell is not None]
        if last and _TOTAL.fullmatch(str(filled[0])):
            return True
        words = [cell for cell, numeric in zip(cells, usual, strict=True) if numeric and cell]
        alone = last and len(filled) == 1 and len(cells) > 2
        odd = alone or any(not _MISSING_NUMBER.fullmatch(str(w)) for w in words)
        return odd and not any(map(_numeric, filled)) and not shares_a_word(row)

    for last in (False, True):
        while len(rows) > 1 and is_note(row := rows[-last], last):
            cells = listing(cell for cell in cells_of(row) if cell is not None)
            warn(
                DataWarning,
                f"The row {cells} in {name} was left out as a note. If it is data, correct it.",
            )
            rows = rows[:-1] if last else rows[1:]
    return rows


def to_frame(
    cells: pd.DataFrame, decimal: str | None, usual: str | None, name: str
) -> pd.DataFrame:
    """`cells` begins with the header. `usual` is the decimal mark that the file's form suggests."""
    header = [clean(cell) for cell in cells.iloc[0]]
    coded = [pd.factorize(cells[place], use_na_sentinel=False) for place in cells]
    values = [np.array([clean(v) for v in uniques], dtype=object) for _, uniques in coded]
    filled = sum(
        pd.notna(distinct)[codes].astype(int)
        for distinct, (codes, _) in zip(values, coded, strict=True)
    )
    heading = np.all([codes == codes[0] for codes, _ in coded], axis=0)
    kept = np.flatnonzero(np.asarray(filled > 0) & ~heading)
    by_column = [(distinct, codes) for distinct, (codes, _) in zip(values, coded, strict=True)]
    kept = _without_notes(by_column, kept, name)
    if not len(kept):
        raise DtmsError(f"{name} has a header but no rows. Check that the file is complete.")
    columns = []
    for place, (label, distinct, (codes, _)) in enumerate(zip(header, values, coded, strict=True)):
        used, codes = np.unique(codes[kept], return_inverse=True)
        if label is not None or pd.notna(distinct[used]).any():
            label = f"Unnamed: {place}" if label is None else " ".join(text(label).split())
            columns.append(_Column(label, codes, distinct[used].tolist()))
    names = [column.name for column in columns]
    twice = sorted({n for n in names if names.count(n) > 1})
    if twice:
        raise DtmsError(f"{name} has several columns called {listing(twice)}. Rename all but one.")
    marks = [column.marks for column in columns]
    shown = {possible for possible in marks if len(possible) == 1}
    decimal = decimal or (shown.pop() if len(shown) == 1 else None)
    return pd.DataFrame(
        {
            c.name: c.series(_values(c, possible, decimal, usual, name))
            for c, possible in zip(columns, marks, strict=True)
        }
    )


def _values(
    column: _Column, marks: str, decimal: str | None, usual: str | None, name: str
) -> list[Any]:
    if not marks:
        return column.values
    readings = {mark: column.numbers(mark) for mark in marks}
    if len(marks) == 2 and readings["."] != readings[","]:
        cell = next(v for v, a, b in zip(column.values, *readings.values(), strict=True) if a != b)
        if decimal is None and (usual is None or usual not in cell):
            raise DtmsError(
                f"In column {column.name!r} of {name}, {cell!r} is ambiguous: its mark may stand for "
                "decimals or for thousands. Pass decimal='.' or decimal=','."
            )
        marks = decimal or str(usual)
    numbers = readings[marks[0]]
    merges = len(set(numbers)) < len(set(column.values))  # the ids 1.1 and 1.10 are two people
    if not merges or marks == ".,":
        return numbers
    if _IDENTIFIER.search(column.name):
        return column.values
    fractions = [n for n in numbers if isinstance(n, float) and not n.is_integer()]
    if len(set(fractions)) < len(fractions):
        warn(
            DataWarning,
            f"Column {column.name!r} of {name} writes one number in two ways, as in 1.1 and 1.10, and was "
            "read as numbers. If those are different people, put 'id' at the end of its name.",
        )
    return numbers
