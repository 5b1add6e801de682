"""Turn a survey's own coding into plain columns: codes for missing, dates, and compound ids."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._core.codes import distinct
from tidydtms._core.columns import find, get, labelled_codes
from tidydtms._core.errors import DataWarning, DtmsError, counted, listing, warn
from tidydtms._core.labels import as_list, fold, is_number, position, text
from tidydtms._core.shards import Shards
from tidydtms._panel.dates.events import (
    deaths_after_visits,
    first_sure_age,
    in_century,
    on_lattice,
    read_events,
    spread_visits,
    with_kinds,
)
from tidydtms._panel.dates.placeholders import check_dates, refuse_epoch, warn_of_lost_deaths
from tidydtms._panel.dates.spelling import (
    OLDEST,
    Codes,
    Reader,
    coded_days,
    distinct_values,
    holds_ages,
    is_typed,
    missing_text,
    settle_readers,
    typed_days,
)
from tidydtms._panel.options import Columns, PanelOptions

_ADJOINING = 2
"""A code within so many years of the other ages does not stand apart from them."""
_SPIKE = 3
"""An age that so many times more subjects have than any of its neighbours is a code."""


def missing_codes(
    schema: pd.DataFrame, missing: Any, columns: Columns, used: Sequence[Hashable]
) -> dict[Hashable, list[Any]]:
    """Return the values that mean missing in each of the `used` columns that has any.

    A plain list applies to every column but the id and its parts, since person 999 is a person. A
    code also stands for the value label that `read_panel` put in its place.
    """
    if isinstance(missing, Mapping):
        codes = {find(schema, name, "Check `missing`."): as_list(v) for name, v in missing.items()}
    else:
        ids = (columns.id, *columns.id_parts)
        codes = {name: as_list(missing) for name in used if name not in ids}
    labelled, found = labelled_codes(schema), {}
    for name, values in codes.items():
        folded = set(map(fold, values))
        if values and name in used:
            labels = [label for label, code in labelled.get(name, {}).items() if code in folded]
            found[name] = values + labels
    return found


class Decoded(NamedTuple):
    """Frames with plain columns. If their visits were dated, `sure_age` is the `first_sure_age`."""

    frames: Shards[pd.DataFrame]
    sure_age: float | None = None


def decode(
    frames: Shards[pd.DataFrame], columns: Columns, codes: Codes, options: PanelOptions
) -> Decoded:
    """Make the `codes` missing, join the parts of the id, and turn dates into ages.

    The caller's frame is not changed, and shares its other columns with the result.
    """
    if codes and not isinstance(options.get("missing"), Mapping):
        _warn_of_real_ages(frames, columns, codes)
    if codes or columns.id_parts:
        frames = frames.map(_decode, columns, codes).keep()
    if columns.birth is None:
        return Decoded(frames)
    return _with_ages(frames, columns, codes, options)


def _decode(frame: pd.DataFrame, columns: Columns, codes: Codes) -> pd.DataFrame:
    """Return the frame with its `codes` made missing, and its id joined."""
    frame = frame.copy(deep=False)
    for name, values in codes.items():
        frame[name] = _masked(get(frame, name), values).array
    if columns.id_parts:
        frame[columns.id] = _joined([get(frame, name) for name in columns.id_parts])
    return frame


def _count_ages(
    frame: pd.DataFrame, columns: Columns, name: Hashable, numbers: list[float]
) -> pd.DataFrame:
    """Count a column's rows and subjects at each of the `numbers`, and in each year of the rest."""
    age = pd.to_numeric(get(frame, name), errors="coerce").astype(float).to_numpy()
    ids = columns.id_parts or ([] if columns.id is None else [columns.id])
    listed = np.isin(age, numbers)
    table = pd.DataFrame({"listed": listed, "age": np.where(listed, age, np.floor(age))})
    keys = [get(frame, part).reset_index(drop=True) for part in ids]
    table["subject"] = table.groupby(keys, observed=True).ngroup() if keys else table.index
    groups = table[(age >= 0) & (age <= OLDEST)].groupby(["listed", "age"], as_index=False)
    return groups.agg(rows=("subject", "size"), subjects=("subject", "nunique"))


def _real_ages(counts: pd.DataFrame) -> dict[str, int]:
    """Return the rows at each listed age that adjoins the others and is no spike among them."""
    counts = counts.groupby(["listed", "age"], as_index=False).sum()
    rest, real = counts[~counts["listed"]], {}
    for one in counts[counts["listed"]].to_dict("records"):
        apart = rest["age"] - one["age"]
        # The neighbours are the nearest ages that occur, since waves may be years apart.
        near = pd.concat([rest[apart < 0].tail(2), rest[apart >= 0].head(2)])
        spike = one["subjects"] > _SPIKE * (near["subjects"].max() + 2)  # 2 allows for chance
        if apart.min() <= _ADJOINING and apart.max() >= -_ADJOINING and not spike:
            real[text(one["age"])] = one["rows"]
    return real


def _warn_of_real_ages(frames: Shards[pd.DataFrame], columns: Columns, codes: Codes) -> None:
    """Warn if a plain list of codes blanks ages that look real. Each column is judged alone."""
    listed = [code for code in codes.get(columns.age, []) if is_number(text(code))]
    numbers = [number for number in map(float, map(text, listed)) if 0 <= number <= OLDEST]
    if not numbers:
        return

    def survey(frame: pd.DataFrame) -> dict[Hashable, pd.DataFrame]:
        names = [name for name in columns.ages if get(frame, name).dtype.kind not in "mM"]
        return {name: _count_ages(frame, columns, name, numbers) for name in names}

    pieces = frames.collect(survey)
    found = {name: _real_ages(pd.concat([piece[name] for piece in pieces])) for name in pieces[0]}
    if real := {name: ages for name, ages in found.items() if ages}:
        count = sum(sum(ages.values()) for ages in real.values())
        values = sorted({age for ages in real.values() for age in ages}, key=float)
        better = {
            n: [c for c in some if fold(c) not in real.get(n, {})] for n, some in codes.items()
        }
        warn(
            DataWarning,
            f"A list in `missing` applies to the ages too, so {counted(count, 'age')} of "
            f"{', '.join(values)} became missing in {listing(list(real))}, though such ages look "
            f"real. Use the form {{column: codes}}, as in {missing_text(better, {})}.",
        )


def _readers(
    frames: Shards[pd.DataFrame], columns: Columns, codes: Codes, date_format: Any
) -> dict[Hashable, Reader]:
    """Decide which columns hold dates, and how each is read. Numbers that are ages stay ages."""
    names = [columns.birth, *columns.ages]
    pieces = frames.collect(lambda frame: [distinct_values(get(frame, name)) for name in names])
    patterns = dict.fromkeys(names, date_format) if isinstance(date_format, str) else {}
    if isinstance(date_format, Mapping):
        hint = "`date_format` is for the columns of `birth` and of the ages."
        patterns = {names[position("column", n, names, hint)]: p for n, p in date_format.items()}
    values = {}
    for name, parts in zip(names, zip(*pieces, strict=True), strict=True):
        found = list(dict.fromkeys(value for part in parts for value in part or []))
        if name == columns.birth or None in parts or not holds_ages(found):
            values[name] = found
    if date_format == "%Y":  # only a pattern for one column cuts full dates down to their year
        patterns = {}
    return settle_readers(values, codes, patterns)


def _with_ages(
    frames: Shards[pd.DataFrame], columns: Columns, codes: Codes, options: PanelOptions
) -> Decoded:
    """Return the frames with ages in place of their dates, and warn of doubtful dates."""
    readers = _readers(frames, columns, codes, options.get("date_format"))
    dated = [name for name in columns.ages if name in readers]
    if not dated:
        return Decoded(frames)
    if columns.age in dated and options.get("ages") == "completed":
        raise DtmsError("Ages from `birth` are exact. Leave out ages='completed'.")
    events = frames.map(read_events, columns, readers).keep()
    refuse_epoch(events, columns)
    short = [name for name, reader in readers.items() if reader.short]
    if short:
        events, youngest, oldest = in_century(events, short[0])
        if any(readers[name].pattern is None for name in short):
            warn(
                DataWarning,
                f"The years in {listing(short)} have two digits. Their centuries were chosen so "
                f"that ages run from {youngest} to {oldest}. To confirm that, give the spelling in "
                "`date_format`, with %y for the year. Otherwise write the years with four digits.",
            )
    events = with_kinds(events, options)
    check_dates(events, columns, readers, codes, options.get("missing"))
    if columns.death_age in readers and columns.age not in readers:
        warn_of_lost_deaths(events, columns, readers[columns.death_age])
    events = on_lattice(spread_visits(events, columns), options.get("step"))
    frames = events.map(lambda piece: deaths_after_visits(piece).written(dated)).keep()
    sure_age = min(events.collect(first_sure_age)) if columns.age in dated else np.inf
    return Decoded(frames, sure_age if np.isfinite(sure_age) else None)


def _masked(column: pd.Series[Any], codes: list[Any]) -> pd.Series[Any]:
    """Return the column with the codes set to missing.

    Codes match as labels do: -9, -9.0 and "-9" are one code, and it also matches "[-9] refused".
    """
    folded = {fold(code) for code in codes}
    found: Any
    if column.dtype.kind in "iuf":
        found = pd.to_numeric(pd.Series(list(folded), dtype=object), errors="coerce").dropna()
        found = found.astype(column.dtype) if column.dtype.kind == "f" else found
    elif is_typed(column):
        return column.mask(np.isin(np.floor(typed_days(column)), coded_days(codes)))
    else:
        labels = column.cat.categories if column.dtype == "category" else column.dropna().unique()
        found = [v for v in labels if {fold(v), _leading_code(fold(v))} & folded]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.set_categories(column.cat.categories.drop(found))  # in their order
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        column = column.convert_dtypes()  # as floats, large numbers would merge
    return column.mask(column.isin(found))


def _leading_code(label: str) -> str:
    """Return the code at the start of a label such as "[-9]refused", or else the whole label."""
    match = re.match(r"\[(-?\d+)\]|(-\d+|\.[a-z])[.:=]\D", label)
    return (match[1] or match[2]) if match else label


def _joined(parts: list[pd.Series[Any]]) -> pd.Categorical[str]:
    """Return one id that reads as the tuple of its parts, and is missing where any part is."""
    codes = np.array([pd.factorize(part, sort=True)[0] for part in parts])
    whole = np.flatnonzero((codes >= 0).all(axis=0))
    number = distinct(list(codes[:, whole]))[0]
    first = np.unique(number, return_index=True)[1]
    subject = np.full(codes.shape[1], -1)
    subject[whole] = number
    values = zip(*(part.iloc[whole[first]].tolist() for part in parts), strict=True)
    return pd.Categorical.from_codes(subject, pd.Index([str(v) for v in values]))
