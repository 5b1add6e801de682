"""Find the dates that cannot be meant as they stand: placeholders, slips, and converted years."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.columns import get
from tidydtms._core.errors import DataWarning, DtmsError, agreeing, counted, warn
from tidydtms._core.labels import as_list, fold
from tidydtms._core.shards import Shards
from tidydtms._panel.dates.events import CLOSING, DEATH, VISIT, YEAR, Events
from tidydtms._panel.dates.spelling import Codes, Reader, as_code, missing_text
from tidydtms._panel.options import Columns
from tidydtms._panel.pairs import place

_BIRTH = -1
"""The kind of a date of birth, and the number of its column."""
_LONGEST_LIFE = 120
_FAR = {_BIRTH: 5, DEATH: 5, VISIT: 10, CLOSING: 25}
"""The years by which a shared date must lie outside the rest. A register may close much later."""
_MANY = 5
"""The fewest subjects who make a date a shared one."""
_HEAP = 5
"""A day with so many times the deaths of any other is a heap, if it has a twentieth of them all."""
_MOST_NAMED = 50


def _days(events: Events) -> pd.DataFrame:
    """Count the subjects at each day of each column."""
    table = events.table
    dated = table[table["date"].notna()]
    births = dated.assign(column=_BIRTH, kind=_BIRTH, date=dated["born"])
    dates = pd.concat([births.drop_duplicates(["subject", "date"]), dated])
    dates = dates.assign(day=np.floor(dates["date"] * YEAR + 1e-6))
    dates = dates.drop_duplicates(["column", "day", "subject"])
    return dates.groupby(["column", "kind", "day"], as_index=False).agg(count=("row", "size"))


def _far_and_shared(days: pd.DataFrame) -> pd.DataFrame:
    """Return those of the counted days that many share, and that lie far outside the rest.

    The rest are the days, of births or else of all other columns, that come in unbroken runs.
    """
    found = []
    subjects = days["count"][days["kind"] == _BIRTH].sum()
    for _, some in days.groupby(days["kind"] == _BIRTH):
        distinct = np.unique(some["day"])
        run = np.cumsum(np.diff(distinct, prepend=distinct[0]) > 5 * YEAR)
        rest = distinct[np.bincount(run)[run] > 3]
        if len(rest):
            outside = np.maximum(rest[0] - some["day"], some["day"] - rest[-1]) / YEAR
            wave = (some["kind"] == VISIT) & (some["count"] > subjects / 2)  # such as a census
            found.append(
                some[(outside > some["kind"].map(_FAR)) & (some["count"] >= _MANY) & ~wave]
            )
    return pd.concat([days[:0], *found])


def _heaped(deaths: pd.DataFrame) -> pd.DataFrame:
    """Return the one of the counted days of death that far outnumbers all others, if there is one.

    Dates that are rough by design make no heap: a few dates of waves, or one day of each month
    or year.
    """
    deaths = deaths.sort_values("count", ascending=False)
    day, count = deaths["day"].to_numpy(), deaths["count"].to_numpy()
    if len(day) <= 3 or count[0] < max(_HEAP * (count[1] + 1), count.sum() / 20):
        return deaths[:0]
    dates = day.astype(np.int64).astype("M8[D]")
    of_month = (dates - dates.astype("M8[M]")).astype(int)
    usual = np.bincount(of_month[1:], minlength=31) > len(day) / 2
    few = len(day) <= 10
    if usual[of_month[0]]:  # it is spelt like the rest, so only a gap before it sets it apart
        by_design = few or np.abs(day[1:] - day[0]).min() <= 366
    else:
        by_design = few and not usual.any()
    return deaths[:0] if by_design else deaths[:1]


def _suspects(events: Events, shared: pd.DataFrame, usual: Mapping[bool, float]) -> pd.DataFrame:
    """List the values that are `shared` placeholders or give an impossible age, with a subject.

    An impossible age is blamed on the birth or on the other date, whichever lies further from the
    `usual` one. That is in years, by whether it is a birth.
    """
    table, columns = events.table, events.columns
    table = table[table["date"].notna()]
    doubt = (events.born[1] - events.born[0])[table["row"]] / 2 / YEAR
    impossible = (table["high"] + doubt < 0) | (table["low"] - doubt > _LONGEST_LIFE)
    by_birth = (table["born"] - usual[True]).abs() > (table["date"] - usual[False]).abs()
    found = []
    for number, name in [(_BIRTH, columns.birth), *enumerate(columns.ages)]:
        birth = number == _BIRTH
        day = np.floor(table["born" if birth else "date"] * YEAR + 1e-6)
        wrong = impossible & (by_birth == birth)
        wrong |= day.isin(shared["day"][shared["column"] == number])
        rows = table.assign(day=day)[wrong & (birth or table["column"] == number)]
        for _, some in list(rows.groupby("day"))[: _MOST_NAMED + 1]:
            row = some["row"].to_numpy()
            value = as_code(get(events.frame, name).iloc[row[0]])
            where = place(events.frame, columns, row)
            death = not birth and (some["kind"] == DEATH).any()
            found.append(
                (name, value, some["subject"].nunique(), where, some["age"].iloc[0], death)
            )
    fields = ["name", "value", "count", "where", "age", "death"]
    return pd.DataFrame(found, columns=fields, dtype=object)


def _is_settled(missing: Any, name: Hashable) -> bool:
    """Return whether `missing` says that a column has no codes at all."""
    if isinstance(missing, Mapping) and missing:
        return any(fold(key) == fold(name) and not as_list(v) for key, v in missing.items())
    return missing is not None and not as_list(missing)


def refuse_epoch(events: Shards[Events], columns: Columns) -> None:
    """Refuse a column of numbers that were taken for nanoseconds since 1970."""

    def reach(piece: Events) -> Array:
        dates = [piece.table["date"][piece.is_in(name)] * YEAR for name in columns.ages]
        return np.array([np.fmax.reduce(np.abs(d), initial=0) for d in [piece.born[2], *dates]])

    furthest = np.max(events.collect(reach), axis=0)
    for name, days in zip([columns.birth, *columns.ages], furthest, strict=True):
        if 0 < days * 86400 < 1:
            raise DtmsError(
                f"All dates in column {name!r} lie within a second of 1970-01-01, which is what "
                "pandas makes of plain numbers such as the year 1930. Pass the column as it was "
                "before it was converted: a year is read as its middle."
            )


def warn_of_lost_deaths(events: Shards[Events], columns: Columns, reader: Reader) -> None:
    """Warn of dates of death that give no age for want of a birth, while the visits have ages."""

    def find(piece: Events) -> tuple[int, str]:
        frame, table = piece.frame, piece.table
        subject = get(frame, columns.id)
        aged = subject.iloc[table["row"][piece.is_in(columns.death_age)]]
        dated = ~np.isnan(reader.read(get(frame, columns.death_age))[0])
        rows = np.flatnonzero(dated & ~subject.isin(aged).to_numpy())
        return subject.iloc[rows].nunique(), place(frame, columns, rows)

    found = events.collect(find)
    if count := sum(count for count, _ in found):
        warn(
            DataWarning,
            f"{counted(count, 'date')} of death in column {columns.death_age!r} "
            f"{agreeing(count, 'gives', 'give')} no age, because {columns.birth!r} is missing "
            f"({max(found)[1]}). That understates mortality. Fill in `birth`, or leave out all "
            "subjects who lack it.",
        )


def check_dates(
    events: Shards[Events],
    columns: Columns,
    readers: Mapping[Hashable, Reader],
    codes: Codes,
    missing: Any,
) -> None:
    """Give one warning of all placeholders and impossible ages, and one of births on 1 January."""
    days = pd.concat(events.collect(_days)).groupby(["column", "kind", "day"], as_index=False).sum()
    if days.empty:
        return
    shared = _far_and_shared(days)
    if columns.death_age in columns.ages:
        deaths = days[(days["column"] == columns.ages.index(columns.death_age))]
        deaths = deaths[(deaths["kind"] == DEATH) & ~deaths.index.isin(shared.index)]
        shared = pd.concat([shared, _heaped(deaths)])
    usual = {}
    for birth, some in days.groupby(days["kind"] == _BIRTH):  # each day counts once
        usual[bool(birth)] = float(np.median(some["day"])) / YEAR
    found = pd.concat(events.collect(_suspects, shared, usual))
    found = found[~found["name"].map(lambda name: _is_settled(missing, name)).astype(bool)]
    if len(found):
        _warn_of_suspects(found, codes)
    new_year = days["day"].to_numpy().astype(np.int64).astype("M8[D]")
    new_year = new_year == new_year.astype("M8[Y]")
    births = (days["kind"] == _BIRTH).to_numpy()
    converted = new_year[births].all() and days["count"][births].sum() >= _MANY
    # If all other dates are on 1 January too, the ages are right as they are.
    if converted and not new_year.all() and readers[columns.birth].pattern is None:
        warn(
            DataWarning,
            f"All dates in column {columns.birth!r} fall on 1 January. If only the year of birth "
            "is known, that makes everyone half a year too old: pass "
            f"date_format={{{columns.birth!r}: '%Y'}}, which takes the middle of the year. If the "
            f"days are real, pass date_format={{{columns.birth!r}: '%Y-%m-%d'}}.",
        )


def _warn_of_suspects(found: pd.DataFrame, codes: Codes) -> None:
    """Warn of the values that `_suspects` found in all pieces, the commonest first."""
    totals = {"count": "sum", "where": "first", "age": "first", "death": "max"}
    found = found.groupby(["name", "value"], as_index=False, sort=False).agg(totals)
    found = found.sort_values("count", ascending=False, kind="stable")
    examples = [
        f"{one['value']!r} in column {one['name']!r}, for {counted(one['count'], 'subject')} "
        f"({one['where']}), gives an age of {one['age']:.0f}"
        for one in found.head(3).to_dict("records")
    ]
    named = found.head(_MOST_NAMED).groupby("name", sort=False)["value"].agg(list)
    more = f", and {'others' if len(found) > 4 else 'one more'} like them" if len(found) > 3 else ""
    rest = " There are more than these, so check the centuries." if len(found) > _MOST_NAMED else ""
    if found["death"].any():
        rest += (
            " A missing date of death means alive, so those who died at an unknown date also need "
            "a death row at the wave when their death was found."
        )
    subject = agreeing(
        len(found), "A date looks like a placeholder", "Dates look like placeholders"
    )
    warn(
        DataWarning,
        f"{subject} or mistyped, but {agreeing(len(found), 'is', 'are')} taken at face value: "
        f"{'; '.join(examples)}{more}. Correct the data, or pass "
        f"{missing_text(codes, named.to_dict())}.{rest} An empty list for a column confirms that "
        "all its dates are real.",
    )
