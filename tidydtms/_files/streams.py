"""Opening a file: unpacked, and with progress shown if reading takes long."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from tidydtms._core.errors import DtmsError, progress

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}


@contextmanager
def watched(file: Path, name: str) -> Iterator[IO[bytes]]:
    with progress(f"reading {name}", "kB", file.stat().st_size // 1000) as bar:

        class Watched(io.FileIO):
            def readinto(self, buffer: Any) -> int | None:
                bar.update(max(self.tell() // 1000 - bar.n, 0))
                return super().readinto(buffer)

        with io.BufferedReader(Watched(file), 1 << 18) as stream:
            yield stream


@contextmanager
def unpacked(file: Path) -> Iterator[tuple[IO[bytes], str]]:
    """The file's content, and its name within an archive."""
    with watched(file, file.name) as raw:
        start = raw.read(8)
        raw.seek(0)
        if not start.startswith(b"PK\x03\x04"):
            module = next((m for magic, m in _COMPRESSED.items() if start.startswith(magic)), None)
            yield (raw if module is None else module.open(raw, "rb")), ""
            return
        with zipfile.ZipFile(raw) as archive:
            names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(names) != 1:
                raise DtmsError(
                    f"{file.name} is an archive of {len(names)} files, and only an archive of one "
                    "file can be read. Unpack it or, if it is a workbook, give it the ending .xlsx."
                )
            with archive.open(names[0]) as stream:
                yield stream, names[0]
