"""The rows and keys of a result that are worth drawing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tidydtms._core.errors import DtmsError
from tidydtms._core.labels import TOTAL, text
from tidydtms._tables.result import Result


def to_draw(result: Result, kind: str | None) -> Result:
    result = result.in_model_order()
    keys = result.schema.keys
    if kind == "stacked":
        result = _stackable(result)
    if "value" in keys and result.frame["value"].dtype.kind in "if":
        result = _without_empty_tail(result)
    if "component" in keys:
        result = _without_idle_moves(result)
    if {"age", "destination"} <= set(keys):
        result = _without_closing(result)
    return _with_variables_apart(result)


def _without_closing(result: Result) -> Result:
    """Everyone dies in the last interval by decree, which would be a spike to 1."""
    ages, closing = result.frame["age"], result.schema.closing_age
    if closing is None or ages.dtype.kind not in "if":
        return result
    before = np.flatnonzero(ages < closing - 1e-9)
    return result.take(before) if len(before) else result


def _with_variables_apart(result: Result) -> Result:
    """Several `by` variables become a key each, in place of `group`, and so get a channel each."""
    schema, frame = result.schema, result.frame
    columns = schema.by_columns
    if (
        len(columns) < 2
        or "group" not in schema.keys
        or frame[[*columns.values()]].isna().any(axis=None)
    ):
        return result
    named = {f"by {n}": [f"{n}={text(value)}" for value in frame[c]] for n, c in columns.items()}
    keys = tuple(new for key in schema.keys for new in (named if key == "group" else [key]))
    return replace(result, frame=frame.assign(**named), schema=replace(schema, keys=keys))


def _without_empty_tail(result: Result) -> Result:
    """End a distribution where its bars become too low to see."""
    size, value = np.abs(np.nan_to_num(result.estimates)), result.frame["value"].to_numpy()
    return result.take(np.flatnonzero(value <= value[size >= 1e-4 * size.max()].max()))


def _without_idle_moves(result: Result) -> Result:
    """Moves that cannot happen explain nothing."""
    frame = result.frame
    idle = (frame["estimate"] == 0).groupby(frame["component"]).transform("all")
    return result.take(np.flatnonzero(~idle | bool(idle.all())))


def _stackable(result: Result) -> Result:
    """The rows that add up to a whole."""
    frame = result.frame
    parts = (
        np.flatnonzero(frame["outcome_state"] != TOTAL)
        if "outcome_state" in frame
        else np.arange(len(frame))
    )
    ratios = (
        frame["reward"].str.match(r"(mdur|maa[nxb]|mais|mafn|lrsk)\b").any()
        if "reward" in frame
        else False
    )
    if (
        ratios
        or result.schema.contrasts
        or "measure" in frame
        or not len(parts)
        or (frame["estimate"] < 0).any()
    ):
        raise DtmsError(
            "kind='stacked' needs amounts by outcome state that add up, such as lexp or occupancy. "
            "Leave `kind` out for other results."
        )
    return result.take(parts)
