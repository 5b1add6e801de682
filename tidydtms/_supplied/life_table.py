"""Chains from life tables, with or without prevalence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from tidydtms._chain.data import SUM_NOISE, SUM_SLACK, ChainData, Group, read_close
from tidydtms._core.ages import NOISE, exact
from tidydtms._core.arrays import Array, normalise
from tidydtms._core.columns import find, get, look_for
from tidydtms._core.errors import DataWarning, DtmsError, GridWarning, warn
from tidydtms._core.labels import age_text, as_list, text
from tidydtms._core.states import check_state_count, settle_states
from tidydtms._supplied.moves_table import ChainOptions
from tidydtms._supplied.published import Published, read_age_labels
from tidydtms._supplied.tabular import make_edges, read_index, read_initial_shares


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
    table.refuse(final & (lived == 0), "'ax' is 0", "Give the remaining life there.")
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
    table.refuse(fraction > 1 + NOISE, "'ax' reaches beyond `exit_age`", "Raise that.")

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
