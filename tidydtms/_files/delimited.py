"""Delimited text as people save it: its encoding, its separator, and where its table begins."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections import Counter

import pandas as pd

from tidydtms._core.errors import DtmsError, needs_extra, warn
from tidydtms._files.parsing import HEAD, find_header

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, encoding: str | None, name: str) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    odd, even = data[1:400:2].count(0), data[:400:2].count(0)
    wide = (
        ("utf-16-le" if odd > even else "utf-16-be") if odd + even > len(data[:400]) / 4 else None
    )
    known = marked or encoding or wide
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
            f"{name} is not a text file, nor of another format that read_panel() knows."
        )
    return text.rstrip("\0\x1a").lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode_code_page(data: bytes, name: str) -> str:
    """Single accented letters suggest a Western code page; runs of them, another script."""
    codec, partly = "cp1252", data.decode("utf-8", errors="replace")
    wrong = partly.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", partly)) > wrong:
        line = partly.count("\n", 0, partly.index("\ufffd")) + 1
        raise DtmsError(
            f"{name} is UTF-8 but for a stray byte in line {line}. Mend it, or pass `encoding`."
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
        f"{name} is not UTF-8, and was read as {codec}, which gives {example and example[0]!r}. "
        f"Pass encoding={codec!r} to confirm, or the right code page."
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


def read_cells(text: str, sep: str | None, name: str) -> tuple[pd.DataFrame, str]:
    """All cells as text, from the header row on; and the separator."""
    head = text[: 1 << 20]
    hint = re.match(r'"?sep=(.)"?\s*\n', head, re.IGNORECASE)
    sep = sep or (hint[1] if hint else _separator(head, name))
    if not isinstance(sep, str) or len(sep) != 1:
        raise DtmsError(f"`sep` must be one character, not {sep!r}.")
    rows = _rows(head, sep)
    first = find_header([row for _, row in rows], name)
    skipped, header = rows[first]
    width = max(len(row) for _, row in rows[first:])
    body = text.split("\n", skipped)[-1]
    if sep in " \t" and all(
        len(row) == len(header) + 1 and row[-1] for _, row in rows[first + 1 :] if row
    ):
        body, header = f'""{sep}{body}', ["", *header]  # R gives its row names no heading
    try:
        cells = pd.read_csv(
            io.StringIO(body),
            sep=sep,
            header=None,
            names=range(width),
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
            f"{name} is not a regular table ({cause}). Mend that line, or pass `sep`."
        ) from error
    for before, row in rows[first:]:
        if any(cell.strip() for cell in row[len(header) :]):
            raise DtmsError(
                f"Line {before + 1} of {name} has {len(row)} fields, but the header has {len(header)}. "
                f"Put quotes round values that contain {sep!r}, or name every column."
            )
    return cells, sep
