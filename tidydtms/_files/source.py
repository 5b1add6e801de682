"""The file that `read_panel` is given: how it is opened, and which parts of it are wanted.

The readers of all formats share this, so that `columns`, `table` and `labels` mean one thing.
"""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import IO, Any

import pandas as pd

from tidydtms._core.columns import note_labelled_codes
from tidydtms._core.errors import DataWarning, DtmsError, listing, progress, unknown, warn
from tidydtms._core.labels import as_list, fold, position, text

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
"""The bytes that a compressed file begins with, and the module that unpacks it."""
_ZIP = b"PK\x03\x04"


@dataclass(frozen=True)
class Source:
    """A file, with the options of `read_panel`."""

    path: Path
    encoding: str | None
    sep: str | None
    decimal: str | None
    table: str | None
    columns: Any
    labels: Any

    @property
    def name(self) -> str:
        return self.path.name

    @contextmanager
    def opened(self, copy: Path | None = None) -> Iterator[IO[bytes]]:
        """Open the file, or an unpacked `copy` of it, with a progress bar that follows reading."""
        path = copy or self.path
        with progress(f"reading {self.name}", "kB", path.stat().st_size // 1000) as bar:

            class Watched(io.FileIO):
                def readinto(self, buffer: Any) -> int | None:
                    bar.update(max(self.tell() // 1000 - bar.n, 0))
                    return super().readinto(buffer)

            with io.BufferedReader(Watched(path), buffer_size=1 << 18) as stream:
                yield stream

    @contextmanager
    def unpacked(self) -> Iterator[tuple[IO[bytes], str]]:
        """Yield the decompressed content, and its name if it comes from a zip archive."""
        with self.opened() as raw:
            start = raw.read(8)
            raw.seek(0)
            if not start.startswith(_ZIP):
                modules = [module for key, module in _COMPRESSIONS.items() if start.startswith(key)]
                yield (modules[0].open(raw, "rb") if modules else raw), ""
                return
            with zipfile.ZipFile(raw) as archive:
                names = [n for n in archive.namelist() if n[-1:] != "/" and "__MACOSX" not in n]
                if len(names) != 1:
                    raise DtmsError(
                        f"{self.name} is an archive of {len(names)} files, and only an archive of "
                        "one file can be read. Unpack it or, if it is a workbook, give it the "
                        "ending .xlsx."
                    )
                with archive.open(names[0]) as stream:
                    yield stream, names[0]

    def chosen_table(self, tables: Mapping[str, pd.DataFrame]) -> str:
        """Return the name of the sheet or R object to read.

        Unless `table` names one, it is the only one that is large enough to be a panel: two rows,
        and columns for id, age and state.
        """
        names = list(tables)
        if self.table is not None:
            return names[position(f"table in {self.name}:", self.table, names)]
        likely = [n for n in names if len(tables[n]) > 1 and tables[n].shape[1] > 2] or names
        if not likely:
            raise DtmsError(f"{self.name} holds no table. In R, save the panel as a data frame.")
        if len(likely) > 1:
            raise DtmsError(
                f"{self.name} holds {len(likely)} tables: {listing(likely, 20)}. "
                "Name one in `table`."
            )
        return likely[0]

    def chosen_columns(self, names: Iterable[str]) -> list[str]:
        """Return those of the file's column names that `columns` asks for, in the file's order."""
        if self.columns is None:
            return list(names)
        return _matching(self.columns, names, f"column of {self.name}:")

    def narrowed(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return the frame with only the columns that are asked for."""
        return frame if self.columns is None else frame[self.chosen_columns(frame.columns)]

    def labelled(self, frame: pd.DataFrame, labels: Mapping[str, Any]) -> pd.DataFrame:
        """Replace codes by their value labels, in place. `labels` is {column: {code: label}}.

        The codes are noted on the frame, so that an option such as `missing=-9` still finds them.
        """
        if isinstance(self.labels, bool):
            names = list(frame.columns) if self.labels else []
        else:
            names = _matching(self.labels, frame.columns, "column in `labels`:")
        codes = {}
        for name in names:
            if name in labels:
                frame[name] = _categories(frame[name], labels[name], self.name)
                codes[name] = {label: fold(code) for code, label in labels[name].items()}
        note_labelled_codes(frame, codes)
        return frame


def _matching(patterns: Any, names: Iterable[str], what: str) -> list[str]:
    """Return the names that match any pattern, in their own order.

    A pattern that is exactly a name matches only that name. `what` is for the error message.
    """
    folded = {name: fold(name) for name in names}
    chosen = set()
    for pattern in as_list(patterns):
        found = [name for name in folded if name == pattern]
        found = found or [name for name, low in folded.items() if fnmatchcase(low, fold(pattern))]
        if not found:
            raise unknown(what, pattern, list(folded))
        chosen.update(found)
    return [name for name in folded if name in chosen]


def _categories(codes: pd.Series[Any], labels: Mapping[Any, str], file: str) -> Any:
    """Return a column as categories in the order of its codes, or unchanged if it is a quantity.

    It is taken for a quantity if some values have no label, or if many labels only repeat their
    code, as in "50 years", "51 years".
    """
    where = f"column {codes.name!r} in {file}"
    present = sorted(codes.dropna().unique())
    names = {code: labels[code] for code in present if code in labels}
    if len(names) < len(present):
        if names:
            shown = ", ".join(f"{text(code)} = {names[code]!r}" for code in list(names)[:5])
            warn(
                DataWarning,
                f"Only some values of {where} have labels ({shown}), so it keeps its codes. Name "
                "the codes that stand for a missing value in `missing` when you fit.",
            )
        return codes
    if len(names) > 20 and all(re.match(rf"{re.escape(text(c))}( |$)", names[c]) for c in names):
        return codes
    uses = Counter(map(fold, names.values()))
    shared = [code for code in names if uses[fold(names[code])] > 1]
    if shared:
        warn(
            DataWarning,
            f"Several codes of {where} have the label {labels[shared[0]]!r}. Each such label is "
            "followed by its code, so that they stay distinct. Merge them if they mean the same.",
        )
    names |= {code: f"{labels[code]} ({text(code)})" for code in shared}
    return pd.Categorical(codes.map(names), categories=list(names.values()))
