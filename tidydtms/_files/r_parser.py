"""rdata's reader, with each distinct text built once. It needs the extra `io`.

rdata makes several objects for every cell of a text column, and panels repeat their ids and states.
"""

from __future__ import annotations

import io
import struct
from pathlib import Path
from typing import Any

import numpy as np
import rdata
from rdata.parser._xdr import ParserXDR

from tidydtms._core.errors import progress
from tidydtms._files.streams import unpacked

_CODE = {"CLO", "ENV", "BCODE", "BUILTIN", "SPECIAL", "LANG", "EXTPTR", "PROM"}
"""R's types for functions and their like, which a workspace may hold beside its data."""
_TYPES = rdata.parser.RObjectType
_FLAGS_AND_LENGTH = struct.Struct(">ii")


class _Parser(ParserXDR):
    def __init__(self, data: bytes, bar: Any) -> None:
        altrep = rdata.parser.DEFAULT_ALTREP_MAP
        super().__init__(memoryview(b""), expand_altrep=True, altrep_constructor_dict=altrep)
        self.data, self.file, self.bar = data, io.BytesIO(data), bar
        self.texts: dict[bytes, Any] = {}

    def _parse_vector_value(self, *references: Any, **named: Any) -> list[Any]:
        cells = []
        for number in range(self.parse_int()):
            start = self.file.tell()
            if not number % 10_000:
                self.bar.update(start // 1000 - self.bar.n)
            cell = self._text(start) if self.data[start + 3] == _TYPES.CHAR.value else None
            cells.append(cell or self.parse_R_object(*references, **named))
        return cells

    def _text(self, start: int) -> Any:
        end = start + 8 + max(_FLAGS_AND_LENGTH.unpack_from(self.data, start)[1], 0)
        stored = self.data[start:end]
        if stored not in self.texts:
            self.texts[stored] = self.parse_R_object()
        self.file.seek(end)
        return self.texts[stored]


def parse(file: Path) -> Any:
    with unpacked(file) as (stream, _):
        data = stream.read()
    for magic in (b"X\n", b"RDX2\nX\n", b"RDX3\nX\n"):  # the forms that R writes by default
        if data.startswith(magic):
            with progress(f"reading {file.name}", "kB", len(data) // 1000) as bar:
                parser = _Parser(data, bar)
                parser.file.seek(len(magic))
                return parser.parse_all()
    return rdata.parser.parse_data(data)


class Converter(rdata.conversion.SimpleConverter):
    def _convert_next(self, data: Any) -> Any:
        kind = getattr(getattr(data, "info", None), "type", None)
        if kind is _TYPES.STR and data.attributes is None and len(data.value) > 1000:
            distinct = {id(cell): cell for cell in data.value}
            texts = {key: self._convert_next(cell) for key, cell in distinct.items()}
            return np.array([texts[id(cell)] for cell in data.value], dtype=object)
        return None if kind is not None and kind.name in _CODE else super()._convert_next(data)
