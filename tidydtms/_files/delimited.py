"""Delimited text as people save it: its encoding, its separator, and where its table begins.

The result is a grid of text cells. `parsing.py` decides what the cells mean.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from typing import IO, NamedTuple

import pandas as pd

from tidydtms._core.errors import DataWarning, DtmsError, counted, needs_extra, warn
from tidydtms._files.parsing import HEADER_ROWS, clean, find_header
from tidydtms._files.source import Source

_SAMPLE = 1 << 20
"""The number of characters from which the separator, the header and a code page are judged."""
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it begins with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class _Layout(NamedTuple):
    """Where the table is in a text, and how its lines are divided."""

    sep: str
    skipped: int
    """The number of lines above the header."""
    header: list[str | None]
    """The column names. The first is None if the file has row names without a heading."""
    width: int
    """The most fields in a line, counting empty ones at its end."""


def read_text(source: Source, stream: IO[bytes]) -> tuple[pd.DataFrame, str]:
    """Return the cells as text, from the header row on, and the separator."""
    encoding = _known_encoding(stream.read(400), source.encoding)
    stream.seek(0)
    if source.columns is not None:
        with io.TextIOWrapper(stream, encoding or "utf-8", errors="surrogateescape") as lines:
            narrow, layout = _chosen_columns(lines, source)
        body = _decode(narrow, encoding and "utf-8", source.name)
    else:
        text = _decode(stream.read(), encoding, source.name)
        layout = _find_layout(text[:_SAMPLE], source)
        body = text.split("\n", layout.skipped)[-1]
        if layout.header[0] is None:
            body = f'""{layout.sep}{body}'
    return _split(body, layout, source.name), layout.sep


def _known_encoding(start: bytes, given: str | None) -> str | None:
    """Return the encoding that a byte-order mark shows, or else the `given` one.

    Without either, many zero bytes show UTF-16, in which every other byte of ASCII text is zero.
    """
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    if given or start.count(0) <= len(start) / 4:
        return given
    return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"


def _decode(data: bytes, encoding: str | None, name: str) -> str:
    """Return the text with Unix line endings. Without an `encoding`, UTF-8 is tried first."""
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding:
            message = f"{name} cannot be read as {encoding} ({error}). Pass its `encoding`."
            raise DtmsError(message) from error
        text = "\0" if b"\0" in data else _decode_code_page(data, name)
    if "\0" in text.rstrip("\0"):
        raise DtmsError(
            f"{name} is not a text file, nor of another format that read_panel() knows. Check that "
            "its ending names its format, or save it as CSV."
        )
    # \x1a is the end-of-file mark of DOS, and \ufeff is a byte-order mark.
    return text.rstrip("\0\x1a").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode_code_page(data: bytes, name: str) -> str:
    """Decode text that is not UTF-8 with a guessed code page, and warn of the guess.

    Single accented letters suggest the Western code page, cp1252. Runs of three such bytes, or
    bytes that cp1252 does not use, suggest another script, which charset_normalizer then guesses.
    """
    as_utf8 = data.decode("utf-8", errors="replace")  # each invalid byte becomes \ufffd
    if len(re.findall(r"[^\x00-\x7f\ufffd]", as_utf8)) > as_utf8.count("\ufffd"):
        line = as_utf8.count("\n", 0, as_utf8.index("\ufffd")) + 1
        raise DtmsError(
            f"{name} is UTF-8 but for a stray byte in line {line}. Correct it, or pass `encoding`."
        )
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", data):
        with needs_extra("io", f"Detecting the encoding of {name}"):
            import charset_normalizer
        cells = re.findall(rb"[^,;\t\r\n]*[\x80-\xff][^,;\t\r\n]*", data[:_SAMPLE])
        best = charset_normalizer.from_bytes(b" ".join(dict.fromkeys(cells))).best()
        encoding = encoding if best is None else best.encoding
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        message = f"The encoding of {name} is not UTF-8, and is not known. Pass `encoding`."
        raise DtmsError(message) from error
    example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
    warn(
        DataWarning,
        f"{name} is not UTF-8, and was read as {encoding}, which gives {example and example[0]!r}. "
        f"Pass encoding={encoding!r} to confirm, or the right code page.",
    )
    return text


def _first_rows(text: str, sep: str) -> dict[int, list[str]]:
    """Return the fields of the first rows, keyed by the number of lines before each row."""
    reader = csv.reader(io.StringIO(text), delimiter=sep, skipinitialspace=True)
    rows = {}
    before = 0
    with contextlib.suppress(csv.Error):  # with the wrong separator, a quote may never close
        for row in itertools.islice(reader, HEADER_ROWS):
            rows[before] = row
            before = reader.line_num
    return rows


def _find_separator(sample: str, name: str) -> str:
    """Return the separator that splits the most lines into equally many fields.

    Spaces also occur within cells, so a space must do so for twice as many lines as any other.
    """

    def agreement(sep: str) -> int:
        widths = Counter(len(row) for row in _first_rows(sample, sep).values() if len(row) > 1)
        return max(widths.values(), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(best) * 2 > agreement(" "):
        return best
    if not agreement(" "):
        raise DtmsError(f"{name} is empty, or has one column only. If it has more, pass `sep`.")
    return " "


def _find_layout(sample: str, source: Source) -> _Layout:
    """Find the separator and the header in the start of a text, and check its first rows."""
    hint = re.match(r'"?sep=(.)"?\s*\n', sample, re.IGNORECASE)  # a first line for Excel
    sep = source.sep or (hint[1] if hint else _find_separator(sample, source.name))
    if not isinstance(sep, str) or len(sep) != 1:
        raise DtmsError(f"`sep` must be one character, not {sep!r}.")
    rows = _first_rows(sample, sep)
    skipped = list(rows)[find_header(list(rows.values()), source.name)]
    header: list[str | None] = [*rows[skipped]]
    below = {before: row for before, row in rows.items() if before > skipped and row}
    width = max(len(row) for row in (rows[skipped], *below.values()))
    if sep in " \t" and all(len(row) == len(header) + 1 and row[-1] for row in below.values()):
        header.insert(0, None)  # R gives its row names no heading
    for before, row in below.items():
        _check_width(row, len(header), before + 1, sep, source.name)
    return _Layout(sep, skipped, header, width)


def _check_width(row: list[str], columns: int, line: int, sep: str, name: str) -> None:
    """Refuse a row with values beyond the header, as its cells may be in the wrong columns."""
    if any(cell.strip() for cell in row[columns:]):
        raise DtmsError(
            f"Line {line} of {name} has {counted(len(row), 'field')}, but the header has "
            f"{columns}. Put quotes around values that contain {sep!r}, or name every column."
        )


def _chosen_columns(lines: IO[str], source: Source) -> tuple[bytes, _Layout]:
    """Return a file of only the chosen columns, in UTF-8, and that file's layout.

    It is made line by line, so that a wide file is never in memory. Bytes that cannot be decoded
    pass as they are. The first column is always kept, as it tells a row of totals from data.
    """
    sep, skipped, header, _ = _find_layout(lines.read(_SAMPLE), source)
    names = [" ".join((clean(cell) or "").split()) for cell in header]
    chosen = set(source.chosen_columns(filter(None, names)))
    places = [i for i, name in enumerate(names) if i == 0 or name in chosen]
    kept: list[str | None] = [names[i] for i in places]
    lines.seek(0)
    rows = csv.reader(itertools.islice(lines, skipped, None), delimiter=sep, skipinitialspace=True)
    next(rows)  # the header
    narrow = io.StringIO()
    # Without quotes, an empty cell between two spaces would vanish, and move the cells after it.
    write = csv.writer(narrow, delimiter=sep, lineterminator="\n", quoting=csv.QUOTE_ALL).writerow
    write(kept)
    for row in rows:
        _check_width(row, len(header), skipped + rows.line_num, sep, source.name)
        write([row[i] if i < len(row) else "" for i in places])
    return narrow.getvalue().encode(errors="surrogateescape"), _Layout(sep, 0, kept, len(kept))


def _split(body: str, layout: _Layout, name: str) -> pd.DataFrame:
    """Split text that begins with the header into cells, held as categories to save memory."""
    try:
        return pd.read_csv(
            io.BytesIO(body.encode()),
            sep=layout.sep,
            header=None,
            names=range(layout.width),
            dtype="category",
            na_filter=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        # pandas counts lines from the header, and the user from the top of the file.
        cause = re.sub(r"(?<=line )\d+", lambda n: str(int(n[0]) + layout.skipped), str(error))
        raise DtmsError(
            f"{name} is not a regular table ({cause.strip()}). Correct that line, or pass `sep`."
        ) from error
