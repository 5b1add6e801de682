"""Read a column of dates, however they are typed or spelt.

A date is the stretch of time that it names: a year, a month, or a day. Times are counted in days
since 1970 as floats, because pandas cannot always hold a placeholder such as 9999-12-31.
"""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._core.arrays import Array
from tidydtms._core.errors import DtmsError, agreeing, listing
from tidydtms._core.labels import is_number, text

Codes = Mapping[Hashable, list[Any]]
OLDEST = 130
"""Numbers that are mostly above this are not ages in years."""
_EPOCH = dt.date(1970, 1, 1).toordinal()
_ORDERS = ("dmy", "mdy", "ymd")
_BLANK = ("", "nat", "nan", "none", "<na>")
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: i for i, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_TIME = re.compile(
    r"(?:,? +|[t:_])(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? *([ap]m)? *(?:z|utc|gmt|[+-][\d:]+)?$"
)
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th)\b|\bof\b|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")


class Date(NamedTuple):
    """A stretch of time from `first` up to `end`, and the `moment` that stands for it."""

    first: float
    end: float
    moment: float
    short: bool = False
    """Whether the year had two digits, so that the century is not known."""


def _date(year: int, month: int | None = None, day: int | None = None, time: float = 0) -> Date:
    """Return a day at its `time`, or a month or a year at its middle."""
    first = dt.date(year, 1 if month is None else month, 1 if day is None else day).toordinal()
    if day is not None:
        return Date(first - _EPOCH, first - _EPOCH + 1, first - _EPOCH + time)
    last = dt.date(year, 12, 31).toordinal()
    end = last + 1 if month in (None, 12) else dt.date(year, (month or 0) + 1, 1).toordinal()
    return Date(first - _EPOCH, end - _EPOCH, (first + end) / 2 - _EPOCH)


def _of_object(value: dt.date) -> Date:
    clock = [getattr(value, unit, 0) for unit in ("hour", "minute", "second", "microsecond")]
    seconds = clock[0] * 3600 + clock[1] * 60 + clock[2] + clock[3] / 1e6
    return _date(value.year, value.month, value.day, seconds / 86400)


def _split_time(spelt: str) -> tuple[str, float]:
    """Return the text before a time of day, and that time as a share of the day."""
    found = _TIME.search(spelt)
    if found is None:
        return spelt, 0
    hour = int(found[1]) % 12 + 12 * (found[4] == "pm") if found[4] else int(found[1])
    return spelt[: found.start()], (hour * 3600 + int(found[2]) * 60 + float(found[3] or 0)) / 86400


def _fields(spelt: str, order: str) -> dict[str, str]:
    """Return the parts of a date by "y", "m" and "d". `order` decides only what is in doubt."""
    if re.fullmatch(r"\d{6}", spelt):
        return {"y": spelt[:4], "m": spelt[4:]}
    if re.fullmatch(r"\d{7,8}", spelt):  # as a number, 01021930 has lost its zero
        cuts = r"(\d{4})(\d\d)(\d\d)" if order == "ymd" else r"(\d\d)(\d\d)(\d{4})"
        return dict(zip(order, re.findall(cuts, spelt.zfill(8))[0], strict=True))
    if re.fullmatch(r"[-+].*|\d{4}\.\d+", spelt):  # a code, or a year with decimals
        return {}
    parts = re.findall(r"[^\W\d_]+|\d+", _FILLER.sub("", spelt))
    named = [part in _MONTH for part in parts]
    if parts and len(parts[0]) == 4 and not named[0]:
        order = "ymd"[: len(parts)]
    elif len(parts) == 2 and len(parts[1]) == 4:
        order = "my"
    elif any(named):
        order = "mdy" if named[0] else "dmy"
    return dict(zip(order, parts, strict=True))


def _by_order(spelt: str, order: str) -> Date:
    """Read text whose day, month and year come in this order, or raise a ValueError."""
    spelt, time = _split_time(spelt)
    fields = _fields(spelt, order)
    digits = len(fields.get("y", ""))
    year = int(fields.get("y", ""))
    if digits == 2:
        year += 1900 if year >= 69 else 2000
    elif digits != 4 or (spelt.isdigit() and not (1700 <= year < 2300 or year >= 9990)):
        raise ValueError(spelt)  # bare digits must look like a year, unlike a count of days
    month = _MONTH.get(fields["m"]) or int(fields["m"]) if "m" in fields else None
    day = int(fields["d"]) if "d" in fields else None
    return _date(year, month, day, time)._replace(short=digits == 2)


def _by_pattern(spelt: str, pattern: str) -> Date:
    """Read text by a strftime pattern, or raise a ValueError."""
    if spelt.isdigit():  # a number has lost its leading zeros
        spelt = spelt.zfill(len(dt.date(2000, 10, 10).strftime(pattern)))
    spelt, time = (spelt, 0) if re.search("%[HIXc]", pattern) else _split_time(spelt)
    found = dt.datetime.strptime(spelt, pattern)
    if re.search("%[djxc]", pattern):
        date = _of_object(found + dt.timedelta(days=time))
    else:
        date = _date(found.year, found.month if re.search("%[mbB]", pattern) else None)
    return date._replace(short="%y" in pattern)


def _readings(value: Any, pattern: str | None = None) -> tuple[Date | None, ...]:
    """Return the date that a value is under each of `_ORDERS`, or None where it is no date."""
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, pd.Period):
        first, last = (
            _date(d.year, d.month, d.day) for d in (value.asfreq("D", "S"), value.asfreq("D", "E"))
        )
        middle = (first.first + last.end) / 2 if last != first else first.first
        return (Date(first.first, last.end, middle),) * 3
    if isinstance(value, dt.date):
        return (_of_object(value),) * 3
    spelt = text(value).strip()
    with suppress(ValueError):
        if pattern is not None:
            return (_by_pattern(spelt.lower(), pattern),) * 3
    with suppress(ValueError):
        if re.match(r"\d{4}-\d\d-\d\d", spelt):
            return (_of_object(dt.datetime.fromisoformat(spelt)),) * 3
    found: list[Date | None] = [None] * 3
    for i, order in enumerate(_ORDERS):
        with suppress(ValueError):
            found[i] = _by_order(spelt.lower(), order)
    day_first, month_first, year_first = found
    if pattern == "%Y":  # only the year counts, so day and month may be swapped
        return (day_first or month_first, day_first or month_first, year_first)
    if pattern is None:
        return tuple(found)
    # A pattern is overruled only by a spelling that leaves no doubt, such as a year.
    sure = day_first == month_first and year_first in (None, day_first)
    return (day_first if sure else None,) * 3


def is_typed(column: pd.Series[Any]) -> bool:
    """Return whether a column has one of pandas' own types for dates."""
    return column.dtype.kind == "M" and not isinstance(column.dtype, pd.ArrowDtype)


def typed_days(column: pd.Series[Any]) -> Array:
    """Return typed dates in days since 1970, by the clock of their own time zone."""
    moments = pd.DatetimeIndex(column).tz_localize(None).to_numpy()
    return np.asarray((moments - np.datetime64(0, "D")) / np.timedelta64(1, "D"))


def coded_days(
    codes: Iterable[Any], pattern: str | None = None, orders: Sequence[int] = (0, 1, 2)
) -> list[float]:
    """Return the days that codes for missing name: spelt as the column is, or else in any way."""
    dates: list[Date] = []
    for code in codes:
        own = [date for i in orders if (date := _readings(code, pattern)[i])]
        dates += own or filter(None, _readings(code))
    return [date.first for date in dates if date.end - date.first == 1 and not date.short]


def distinct_values(column: pd.Series[Any]) -> list[Any] | None:
    """Return a column's values, or None if it is typed. Of numbers that may be ages, a few do."""
    if is_typed(column):
        return None
    values = column.dropna().drop_duplicates()
    if column.dtype.kind in "iuf":
        return [*values[values > OLDEST].tolist(), *values[values <= OLDEST].head(500).tolist()]
    return [value for value in values.tolist() if str(value).strip().lower() not in _BLANK]


def holds_ages(values: list[Any]) -> bool:
    """Return whether distinct values are rather ages, right or wrong, than dates."""
    numbers = [float(spelt) for spelt in map(text, values) if is_number(spelt)]
    ages = sum(number <= OLDEST for number in numbers)
    if not numbers:
        return all(isinstance(value, dt.timedelta) for value in values)
    return ages >= len(numbers) / 2 and sum(any(_readings(v)) for v in values[:999]) <= ages


@dataclass(frozen=True)
class Reader:
    """How one column is read, as decided over all pieces of the data."""

    dates: Mapping[str, Date]
    """The date that each value stands for, by its text. Typed dates need none."""
    missing: list[float]
    """The days that mean missing."""
    pattern: str | None
    """The pattern that the user gave for this column."""

    @property
    def short(self) -> bool:
        """Whether any year has two digits."""
        return any(date.short for date in self.dates.values())

    def read(self, column: pd.Series[Any]) -> Array:
        """Return the array [first, end or moment; row], which is NaN where a date is missing."""
        if is_typed(column):
            moment = typed_days(column)
            days = np.array([np.floor(moment), np.floor(moment) + 1, moment])
        else:
            number, values = pd.factorize(column)
            none = Date(np.nan, np.nan, np.nan)
            table = [self.dates.get(text(value), none) for value in values.tolist()]
            days = np.array([*table, none], dtype=float).T[:3, number]
        days[:, np.isin(days[0], self.missing) & (days[1] - days[0] == 1)] = np.nan
        if self.pattern == "%Y":  # of a full date, only the year is meant
            known = ~np.isnan(days[0])
            year = days[0, known].astype(np.int64).astype("M8[D]").astype("M8[Y]")
            first, end = ((year + k).astype("M8[D]").astype(float) for k in (0, 1))
            days[:, known] = first, end, (first + end) / 2
        return days


def missing_text(codes: Codes, more: Codes) -> str:
    """Return the option `missing`, ready to paste, with `more` codes beside those in force."""
    both = {name: [*codes.get(name, []), *more.get(name, [])] for name in {**codes, **more}}
    return f"missing={ {name: list(map(as_code, some)) for name, some in both.items()}!r}"


def as_code(value: Any) -> Any:
    """Return a value as a plain number or as text, in which form `missing` finds it too."""
    if isinstance(value, dt.date | np.datetime64):
        return str(value)[:10]
    if isinstance(value, int | float | np.number) and is_number(text(value)):
        return int(value) if float(value).is_integer() else float(value)
    return text(value)


def _spelling(value: Any) -> str:
    """Return the form of a date without its digits, such as "//" for 3/12/1999."""
    return re.sub(r"[\d\s]", "", _split_time(text(value).strip().lower())[0])


def pattern_of(value: Any, order: str = "dmy") -> str:
    """Return the strftime pattern of a date that has its parts in this order."""
    spelt = _split_time(text(value).strip().lower())[0]
    year = "%Y" if re.search(r"\d{4}", spelt) else "%y"
    parts = [year if part == "y" else f"%{part}" for part in order]
    if spelt.isdigit():
        return "".join(parts)

    def code(found: re.Match[str]) -> str:
        part = parts.pop(0) if parts else found[0]
        return part if found[0].isdigit() else "%b" if len(found[0]) == 3 else "%B"

    return re.sub(r"[a-z]+|\d+", code, spelt)


def settle_readers(
    values: Mapping[Hashable, list[Any]], codes: Codes, patterns: Mapping[Hashable, str]
) -> dict[Hashable, Reader]:
    """Decide how to read each column of dates, given its distinct values.

    A column takes the order of day, month and year that reads most of its values. If several do,
    the other columns of the same spelling decide.
    """
    readings = {n: [_readings(v, patterns.get(n)) for v in some] for n, some in values.items()}
    fitting, spelling = {}, {}
    for name, found in readings.items():
        read = [sum(dates[i] is not None for dates in found) for i in range(3)]
        fitting[name] = {i for i in range(3) if read[i] == max(read)}
        doubtful = (v for v, dates in zip(values[name], found, strict=True) if len(set(dates)) > 1)
        spelling[name] = next(map(_spelling, doubtful), None)
    readers = {}
    for name, found in readings.items():
        alike = [fitting[other] for other in values if spelling[other] == spelling[name]]
        orders = sorted(set.intersection(*alike) or fitting[name])
        dates = dict(zip(values[name], (each[orders[0]] for each in found), strict=True))
        _refuse_unread(name, [v for v, date in dates.items() if date is None], len(dates), codes)
        for value, each in zip(values[name], found, strict=True):
            if len({each[i] for i in orders}) > 1:
                ways = [f"date_format={pattern_of(value, _ORDERS[i])!r}" for i in orders]
                raise DtmsError(
                    f"The dates in column {name!r} do not show which part is the day and which "
                    f"the month, as in {listing([value])}. Pass {' or '.join(ways)}."
                )
        own = patterns.get(name)
        days = coded_days(codes.get(name, []), own, orders)
        readers[name] = Reader({text(v): d for v, d in dates.items() if d}, days, own)
    return readers


def _refuse_unread(name: Hashable, unread: list[Any], count: int, codes: Codes) -> None:
    """Refuse the values of a column that are no dates. It has `count` distinct values in all."""
    if not unread:
        return
    if len(unread) <= min(20, (count + 1) / 2):
        raise DtmsError(
            f"Column {name!r} holds {listing(unread)}, which cannot be read as "
            f"{agreeing(unread, 'a date', 'dates')}. Pass {missing_text(codes, {name: unread})} if "
            "that means missing. Otherwise correct the column, or give its spelling in "
            "`date_format`."
        )
    if all(is_number(text(value)) for value in unread):
        raise DtmsError(
            f"`birth` needs dates, but column {name!r} holds numbers such as {listing(unread, 3)}, "
            "which are neither dates nor ages in years beside a date of birth. For digits such as "
            "991231, pass date_format='%y%m%d'. Add a count of days to its origin, as in "
            "pandas.Timestamp('1960-01-01') + pandas.to_timedelta(days, unit='D') for Stata and "
            "SAS. From years with decimals, subtract the birth and leave `birth` out."
        )
    raise DtmsError(
        f"`birth` needs dates, but column {name!r} holds {listing(unread)}, which cannot be read "
        f"as such. Give the spelling in `date_format`, as in date_format={{{name!r}: '%d/%m/%Y'}}, "
        "and any codes in `missing`."
    )
