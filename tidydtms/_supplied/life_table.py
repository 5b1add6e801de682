"""Chains from life tables, with or without prevalence."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy

from tidydtms._chain.data import SUM_NOISE, SUM_SLACK, ChainData, Group, read_close
from tidydtms._core.ages import NOISE, exact
from tidydtms._core.arrays import Array, normalise, ratio
from tidydtms._core.columns import column_names, find, get, look_for, to_numbers
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, agreeing, listing, warn
from tidydtms._core.labels import age_text, as_list, check_state_count, settle_states, text
from tidydtms._supplied.tabular import (
    TABLE,
    ChainOptions,
    TableIndex,
    make_edges,
    read_index,
    read_initial_shares,
)

# Life tables as they are published: their age labels, and `qx` and `ax` from what they have.


_NUMBER = r"(\d+(?:\.\d+)?)"
_UNDER = re.compile(rf"(?:<|under|less than)\s*{_NUMBER}\D*", re.IGNORECASE)
_RANGE = re.compile(
    rf"{_NUMBER}\s*(?:[-\u2010-\u2015]|to)\s*{_NUMBER}(?:\s*years?)?", re.IGNORECASE
)
_OPEN = re.compile(
    rf"(?:>=|\u2265)?\s*{_NUMBER}(?:\s*years?)?\s*(?:\+|(?:and|or|&) (?:over|older|above|more|up))?"
    r"(?:\s*years?)?",
    re.IGNORECASE,
)


def _limits(label: object) -> tuple[float, float] | None:
    """Where an age group starts, and the last age that its label names, if it has an end."""
    written = text(label).strip()
    closed, single = _RANGE.fullmatch(written), _OPEN.fullmatch(written)
    if closed:
        return float(closed[1]), float(closed[2])
    if single:
        return float(single[1]), np.nan
    return (0, np.nan) if _UNDER.fullmatch(written) else None


def read_age_labels(df: pd.DataFrame) -> tuple[pd.DataFrame, float | None]:
    """The table with the start of each age group for `age`, and the end of the last if it has one."""
    name = find(df, "age", f"{TABLE} needs it.")
    labels = get(df, name)
    limits = {label: _limits(label) for label in labels.dropna().unique()}
    if labels.dtype.kind in "iuf" or not any(limits.values()):
        return df, None
    unread = [label for label, found in limits.items() if found is None]
    if unread:
        raise DtmsError(
            f"In column {name!r}, {listing(unread)} {agreeing(unread, 'is not an age', 'are not ages')}. "
            "Write ages like 0, 1-4 or 85+, and drop any other rows."
        )
    known = {label: found for label, found in limits.items() if found is not None}
    ranges = sorted(known.values())
    # "80-84" ends at 85, unless the groups share their limits, as "75-80" and "80-85" do.
    shared = len(ranges) > 1 and ranges[-2][1] == ranges[-1][0]
    end = ranges[-1][1] + (not shared)
    starts = labels.map({label: start for label, (start, _) in known.items()})
    df = df.reset_index() if name not in df.columns else df.copy()
    df[name] = starts.to_numpy(dtype=float, na_value=np.nan)
    return df, None if np.isnan(end) else end


@dataclass(frozen=True)
class Published:
    df: pd.DataFrame
    index: TableIndex

    def refuse(self, wrong: Array, problem: str, way_out: str, *values: Array) -> None:
        """`wrong` is [group, interval]; `problem` is formatted with the `values` there."""
        if wrong.any():
            place = tuple(np.argwhere(wrong)[0])
            shown = (np.broadcast_to(array, wrong.shape)[place] for array in values)
            for value in shown:
                problem = problem.replace("{}", f"{value:g}", 1)
            raise DtmsError(f"{problem} {self.index.place(*place)}. {way_out}")

    def find(self, symbol: str) -> Hashable:
        """The column for `qx`, also written nqx or q(x). Only `lx` and `Lx` differ by their case."""
        names = column_names(self.df)
        spelt = {name: re.sub(r"^n|[\s()_]", "", str(name)) for name in names}
        found = [name for name in names if spelt[name] == symbol]
        if symbol.lower() != "lx":
            found = found or [name for name in names if spelt[name].lower() == symbol.lower()]
        return symbol if symbol in found else next(iter(found), None)

    def column(self, name: Hashable, most: Array | float, complete: bool = True) -> Array:
        """A column as [group, interval], which must lie between 0 and `most`."""
        values = np.full((len(self.index.labels), len(self.index.ages)), np.nan)
        column = get(self.df, find(self.df, name, f"{TABLE} needs it."))
        values[self.index.group, self.index.interval] = to_numbers(column, name)
        self.refuse(np.isnan(values) & complete, f"{name!r} is missing", "Fill it in.")
        self.refuse(
            (values < 0) | (values > most),
            f"{name!r} is {{}}, outside 0 to {{}},",
            "Probabilities and shares run from 0 to 1, and `ax` is the time lived in the interval.",
            values,
            np.asarray(most),
        )
        return values

    def _optional(self, symbol: str, most: Array | float = np.inf) -> Array:
        name = self.find(symbol)
        shape = (len(self.index.labels), len(self.index.ages))
        return np.full(shape, np.nan) if name is None else self.column(name, most, complete=False)

    def deaths(self, end: float | None, needs_last: bool) -> tuple[Array, Array]:
        """`qx` and `ax` [group, interval]. Without an `end`, the last interval is open."""
        dying, lived, given = self._as_given(end)
        if not needs_last:
            lived[:, -1] = 0
        if np.isnan(lived).any():
            n = np.diff(self.index.ages, append=np.nan if end is None else end)
            lived = self._complete_ax(lived, dying, n, constant_rates=given == "mx")
        return dying, lived

    def log_survival(self, end: float | None) -> tuple[Array, Array]:
        """For a table of one group: the ages at which some are known to be alive, and log `lx`."""
        ages = self.index.ages
        end = end or (2 * ages[-1] - ages[-2] if len(ages) > 1 else None)
        [dying] = self._as_given(end)[0]
        dying = dying[: int(np.append(dying > 1 - 1e-9, True).argmax())]
        return np.append(ages, end or np.inf)[: len(dying) + 1], np.append(
            0, np.log1p(-dying).cumsum()
        )

    def _as_given(self, end: float | None) -> tuple[Array, Array, str]:
        """`qx`; `ax`, or NaN; and the column that `qx` is from."""
        lengths = np.diff(self.index.ages, append=np.inf if end is None else end)
        is_open, n = np.isinf(lengths), np.nan_to_num(lengths, posinf=np.nan)
        given = next(
            (symbol for symbol in ("qx", "mx", "lx") if self.find(symbol) is not None), None
        )
        if given is None:
            raise DtmsError(
                f"{TABLE} needs a column 'qx', 'mx' or 'lx', but has {listing(column_names(self.df), 20)}."
            )
        first = self.column(self.find(given), 1 if given == "qx" else np.inf)
        lived = self._optional("ax", np.append(lengths[:-1] * (1 + NOISE), np.inf))
        if self.find("ax") is not None:
            self.refuse(np.isnan(lived) & ~is_open, "'ax' is missing", "Fill it in.")
        if given == "qx":
            dying = first
        elif given == "lx":
            following = np.pad(first[:, 1:], [(0, 0), (0, 1)])
            self.refuse(
                following > first,
                "'lx' rises",
                "It is the number of survivors, so it must not rise. Correct it.",
            )
            dying = np.nan_to_num(1 - ratio(following, first), nan=1)
        else:
            from_ax = (n * first / (1 + (n - lived) * first)).clip(max=1)
            dying = np.where(is_open, 1, np.where(np.isnan(lived), -np.expm1(-n * first), from_ax))
        return dying, lived, given

    def _complete_ax(self, lived: Array, dying: Array, n: Array, constant_rates: bool) -> Array:
        """`n` is NaN for the open interval."""
        rate, survivors, years, remaining = map(self._optional, ("mx", "lx", "Lx", "ex"))
        is_open, per_person = np.isnan(n), ratio(years, survivors)
        # Lx = n l[x + n] + ax dx. In the open interval, ax = ex = Lx / lx = 1 / mx.
        closed = np.minimum(ratio(per_person - n * (1 - dying), dying).clip(0), n)
        closed = np.where((dying == 0) | (survivors == 0), n / 2, closed)
        for last in (per_person, remaining, ratio(np.ones(1), rate)):
            lived = np.where(np.isnan(lived), np.where(is_open, last, closed), lived)

        assumed, lacking = [], np.isnan(lived)
        if (lacking & ~is_open).any():
            within = n * np.full(lived.shape, 0.5)
            if constant_rates:  # the mean of an exponential time that is cut at n
                exposed = np.maximum(n * rate, 1e-4)
                within = n * (1 / exposed - np.exp(-exposed) / -np.expm1(-exposed))
            lived = np.where(lacking, within, lived)
            how = "at a constant rate within" if constant_rates else "in the middle of"
            assumed.append(f"deaths happen {how} each interval")
            if constant_rates and is_open.any():
                assumed.append(f"the rate at {age_text(self.index.ages[-1])} holds for ever")
        if (lacking & is_open).any():
            lived[:, -1] = np.where(lacking[:, -1], self._extrapolated(dying, n), lived[:, -1])
            assumed.append(
                f"life from {age_text(self.index.ages[-1])} is {lived[0, -1]:.3g}, as if the death "
                "rate went on rising as in the two intervals before"
            )
        if assumed:
            warn(
                DataWarning,
                f"{TABLE} has no 'ax', so it is assumed that {', and that '.join(assumed)}. Add a "
                "column 'ax' with the time that those who die live in each interval.",
            )
        return lived

    def _extrapolated(self, dying: Array, n: Array) -> Array:
        """[group]: life in the open interval under Gompertz's law, e = exp(z) E1(z) / b, z = m / b."""
        before = dying[:, -3:-1]
        if before.shape[1] < 2 or not ((before > 0) & (before < 1)).all():
            raise DtmsError(
                f"Nothing in the table tells how long life lasts from {age_text(self.index.ages[-1])} "
                "on. Give 'ax', 'mx' or 'ex' for that age, or cut the table with `exit_age`."
            )
        rates = -np.log1p(-before) / n[-3:-1]
        slope = (np.log(rates[:, 1] / rates[:, 0]) / n[-3:-1].mean()).clip(rates[:, 1] / 100)
        z = rates[:, 1] * np.exp(slope * n[-2] / 2) / slope
        return np.asarray(np.exp(z) * scipy.special.exp1(z) / slope)


def _prevalence(table: Published, prevalence: Any) -> tuple[list[str], Array]:
    """The living states, and their shares [group, interval, state]."""
    index = table.index
    names = as_list(prevalence)
    if not names:
        return ["alive"], np.ones((len(index.labels), len(index.ages), 1))
    check_state_count(len(names) + 1, "prevalence")
    labels, columns = (
        [text(name) for name in names],
        [table.column(name, 1) for name in names],
    )
    if len(names) == 1:
        labels, columns = [f"not {labels[0]}", labels[0]], [1 - columns[0], columns[0]]
    shares = np.stack(columns, axis=-1)
    sums = shares.sum(axis=-1)
    way_out = "Give a column for every living state."
    table.refuse(abs(sums - 1) > SUM_SLACK, "Prevalences sum to {}", way_out, sums)
    if np.abs(sums - 1).max() > SUM_NOISE:
        warn(
            DataWarning,
            f"Prevalences are up to {np.abs(sums - 1).max():.2g} from a sum of 1, and were rescaled.",
        )
    return labels, normalise(shares)


def _with_prevalence(
    df: pd.DataFrame, shares: pd.DataFrame, by: Any
) -> tuple[pd.DataFrame, list[Any]]:
    """Join a separate table of prevalence, by age and by any group columns that it has."""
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
    """The grid; and `qx`, `ax` and the length of each interval, as [group, interval]."""
    ages = table.index.ages
    edges = None if exit_age is None else make_edges(ages, exit_age)
    end = labelled_end
    if edges is not None and (table.find("qx") or table.find("mx")) is not None:
        end = edges[-1] if len(edges) > len(ages) else None
    dying, lived = table.deaths(end, needs_last=edges is None or len(edges) > len(ages))
    final = np.arange(len(ages)) == len(ages) - 1
    unfinished = final & (dying < 1 - SUM_NOISE)
    if edges is None and labelled_end is not None and unfinished.any():
        edges = make_edges(ages, labelled_end)
    if edges is not None:
        return edges, dying, lived, np.tile(np.diff(edges), (len(dying), 1))
    way_out = "In the last, open interval everyone dies: set it to 1, or give `exit_age`."
    table.refuse(unfinished, "'qx' is {}", way_out, dying)
    table.refuse(
        final & (lived == 0), "'ax' is 0", "Give the remaining life expectancy at that age."
    )
    if table.find("qx") is None and lived[:, -1].max() > 30:
        warn(
            GridWarning,
            f"The last row is taken as the open interval, with {lived[:, -1].max():,.0f} more of life "
            f"from age {age_text(ages[-1])}. If the table is cut short, give its end in `exit_age`.",
        )
    # Each group's open interval is twice its own `ax` long; the grid shows the longest.
    lengths = np.column_stack([np.tile(np.diff(ages), (len(dying), 1)), 2 * lived[:, -1]])
    return np.append(ages, exact(ages[-1] + lengths[:, -1].max())), dying, lived, lengths


def chain_from_life_table(df: pd.DataFrame, prevalence: Any, options: ChainOptions) -> ChainData:
    df, labelled_end = read_age_labels(df)
    if isinstance(prevalence, pd.DataFrame):
        df, prevalence = _with_prevalence(df, read_age_labels(prevalence)[0], options.by)
    index = read_index(df, options.by)
    table = Published(df, index)
    rows = np.zeros((len(index.labels), len(index.ages)))
    np.add.at(rows, (index.group, index.interval), 1)
    way_out = "Keep one row for each age, or name the group columns in `by`."
    table.refuse(rows > 1, "There are duplicate rows", way_out)
    edges, dying, lived, lengths = _intervals(table, options.exit_age, labelled_end)
    count = len(edges) - 1
    fraction = lived[:, :count] / lengths
    table.refuse(
        fraction > 1 + NOISE, "'ax' reaches beyond `exit_age`", "Raise `exit_age`, or correct 'ax'."
    )

    labels, shares = _prevalence(table, prevalence)
    [dead] = [text(label) for label in as_list(options.absorbing)[:1]] or ["dead"]
    if dead in labels or len(set(labels)) < len(labels) or len(as_list(options.absorbing)) > 1:
        raise DtmsError(
            "A life table has one absorbing state, and each state needs a name of its own. "
            "Check `prevalence` and `absorbing`."
        )
    states = settle_states([*labels, dead], labels, options.states, [dead])
    shares = shares[..., [labels.index(label) for label in states.living]]
    fixed = None if options.initial is None else read_initial_shares(options.initial, index, states)
    groups = []
    for i, (label, values) in enumerate(zip(index.labels, index.values, strict=True)):
        following = np.vstack([shares[i, 1:], shares[i, -1:]])
        row = np.column_stack([(1 - dying[i, :, None]) * following, dying[i]])[:count, None]
        probabilities = np.repeat(row, len(labels), axis=1)
        timing = np.where(np.eye(*probabilities.shape[1:]), 0.5, np.ones(probabilities.shape))
        timing[..., -1] = fraction[i, :, None].clip(0, 1)
        initial = shares[i, 0] if fixed is None else fixed[i]
        groups.append(
            Group(
                label,
                values,
                probabilities,
                initial,
                timing=timing,
                last_length=float(lengths[i, -1]),
            )
        )
    chain = ChainData(states, edges, read_close(options.close, states), tuple(groups))
    chain.warn_of_survivors()
    return chain
