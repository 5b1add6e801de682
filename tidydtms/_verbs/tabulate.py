"""From an outcome of one group's chain to a table of all groups."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tidydtms._chain.batches import ChainBatch
from tidydtms._chain.data import ChainData, Group
from tidydtms._chain.evaluation import arbitrariness, evaluate, through_timing
from tidydtms._core.ages import locate
from tidydtms._core.arrays import Array, whole_if_possible
from tidydtms._core.labels import TOTAL, range_text
from tidydtms._core.uncertainty import Uncertainty
from tidydtms._outcomes.context import AgeWindow, OutcomeContext, Span
from tidydtms._tables.intervals import Estimates, chances
from tidydtms._tables.result import AGE_PARTS, Schema, make_table

Rows = dict[str, Array]
"""Columns of equal length."""
_SUPPORT = "<support>"
REWARD_KEYS = ("reward", "initial_state", "outcome_state", "group", "age_range")


@dataclass(frozen=True)
class Outcome:
    rows: Rows
    function: Callable[[ChainBatch], Array]
    """Gives [batch, row]."""
    cost: int = 0
    """The size of its largest array for one member of the batch, if that is above the chain's own."""
    keep: Callable[[Array], Array] | None = None
    """Chooses rows by their estimates."""
    support: Array | None = None
    """[row]: what values it can take; by default, those of a chance."""


class Part(NamedTuple):
    """One group's rows of a table."""

    label: str
    by: Mapping[str, Any]
    rows: Rows
    estimate: Array
    values: Array
    """[row, column] of its `Uncertainty`."""
    support: Array


def axis(name: str, values: Sequence[Any] | Array) -> Rows:
    return {name: values if isinstance(values, np.ndarray) else np.array(values, dtype=object)}


def cross(*axes: Rows) -> Rows:
    """Every combination, the last axis running fastest."""
    sizes = [len(next(iter(columns.values()))) for columns in axes]
    return {
        name: np.tile(np.repeat(values, math.prod(sizes[i + 1 :])), math.prod(sizes[:i]))
        for i, columns in enumerate(axes)
        for name, values in columns.items()
    }


def select(rows: Rows, chosen: Array | slice) -> Rows:
    return {name: values[chosen] for name, values in rows.items()}


def stack_rows(parts: Sequence[Rows]) -> Rows:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def window_axis(span: Span, windows: Sequence[AgeWindow]) -> Rows:
    start, low, high = np.array([[span.age(edge) for edge in window] for window in windows]).T
    rows = axis("age_range", [range_text(a, b) for a, b in zip(low, high, strict=True)])
    rows |= {"from_age": start} if span.from_ages else {}
    return rows | {"age_start": low, "age_end": np.where(np.isinf(high), np.nan, high)}


def initial_axis(chain: ChainData) -> Rows:
    return axis("initial_state", [*chain.states.living, TOTAL])


def additive_axes(name: str, context: OutcomeContext) -> list[Rows]:
    """The axes of a reward's values: [window, initial state and total, outcome and total]."""
    outcomes = axis("outcome_state", [*context.pools.labels[: context.pools.living], TOTAL])
    windows = window_axis(context.span, context.span.windows)
    return [axis("reward", [name]), windows, initial_axis(context.chain), outcomes]


def make_schema(kind: str, keys: Sequence[str], context: OutcomeContext, level: float) -> Schema:
    """`from_age` among `keys` is kept only if the user gave it."""
    chain, pools = context.chain, context.pools
    states = [
        n
        for s, o in zip(chain.states.labels, pools.outcome, strict=True)
        for n in (pools.labels[o], s)
    ]
    kept = tuple(key for key in keys if key != "from_age" or context.span.from_ages)
    schema = Schema(kind, kept, tuple(chain.groups[0].values), level, tuple(dict.fromkeys(states)))
    return replace(schema, closing_age=float(chain.edges[-2]) if chain.close == "exit" else None)


def tabulate(
    chain: ChainData,
    outcome_of: Callable[[Group], Outcome],
    schema: Schema,
    timed: bool = False,
) -> pd.DataFrame:
    """With `timed`, it may depend on the timing."""
    parts, undetermined = [], list[Group]()
    for group in chain.groups:
        outcome = outcome_of(group)
        estimate, values = evaluate(chain, group, outcome.function, outcome.cost)
        if timed and group.variation is not None and group.variation.timing is not None:
            values += through_timing(chain, group, lambda g: outcome_of(g).function)
        if group.supplied is not None and "initial_state" in outcome.rows:
            unknown = _needs_missing_rows(chain, group, outcome.rows)
            estimate[unknown], values[unknown] = np.nan, np.nan
        kept = slice(None) if outcome.keep is None else outcome.keep(estimate)
        if group.undetermined is not None:
            change = arbitrariness(chain, group, outcome.function, estimate)
            undetermined += [group] * bool(
                blank_arbitrary(chain, estimate, values, change)[kept].any()
            )
        support = chances(len(estimate)) if outcome.support is None else outcome.support
        rows = select(outcome.rows, kept)
        parts.append(
            Part(group.label, group.values, rows, estimate[kept], values[kept], support[kept])
        )
    if undetermined:
        chain.warn_of_undetermined(undetermined)
    return assemble(chain, parts, schema)


def blank_arbitrary(chain: ChainData, estimate: Array, values: Array, change: Array) -> Array:
    """Set to NaN, and return, the rows that undetermined probabilities `change` by more than a trifle."""
    error = Uncertainty(values, chain.blocks, chain.replicated).standard_errors()
    hanging = change > np.fmin(0.05 * error, 1e-3 * np.abs(estimate)) + 1e-9
    estimate[hanging], values[hanging] = np.nan, np.nan
    return np.asarray(hanging)


def assemble(chain: ChainData, parts: list[Part], schema: Schema) -> pd.DataFrame:
    """It empties `parts`, which may be large."""
    groups = [(part.label, part.by) for part in parts]
    number = np.repeat(np.arange(len(parts)), [len(part.estimate) for part in parts])
    rows = stack_rows([part.rows | {_SUPPORT: part.support} for part in parts]) | {"group": number}
    estimate = np.concatenate([part.estimate for part in parts])
    values = np.concatenate([part.values for part in parts])
    parts.clear()
    if len(groups) > 1 and "reward" in rows:
        order = np.argsort(pd.factorize(rows["reward"])[0], kind="stable")
        rows, estimate, values = select(rows, order), estimate[order], values[order]
    for name in rows.keys() & {"age", "from_age", "value", *AGE_PARTS}:
        rows[name] = whole_if_possible(rows[name].round(10))
    support = rows.pop(_SUPPORT)
    labels = rows | group_columns(groups, rows["group"], schema)
    uncertainty = Uncertainty(values, chain.blocks, chain.replicated)
    return make_table(labels, [Estimates(estimate, uncertainty)], schema, support)


def group_columns(
    groups: Sequence[tuple[str, Mapping[str, Any]]], number: Array, schema: Schema
) -> dict[str, Any]:
    """`group` and the `by` columns, for rows that belong to the groups with these numbers."""
    columns = {"group": [label for label, _ in groups]}
    columns |= {c: [values[name] for _, values in groups] for name, c in schema.by_columns.items()}
    return {name: pd.Index(values).take(number) for name, values in columns.items()}


def _needs_missing_rows(chain: ChainData, group: Group, rows: Rows) -> Array:
    """Which results start in a state from which a row that was not supplied can be reached."""
    assert group.supplied is not None
    needs, living = ~group.supplied, len(group.initial)
    for _ in range(living * (chain.close == "open")):
        needs[-1] |= (group.probabilities[-1, :, :living] > 0) @ needs[-1]
    for interval in reversed(range(len(needs) - 1)):
        needs[interval] |= (group.probabilities[interval, :, :living] > 0) @ needs[interval + 1]
    start = locate(chain.edges, np.minimum(rows.get("from_age", chain.edges[0]), chain.edges[-2]))
    state = pd.Index(chain.states.living).get_indexer(pd.Index(rows["initial_state"]))
    return np.asarray((state >= 0) & needs[start, state])
