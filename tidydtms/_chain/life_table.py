"""Chains from life tables, with or without prevalence."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import SUM_NOISE, SUM_SLACK, ChainData, Group, read_close, read_initial
from tidydtms._chain.supplied import ChainOptions
from tidydtms._chain.tabular import TABLE, TableIndex, make_edges, read_index
from tidydtms._core.ages import NOISE, exact
from tidydtms._core.arrays import Array, normalise
from tidydtms._core.columns import find, get, look_for, to_numbers
from tidydtms._core.errors import DtmsError, warn
from tidydtms._core.labels import as_list, text
from tidydtms._core.states import check_state_count, settle_states


def _refuse(
    index: TableIndex, wrong: Array, problem: Callable[[int, int], str], way_out: str
) -> None:
    """`wrong` is [group, interval]."""
    if wrong.any():
        group, interval = np.argwhere(wrong)[0]
        raise DtmsError(f"{problem(group, interval)} {index.place(group, interval)}. {way_out}")


def _column(df: pd.DataFrame, index: TableIndex, name: Any, most: Any) -> Array:
    """A column as [group, interval], which must lie between 0 and `most`."""
    values = np.full((len(index.labels), len(index.ages)), np.nan)
    values[index.group, index.interval] = to_numbers(
        get(df, find(df, name, f"{TABLE} needs it.")), name
    )
    _refuse(index, np.isnan(values), lambda *_: f"{name!r} is missing", "Fill it in.")
    _refuse(
        index,
        (values < 0) | (values > most),
        lambda g, a: (
            f"{name!r} is {values[g, a]:g}, outside 0 to {np.broadcast_to(most, values.shape)[g, a]:g},"
        ),
        "Probabilities and shares run from 0 to 1, and `ax` is the time lived in the interval.",
    )
    return values


def _prevalence(df: pd.DataFrame, index: TableIndex, prevalence: Any) -> tuple[list[str], Array]:
    """The living states, and their shares [group, interval, state]."""
    names = as_list(prevalence)
    if not names:
        return ["alive"], np.ones((len(index.labels), len(index.ages), 1))
    check_state_count(len(names) + 1, "prevalence")
    labels, columns = (
        [text(name) for name in names],
        [_column(df, index, name, 1) for name in names],
    )
    if len(names) == 1:
        labels, columns = [f"not {labels[0]}", labels[0]], [1 - columns[0], columns[0]]
    shares = np.stack(columns, axis=-1)
    sums = shares.sum(axis=-1)
    way_out = "Give a column for every living state."
    _refuse(
        index,
        abs(sums - 1) > SUM_SLACK,
        lambda g, a: f"Prevalences sum to {sums[g, a]:g}",
        way_out,
    )
    if np.abs(sums - 1).max() > SUM_NOISE:
        warn(
            f"Prevalences are up to {np.abs(sums - 1).max():.2g} from a sum of 1, and were rescaled."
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


def chain_from_life_table(df: pd.DataFrame, prevalence: Any, options: ChainOptions) -> ChainData:
    if isinstance(prevalence, pd.DataFrame):
        df, prevalence = _with_prevalence(df, prevalence, options.by)
    index = read_index(df, options.by)
    rows = np.zeros((len(index.labels), len(index.ages)))
    np.add.at(rows, (index.group, index.interval), 1)
    way_out = "Keep one row for each age, or name the group columns in `by`."
    _refuse(index, rows > 1, lambda *_: "There are duplicate rows", way_out)
    dying = _column(df, index, "qx", 1)
    lived = _column(df, index, "ax", np.append(np.diff(index.ages) * (1 + NOISE), np.inf))
    final = np.arange(len(index.ages)) == len(index.ages) - 1
    exit_age = options.exit_age
    if exit_age is None:
        way_out = "In the last, open interval everyone dies: set it to 1, or give `exit_age`."
        _refuse(
            index,
            final & (dying < 1 - SUM_NOISE),
            lambda g, a: f"'qx' is {dying[g, a]:g}",
            way_out,
        )
        _refuse(
            index, final & (lived == 0), lambda *_: "'ax' is 0", "Give the remaining life there."
        )
        exit_age = index.ages[-1] + 2 * lived[:, -1].max()
    edges = make_edges(index.ages, float(exact(exit_age)) if options.exit_age is None else exit_age)
    count = len(edges) - 1
    fraction = lived[:, :count] / np.diff(edges)
    _refuse(index, fraction > 1 + NOISE, lambda *_: "'ax' reaches beyond `exit_age`", "Raise that.")

    labels, shares = _prevalence(df, index, prevalence)
    [dead] = [text(label) for label in as_list(options.absorbing)[:1]] or ["dead"]
    if dead in labels or len(set(labels)) < len(labels) or len(as_list(options.absorbing)) > 1:
        raise DtmsError(
            "A life table has one absorbing state, and each state needs a name of its own. "
            "Check `prevalence` and `absorbing`."
        )
    states = settle_states([*labels, dead], labels, options.states, [dead])
    shares = shares[..., [labels.index(label) for label in states.living]]
    fixed = None if options.initial is None else read_initial(options.initial, states)
    groups = []
    for i, (label, values) in enumerate(zip(index.labels, index.values, strict=True)):
        following = np.vstack([shares[i, 1:], shares[i, -1:]])
        row = np.column_stack([(1 - dying[i, :, None]) * following, dying[i]])[:count, None]
        probabilities = np.repeat(row, len(labels), axis=1)
        timing = np.where(np.eye(*probabilities.shape[1:]), 0.5, np.ones(probabilities.shape))
        timing[..., -1] = fraction[i, :, None].clip(0, 1)
        initial = shares[i, 0] if fixed is None else fixed
        groups.append(Group(label, values, probabilities, initial, timing=timing))
    chain = ChainData(states, edges, read_close(options.close, states), tuple(groups))
    chain.warn_of_survivors()
    return chain
