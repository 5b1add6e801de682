"""Chains from life tables as they are published, with or without prevalence.

The columns have their usual names, for the interval from age x of length n:

    qx  the probability of dying in the interval
    ax  the time lived in the interval by those who die in it
    mx  the death rate
    lx  the number of survivors at x
    Lx  the person-time lived in the interval
    ex  the life expectancy at x

A chain needs `qx` and `ax`, which `Published` derives from whichever columns there are. Deaths are
timed at `ax / n`. The last interval is usually open: everyone dies in it, after `ax` on average.
"""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.data import SUM_NOISE, SUM_SLACK, ChainData, Group, initial_rule, read_close
from tidydtms._core.ages import NOISE, exact
from tidydtms._core.arrays import Array, normalise, ratio
from tidydtms._core.columns import check_frame, column_names, find, get, look_for, to_numbers
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import age_text, as_list, check_state_count, settle_states, text
from tidydtms._supplied.tabular import (
    TABLE,
    ChainOptions,
    TableIndex,
    make_edges,
    read_index,
    read_initial_shares,
    with_start,
)

_NUMBER = r"(\d+(?:\.\d+)?)"
_UNDER = re.compile(rf"(?:<|under|less than)\s*{_NUMBER}\D*", re.I)
_RANGE = re.compile(rf"{_NUMBER}\s*(?:[-\u2010-\u2015]|to)\s*{_NUMBER}(?:\s*years?)?", re.I)
_SINGLE = re.compile(
    rf"(?:>=|\u2265)?\s*{_NUMBER}(?:\s*years?)?\s*(?:\+|(?:and|or|&) (?:over|older|above|more|up))?"
    r"(?:\s*years?)?",
    re.I,
)
"""Labels of age groups: "<1", "1-4", and those with one age, such as "5" or "85 and over"."""


def _limits(label: object) -> tuple[float, float] | None:
    """Return the first and last age in a label, or None if it is not an age group.

    The last age is NaN unless the label is a range.
    """
    written = text(label).strip()
    if found := _RANGE.fullmatch(written):
        return float(found[1]), float(found[2])
    if found := _SINGLE.fullmatch(written):
        return float(found[1]), np.nan
    return (0, np.nan) if _UNDER.fullmatch(written) else None


def read_age_labels(df: pd.DataFrame) -> tuple[pd.DataFrame, float | None]:
    """Replace labels such as "1-4" in `age` by the age at which each group starts.

    Also return the age at which the last group ends, or None if its label does not say.
    """
    name = find(df, "age", f"{TABLE} needs it.")
    labels = get(df, name)
    limits = {label: _limits(label) for label in labels.dropna().unique()}
    if labels.dtype.kind in "iuf" or not any(limits.values()):
        return df, None
    unread = [label for label, found in limits.items() if found is None]
    if unread:
        raise DtmsError(
            f"In column {name!r}, {listing(unread)} "
            f"{agreeing(unread, 'is not an age', 'are not ages')}. "
            "Write ages like 0, 1-4 or 85+, and drop any other rows."
        )
    known = {label: found for label, found in limits.items() if found is not None}
    ranges = sorted(known.values())
    # "80-84" ends at 85, unless the groups share their limits, as "75-80" and "80-85" do.
    shared = len(ranges) > 1 and ranges[-2][1] == ranges[-1][0]
    end = ranges[-1][1] + (0 if shared else 1)
    starts = labels.map({label: start for label, (start, _) in known.items()})
    df = df.reset_index() if name not in df.columns else df.copy()
    df[name] = starts.to_numpy(dtype=float, na_value=np.nan)
    return df, None if np.isnan(end) else end


@dataclass(frozen=True)
class Published:
    """A life table, whose columns are read as arrays [group, interval]."""

    df: pd.DataFrame
    index: TableIndex

    def refuse(self, wrong: Array, problem: str, way_out: str, *values: Array | float) -> None:
        """Raise an error that names the first group and age that are `wrong`, if there is any.

        Each "{}" in `problem` is replaced by one of the `values` at that place.
        """
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0])
            for array in values:
                value = np.broadcast_to(array, wrong.shape)[place]
                problem = problem.replace("{}", f"{value:g}", 1)
            raise DtmsError(f"{problem} {self.index.place(*place)}. {way_out}")

    def find(self, symbol: str) -> Hashable:
        """Return the name of the column for a symbol such as "qx", or None if there is none.

        It may be written "nqx" or "q(x)". Letter case matters only between `lx` and `Lx`.
        """
        spelt = {name: re.sub(r"^n|[\s()_]", "", str(name)) for name in column_names(self.df)}
        found = [name for name in spelt if spelt[name] == symbol]
        if symbol.lower() != "lx":
            found = found or [name for name in spelt if spelt[name].lower() == symbol.lower()]
        return symbol if symbol in found else next(iter(found), None)

    def column(self, name: Hashable, most: Array | float, complete: bool = True) -> Array:
        """Return a column, which must lie between 0 and `most`, and have no gaps if `complete`."""
        values = np.full((len(self.index.labels), len(self.index.ages)), np.nan)
        column = get(self.df, find(self.df, name, f"{TABLE} needs it."))
        values[self.index.group, self.index.interval] = to_numbers(column, name)
        self.refuse(np.isnan(values) & complete, f"{name!r} is missing", "Fill it in.")
        problem = f"{name!r} is {{}}, outside 0 to {{}},"
        hint = "Probabilities and shares run from 0 to 1, and `ax` is a time within the interval."
        self.refuse((values < 0) | (values > most), problem, hint, values, most)
        return values

    def _optional(self, symbol: str, most: Array | float = np.inf) -> Array:
        """Return the column for a symbol, with NaN wherever the table does not give it."""
        name = self.find(symbol)
        shape = (len(self.index.labels), len(self.index.ages))
        return np.full(shape, np.nan) if name is None else self.column(name, most, complete=False)

    def deaths(self, end: float | None, needs_last: bool) -> tuple[Array, Array]:
        """Return `qx` and `ax`. The last interval runs to `end`, or is open if that is None.

        `needs_last` is false if `exit_age` cuts off the last interval. Its `ax` is then set to 0,
        so that no assumption has to be made or warned of.
        """
        n = np.diff(self.index.ages, append=np.nan if end is None else end)
        qx, ax, symbol = self._as_given(n)
        if not needs_last:
            ax[:, -1] = 0
        if np.isnan(ax).any():
            ax = self._complete_ax(ax, qx, n, constant_rates=symbol == "mx")
        return qx, ax

    def log_survival(self, end: float | None) -> tuple[Array, Array]:
        """Return the ages at which a table of one group has survivors, and the log of survival.

        Without an `end`, the last interval is taken to be as long as the one before.
        """
        ages = self.index.ages
        end = end or (2 * ages[-1] - ages[-2] if len(ages) > 1 else np.nan)
        [qx], _, _ = self._as_given(np.diff(ages, append=end))
        survived = int(np.append(qx > 1 - 1e-9, True).argmax())  # the intervals before all die
        edges = np.append(ages, np.inf if np.isnan(end) else end)
        return edges[: survived + 1], np.append(0, np.log1p(-qx[:survived]).cumsum())

    def _as_given(self, n: Array) -> tuple[Array, Array, str]:
        """Return `qx`, the table's own `ax` or else NaN, and the symbol that `qx` is derived from.

        `n` is the length of each interval, and NaN for an open one.
        """
        symbol = next((s for s in ("qx", "mx", "lx") if self.find(s) is not None), None)
        if symbol is None:
            names = listing(column_names(self.df), 20)
            raise DtmsError(f"{TABLE} needs a column 'qx', 'mx' or 'lx', but has {names}.")
        given = self.column(self.find(symbol), 1 if symbol == "qx" else np.inf)
        ax = self._optional("ax", np.append(n[:-1] * (1 + NOISE), np.inf))
        if self.find("ax") is not None:
            self.refuse(np.isnan(ax) & ~np.isnan(n), "'ax' is missing", "Fill it in.")
        if symbol == "qx":
            return given, ax, symbol
        if symbol == "lx":
            following = np.pad(given[:, 1:], [(0, 0), (0, 1)])
            way_out = "It is the number of survivors, so it must not rise. Correct it."
            self.refuse(following > given, "'lx' rises", way_out)
            return np.nan_to_num(1 - ratio(following, given), nan=1), ax, symbol
        # qx = n mx / (1 + (n - ax) mx). Without `ax`, a constant rate gives qx = 1 - exp(-n mx).
        with_ax = (n * given / (1 + (n - ax) * given)).clip(max=1)
        qx = np.where(np.isnan(ax), -np.expm1(-n * given), with_ax)
        return np.where(np.isnan(n), 1, qx), ax, symbol

    def _complete_ax(self, ax: Array, qx: Array, n: Array, constant_rates: bool) -> Array:
        """Fill the gaps in `ax` from other columns, or else by an assumption that is warned of."""
        mx, lx, person_time, ex = map(self._optional, ("mx", "lx", "Lx", "ex"))
        is_open = np.isnan(n)
        per_person = ratio(person_time, lx)
        # Lx / lx = n (1 - qx) + ax qx. In the open interval, ax = Lx / lx = ex = 1 / mx.
        closed = np.minimum(ratio(per_person - n * (1 - qx), qx).clip(0), n)
        closed = np.where((qx == 0) | (lx == 0), n / 2, closed)
        for last in (per_person, ex, ratio(np.ones(1), mx)):
            ax = np.where(np.isnan(ax), np.where(is_open, last, closed), ax)

        assumed = []
        lacking = np.isnan(ax)
        last_age = age_text(self.index.ages[-1])
        if (lacking & ~is_open).any():
            fraction: Array | float = 0.5
            if constant_rates:  # the mean of an exponential time, given that it is below n
                hazard = np.maximum(n * mx, 1e-4)  # the two terms would cancel near 0
                fraction = 1 / hazard - np.exp(-hazard) / -np.expm1(-hazard)
            ax = np.where(lacking, n * fraction, ax)
            how = "at a constant rate within" if constant_rates else "in the middle of"
            assumed.append(f"deaths happen {how} each interval")
            if constant_rates and is_open.any():
                assumed.append(f"the rate at {last_age} holds for ever")
        if (lacking & is_open).any():
            ax[:, -1] = np.where(lacking[:, -1], _gompertz_life(qx, n, last_age), ax[:, -1])
            assumed.append(
                f"life from {last_age} is {ax[0, -1]:.3g}, as if the death rate went on rising as "
                "in the two intervals before"
            )
        if assumed:
            warn(
                DataWarning,
                f"{TABLE} has no 'ax', so it is assumed that {', and that '.join(assumed)}. Add a "
                "column 'ax' with the time that those who die live in each interval.",
            )
        return ax


def _gompertz_life(qx: Array, n: Array, last_age: str) -> Array:
    """Return each group's life expectancy in the open interval, under Gompertz's law.

    The log of the death rate has the slope b that it has between the midpoints of the two intervals
    before. With the rate m at the start of the open interval and z = m / b, the expectancy is
    exp(z) E1(z) / b. The slope is at least a hundredth of the last rate, so exp(z) stays finite.
    """
    before = qx[:, -3:-1]
    if before.shape[1] < 2 or not ((before > 0) & (before < 1)).all():
        raise DtmsError(
            f"Nothing in the table tells how long life lasts from {last_age} on. Give 'ax', 'mx' "
            "or 'ex' for that age, or cut the table with `exit_age`."
        )
    rates = -np.log1p(-before) / n[-3:-1]
    slope = (np.log(rates[:, 1] / rates[:, 0]) / n[-3:-1].mean()).clip(rates[:, 1] / 100)
    z = rates[:, 1] * np.exp(slope * n[-2] / 2) / slope
    return np.asarray(np.exp(z) * scipy.special.exp1(z) / slope)


def _prevalence(table: Published, names: list[Any]) -> tuple[list[str], Array]:
    """Return the living states, and their shares [group, interval, state] from these columns."""
    if not names:
        return ["alive"], np.ones((len(table.index.labels), len(table.index.ages), 1))
    check_state_count(len(names) + 1, "prevalence")
    labels = [text(name) for name in names]
    columns = [table.column(name, 1) for name in names]
    if len(names) == 1:
        labels.insert(0, f"not {labels[0]}")
        columns.insert(0, 1 - columns[0])
    sums = np.sum(columns, axis=0)
    off = np.abs(sums - 1)
    way_out = "Give a column for every living state."
    table.refuse(off > SUM_SLACK, "Prevalences sum to {}", way_out, sums)
    if (most := off.max()) > SUM_NOISE:
        warn(DataWarning, f"Prevalences are up to {most:.2g} from a sum of 1, and were rescaled.")
    return labels, normalise(np.stack(columns, axis=-1))


def _with_prevalence(
    df: pd.DataFrame, shares: pd.DataFrame, by: Any
) -> tuple[pd.DataFrame, list[Any]]:
    """Join a separate table of prevalence by age, and by any group columns that it has.

    Return the joined table, and the names of its columns of prevalence.
    """
    names = ["age", *(name for name in as_list(by) if look_for(shares, name) is not None)]
    keys = [find(shares, name, "`prevalence` needs it.") for name in names]
    states = [name for name in shares.columns if name not in keys]
    theirs = pd.MultiIndex.from_arrays([get(shares, key) for key in keys])
    if theirs.has_duplicates:
        raise DtmsError("`prevalence` has duplicate rows. Keep one for each age and `by` group.")
    ours = pd.MultiIndex.from_arrays([get(df, find(df, name)) for name in names])
    joined = df.copy()
    joined[states] = shares[states].set_axis(theirs).reindex(ours).to_numpy()
    return joined, states


def _intervals(
    table: Published, exit_age: Any, labelled_end: float | None
) -> tuple[Array, Array, Array, Array]:
    """Return the edges of the grid, and `qx`, `ax` and the length of each [group, interval].

    The grid ends at `exit_age`; or at the `labelled_end` of the last age group, if some survive
    that; or else with an open interval.
    """
    ages = table.index.ages
    edges = None if exit_age is None else make_edges(ages, exit_age)
    needs_last = edges is None or len(edges) > len(ages)
    end = labelled_end
    # From `lx` alone, the survivors of the last interval are not known, whatever `exit_age` is.
    if edges is not None and (table.find("qx") or table.find("mx")) is not None:
        end = edges[-1] if needs_last else None
    qx, ax = table.deaths(end, needs_last)
    final = np.arange(len(ages)) == len(ages) - 1
    unfinished = final & (qx < 1 - SUM_NOISE)
    if edges is None and labelled_end is not None and unfinished.any():
        edges = make_edges(ages, labelled_end)
    if edges is not None:
        return edges, qx, ax, np.tile(np.diff(edges), (len(qx), 1))
    way_out = "In the last, open interval everyone dies: set it to 1, or give `exit_age`."
    table.refuse(unfinished, "'qx' is {}", way_out, qx)
    table.refuse(final & (ax == 0), "'ax' is 0", "Give the remaining life expectancy at that age.")
    longest = ax[:, -1].max()
    if table.find("qx") is None and longest > 30:
        warn(
            GridWarning,
            f"The last row is taken as the open interval, with a life expectancy of "
            f"{longest:,.0f} at age {age_text(ages[-1])}. If the table is cut short, give its end "
            "in `exit_age`.",
        )
    # Each group's open interval is twice its own `ax` long, so that its deaths fall in the middle.
    # The grid, which all groups share, shows the longest.
    lengths = np.column_stack([np.tile(np.diff(ages), (len(qx), 1)), 2 * ax[:, -1]])
    return np.append(ages, exact(ages[-1] + 2 * longest)), qx, ax, lengths


def chain_from_life_table(df: pd.DataFrame, prevalence: Any, options: ChainOptions) -> ChainData:
    """Build the chain of a life table.

    With prevalence, the survivors of each interval are shared out by the prevalence of the next,
    whatever their origin. They move at the very end of the interval, so that the time in each state
    is the interval's prevalence times its person-time, as in Sullivan's method.
    """
    df, labelled_end = read_age_labels(df)
    if not isinstance(prevalence, np.ndarray):  # which may list the names of columns
        check_frame(prevalence, "`prevalence`", or_else=True)
    if isinstance(prevalence, pd.DataFrame):
        df, prevalence = _with_prevalence(df, read_age_labels(prevalence)[0], options.by)
    index = read_index(df, options.by)
    table = Published(df, index)
    rows = np.zeros((len(index.labels), len(index.ages)))
    np.add.at(rows, (index.group, index.interval), 1)
    way_out = "Keep one row for each age, or name the group columns in `by`."
    table.refuse(rows > 1, "There are duplicate rows", way_out)
    edges, qx, ax, lengths = _intervals(table, options.exit_age, labelled_end)
    count = len(edges) - 1
    fraction = ax[:, :count] / lengths
    way_out = "Raise `exit_age`, or correct 'ax'."
    table.refuse(fraction > 1 + NOISE, "'ax' reaches beyond `exit_age`", way_out)

    labels, shares = _prevalence(table, as_list(prevalence))
    dead, *others = [text(label) for label in as_list(options.absorbing)] or ["dead"]
    if others or dead in labels or len(set(labels)) < len(labels):
        raise DtmsError(
            "A life table has one absorbing state, and each state needs a name of its own. "
            "Check `prevalence` and `absorbing`."
        )
    states = settle_states([*labels, dead], labels, options.states, [dead])
    shares = shares[..., [labels.index(label) for label in states.living]]
    initials = list(shares[:, 0])
    if initial_rule(options.initial, states) == "stationary":
        raise DtmsError(
            "A life table has no moves between living states, and so no stationary shares. Leave "
            "out `initial` to start from the prevalence at the first age."
        )
    if options.initial is not None:
        initials = read_initial_shares(options.initial, index, states)
    groups = []
    for i, (label, values) in enumerate(zip(index.labels, index.values, strict=True)):
        # Every origin has the same row: survive into the next interval's prevalence, or die.
        following = np.vstack([shares[i, 1:], shares[i, -1:]])
        row = np.column_stack([(1 - qx[i, :, None]) * following, qx[i]])[:count, None]
        probabilities = np.repeat(row, len(labels), axis=1)
        timing = np.where(np.eye(*probabilities.shape[1:]), 0.5, np.ones(probabilities.shape))
        timing[..., -1] = fraction[i, :, None].clip(0, 1)
        last = float(lengths[i, -1])
        group = Group(label, values, probabilities, initials[i], timing=timing, last_length=last)
        groups.append(group)
    chain = ChainData(states, edges, read_close(options.close, states), tuple(groups))
    if options.initial is None and len(labels) > 1:
        chain = replace(chain, start="the supplied prevalence")
    else:
        chain = with_start(chain, options.initial)
    chain.warn_of_survivors()
    return chain
