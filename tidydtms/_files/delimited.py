"""Delimited text as people save it: its encoding, its separator, and where its table begins."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from typing import IO

import pandas as pd

from tidydtms._core.errors import DataWarning, DtmsError, counted, needs_extra, warn
from tidydtms._files.parsing import HEAD, clean, find_header
from tidydtms._files.selection import Selection

_HEAD = 1 << 20
"""The characters in which the separator and the header are looked for."""
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _known_encoding(data: bytes, encoding: str | None) -> str | None:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    odd, even = data[1:400:2].count(0), data[:400:2].count(0)
    wide = (
        ("utf-16-le" if odd > even else "utf-16-be") if odd + even > len(data[:400]) / 4 else None
    )
    return marked or encoding or wide


def _decode(data: bytes, known: str | None, name: str) -> str:
    try:
        text = data.decode(known or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if known:
            raise DtmsError(
                f"{name} cannot be read as {known} ({error}). Pass its `encoding`."
            ) from error
        text = "\0" if b"\0" in data else _decode_code_page(data, name)
    if "\0" in text.rstrip("\0"):
        raise DtmsError(
            f"{name} is not a text file, nor of another format that read_panel() knows. Check that "
            "its ending names its format, or save it as CSV."
        )
    return text.rstrip("\0\x1a").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode_code_page(data: bytes, name: str) -> str:
    """Single accented letters suggest a Western code page; runs of them, another script."""
    codec, partly = "cp1252", data.decode("utf-8", errors="replace")
    wrong = partly.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", partly)) > wrong:
        line = partly.count("\n", 0, partly.index("\ufffd")) + 1
        raise DtmsError(
            f"{name} is UTF-8 but for a stray byte in line {line}. Correct it, or pass `encoding`."
        )
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        with needs_extra("io", f"Detecting the encoding of {name}"):
            import charset_normalizer
        words = dict.fromkeys(re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", data[: 1 << 20]))
        best = charset_normalizer.from_bytes(b" ".join(words)).best()
        codec = codec if best is None else best.encoding
    try:
        text = data.decode(codec)
    except UnicodeDecodeError as error:
        raise DtmsError(
            f"The encoding of {name} is not UTF-8, and is not known. Pass `encoding`."
        ) from error
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(
        DataWarning,
        f"{name} is not UTF-8, and was read as {codec}, which gives {example and example[0]!r}. "
        f"Pass encoding={codec!r} to confirm, or the right code page.",
    )
    return text


def _rows(text: str, sep: str) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of lines before it."""
    reader, rows, before = (
        csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True),
        [],
        0,
    )
    try:
        for row in itertools.islice(reader, HEAD):
            rows.append((before, row))
            before = reader.line_num
    except csv.Error:  # with the wrong separator, a quote may never close
        pass
    return rows


def _separator(head: str, name: str) -> str:
    """The one that splits most lines into equally many fields."""

    def agreement(sep: str) -> int:
        widths = Counter(len(row) for _, row in _rows(head, sep) if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(best) * 2 > agreement(" "):
        return best
    if not agreement(" "):
        raise DtmsError(f"{name} is empty, or has one column only. If it has more, pass `sep`.")
    return " "


def read_cells(
    stream: IO[bytes], encoding: str | None, sep: str | None, selection: Selection
) -> tuple[pd.DataFrame, str]:
    """Cells as text, from the header row on; and the separator."""
    name, known = selection.file, _known_encoding(stream.read(400), encoding)
    stream.seek(0)
    if selection.columns is not None:
        with io.TextIOWrapper(stream, known or "utf-8", errors="surrogateescape") as lines:
            narrow, sep = _chosen_columns(lines, sep, selection)
        return _parse(_decode(narrow, known and "utf-8", name), sep, 0, None, name), sep
    text = _decode(stream.read(), known, name)
    sep, skipped, header, width = _layout(text[:_HEAD], sep, name)
    body = text.split("\n", skipped)[-1]
    return _parse(f'""{sep}' * (header[0] is None) + body, sep, skipped, width, name), sep


def _layout(head: str, sep: str | None, name: str) -> tuple[str, int, list[str | None], int]:
    """The separator, the lines above the header, the header, and the most fields in a row."""
    hint = re.match(r'"?sep=(.)"?\s*\n', head, re.IGNORECASE)
    sep = sep or (hint[1] if hint else _separator(head, name))
    if not isinstance(sep, str) or len(sep) != 1:
        raise DtmsError(f"`sep` must be one character, not {sep!r}.")
    rows = _rows(head, sep)
    first = find_header([row for _, row in rows], name)
    skipped, header = rows[first][0], list[str | None](rows[first][1])
    width = max(len(row) for _, row in rows[first:])
    if sep in " \t" and all(
        len(row) == len(header) + 1 and row[-1] for _, row in rows[first + 1 :] if row
    ):
        header.insert(0, None)  # R gives its row names no heading
    for before, row in rows[first:]:
        _check_width(row, len(header), before + 1, sep, name)
    return sep, skipped, header, width


def _check_width(row: list[str], names: int, line: int, sep: str, name: str) -> None:
    if any(cell.strip() for cell in row[names:]):
        raise DtmsError(
            f"Line {line} of {name} has {counted(len(row), 'field')}, but the header has {names}. "
            f"Put quotes around values that contain {sep!r}, or name every column."
        )


def _chosen_columns(lines: IO[str], sep: str | None, selection: Selection) -> tuple[bytes, str]:
    """A narrower file in UTF-8, made line by line. Bytes that cannot be decoded pass as they are.

    The first column stays too, as it tells a row of totals from a row of data.
    """
    sep, skipped, header, _ = _layout(lines.read(_HEAD), sep, selection.file)
    names = [" ".join((clean(cell) or "").split()) for cell in header]
    chosen = set(selection.names(filter(None, names)))
    places = [i for i, name in enumerate(names) if i == 0 or name in chosen]
    lines.seek(0)
    rows = csv.reader(itertools.islice(lines, skipped, None), delimiter=sep, skipinitialspace=True)
    narrow = io.StringIO()
    write = csv.writer(narrow, delimiter=sep, lineterminator="\n").writerow
    next(rows)
    write([names[i] for i in places])
    for row in rows:
        _check_width(row, len(header), skipped + rows.line_num, sep, selection.file)
        write([row[i] if i < len(row) else "" for i in places])
    return narrow.getvalue().encode(errors="surrogateescape"), sep


def _parse(body: str, sep: str, skipped: int, width: int | None, name: str) -> pd.DataFrame:
    try:
        return pd.read_csv(
            io.BytesIO(body.encode()),
            sep=sep,
            header=None,
            names=None if width is None else range(width),
            dtype="category",
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        cause = re.sub(
            r"(?<=line )\d+", lambda line: str(int(line[0]) + skipped), str(error).strip()
        )
        raise DtmsError(
            f"{name} is not a regular table ({cause}). Correct that line, or pass `sep`."
        ) from error
